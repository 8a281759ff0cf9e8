"""Arguments that several commands share."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cosim.results.base import Results
    from cosim.scenario.resolved import Scenario
    from cosim.scenario.system import System


def add_scenario(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        help="a TOML file, or a bundled one: tiny, paper, td, td_ac, regulation",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in controller.method=linear or storage.0.kwh=400; "
        "paths start from the working directory",
    )


def add_output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--out", metavar="DIR", help="the result folder; default: in results/"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a result in that folder")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


def scenario_of(arguments: Namespace) -> "Scenario | System":
    from cosim.scenario.document import find_scenario, parse_assignments
    from cosim.scenario.loading import load_scenario

    folder = find_scenario(arguments.scenario).parent
    if (folder / "summary.json").is_file() and (code := sorted(folder.rglob("*_????????.py"))):
        names = ", ".join(path.relative_to(folder).as_posix() for path in code)
        print(f"note: this runs the Python that {folder} stores: {names}", file=sys.stderr)
    return load_scenario(arguments.scenario, parse_assignments(arguments.set))


def output_of(arguments: Namespace, suffix: str = "") -> Path:
    return Path(arguments.out or Path("results", Path(arguments.scenario).stem + suffix))


def print_results(results: "Results", out: Path) -> None:
    print(results.describe())
    print(f"Results are in {out}; open {out / 'report.html'}")
