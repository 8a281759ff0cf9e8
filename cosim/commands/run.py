"""run the closed loop"""

import gc
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from cosim.commands.arguments import add_output, add_scenario, output_of, print_results, scenario_of
from cosim.supervisor import is_supervised


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_output(parser)
    parser.add_argument("--resume", action="store_true", help="go on with a run that stopped")


def execute(arguments: Namespace) -> None:
    with _importing():
        import pandas as pd

        from cosim.studies.run import run
    scenario, out = scenario_of(arguments), output_of(arguments)
    # Arrow's strings take a third longer in the many small tables of a report.
    with pd.option_context("mode.string_storage", "python"):
        results = run(
            scenario,
            out,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
            progress=not arguments.quiet,
        )
        print_results(results, out)


@contextmanager
def _importing() -> Iterator[None]:
    """In a process of our own, no search for garbage need ever visit the libraries' objects."""
    if not is_supervised():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
