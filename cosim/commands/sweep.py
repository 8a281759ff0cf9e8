"""run every combination of some keys' values, and compare them"""

from argparse import ArgumentParser, Namespace

from cosim.commands.arguments import add_output, add_scenario, output_of, print_results
from cosim.errors import RunError


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--vary",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=A,B,C",
        help="the values of a key; commas within brackets or quotes do not split",
    )
    parser.add_argument("--seeds", type=int, metavar="N", help="repeat with the seeds 0 to N - 1")
    add_output(parser)
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers", type=int, metavar="N", help="local processes; default: one a core"
    )
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="use this Dask scheduler, as in tcp://HOST:8786"
    )


def execute(arguments: Namespace) -> None:
    from cosim.scenario.document import parse_assignments
    from cosim.studies.sweep.grid import parse_variations
    from cosim.studies.sweep.study import sweep

    out = output_of(arguments, "-sweep")
    results = sweep(
        arguments.scenario,
        parse_variations(arguments.vary),
        out,
        seeds=arguments.seeds,
        overrides=parse_assignments(arguments.set),
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    print_results(results, out)
    if failed := results.summary["failed"]:
        cases = results.summary["cases"]
        raise RunError(
            f"{failed} of {cases} cases failed. Their reasons are in {out / 'sweep.csv'}."
        )
