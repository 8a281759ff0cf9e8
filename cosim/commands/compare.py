"""set the results of several runs side by side"""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", nargs="+", help="the folders of two or more runs")
    parser.add_argument(
        "-o", "--out", metavar="DIR", help="the result folder; default: results/compare"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a result in that folder")


def execute(arguments: Namespace) -> None:
    from cosim.studies.compare import compare

    out = Path(arguments.out or Path("results", "compare"))
    results = compare(arguments.folders, out, overwrite=arguments.overwrite)
    print(results._side_by_side())  # the warnings have been shown
    print(f"Results are in {out}; open {out / 'report.html'}")
