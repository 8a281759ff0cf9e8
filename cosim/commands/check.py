"""read a scenario and say what was understood"""

from argparse import ArgumentParser, Namespace

from cosim.commands.arguments import add_scenario, scenario_of


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)


def execute(arguments: Namespace) -> None:
    from cosim.studies.check import check

    for line in check(scenario_of(arguments)):
        print(line)
