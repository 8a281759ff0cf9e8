"""compare linear models with the nonlinear power flow"""

from argparse import ArgumentParser, Namespace

from cosim.commands.arguments import add_output, add_scenario, output_of, print_results, scenario_of


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_output(parser)
    parser.add_argument(
        "--step", type=int, metavar="N", help="the operating point; default: the highest load"
    )
    parser.add_argument(
        "--samples", type=int, default=200, metavar="N", help="random dispatches; default: 200"
    )


def execute(arguments: Namespace) -> None:
    from cosim.studies.validate.study import validate

    out, shown = output_of(arguments, "-validate"), not arguments.quiet
    options = {"step": arguments.step, "samples": arguments.samples}
    scenario = scenario_of(arguments)
    results = validate(scenario, out, overwrite=arguments.overwrite, progress=shown, **options)
    print_results(results, out)
