"""run the closed loop"""

import gc
from argparse import ArgumentParser, Namespace

from cosim.commands.arguments import add_output, add_scenario, output_of, print_results, scenario_of
from cosim.supervisor import is_supervised


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_output(parser)
    parser.add_argument("--resume", action="store_true", help="go on with a run that stopped")


def execute(arguments: Namespace) -> None:
    from cosim.studies.run import run

    if is_supervised():  # spares each search for garbage, and the last, the libraries' objects
        gc.freeze()
    out = output_of(arguments)
    results = run(
        scenario_of(arguments),
        out,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    print_results(results, out)
