"""compare linear models with the nonlinear power flow"""

from argparse import ArgumentParser, Namespace

from cosim.commands.arguments import add_output, add_scenario, output_of, print_results, scenario_of
from cosim.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_output(parser)
    parser.add_argument(
        "--step", type=int, metavar="N", help="the operating point; default: the highest load"
    )
    parser.add_argument(
        "--samples", type=int, default=200, metavar="N", help="random dispatches; default: 200"
    )
    parser.add_argument(
        "--passive", action="store_true", help="with passive devices there, not devices at zero"
    )
    parser.add_argument(
        "--run",
        nargs="?",
        const="",
        metavar="DIR",
        help="take that step from a finished run, and try all its dispatches too; "
        "without DIR, SCENARIO is the run's folder",
    )
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        metavar="[NAME=]FILE.py:FUNCTION",
        help="add a linear model of your own",
    )
    parser.add_argument(
        "--closed-loop",
        action="store_true",
        help="also run the MPC on each model, and ac, under commands at the bounds",
    )


def execute(arguments: Namespace) -> None:
    from cosim.studies.validate.study import validate

    out = output_of(arguments, "-validate")
    results = validate(
        scenario_of(arguments),
        out,
        step=arguments.step,
        samples=arguments.samples,
        models=_models(arguments.model),
        passive=arguments.passive,
        run=arguments.scenario if arguments.run == "" else arguments.run,
        closed_loop=arguments.closed_loop,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    print_results(results, out)


def _models(given: list[str]) -> dict[str, str]:
    models: dict[str, str] = {}
    for text in given:
        name, is_named, reference = text.partition("=")
        if not is_named:
            name, reference = text.rpartition(":")[2], text
        if models.setdefault(name.strip(), reference.strip()) != reference.strip():
            raise InputError(f'--model: two are named "{name}". Write NAME=FILE.py:FUNCTION.')
    return models
