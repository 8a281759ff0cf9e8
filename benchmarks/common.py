"""What the benchmarks share: their scenarios, and the Markdown tables that they print."""

import argparse
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import cosim
from cosim.studies.one_feeder import one_feeder

SCENARIOS = Path(__file__).resolve().with_name("scenarios")


def add_scenarios_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scenarios", type=Path, default=SCENARIOS, metavar="DIR", help="holds ieee13.toml etc."
    )


def parse_with_parts(
    parser: argparse.ArgumentParser, parts: Collection[str], argv: Sequence[str] | None = None
) -> argparse.Namespace:
    """For a benchmark in parts, all of which run unless some are named."""
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    return arguments


def load(
    name: str, overrides: dict[str, Any] | None = None, folder: Path = SCENARIOS
) -> cosim.Scenario:
    """A scenario in format 2: that of this name in `folder`, or else a bundled name or a path."""
    source = path if (path := folder / f"{name}.toml").is_file() else name
    stated = cosim.load_scenario(source, {"format": 2} | (overrides or {}))
    return one_feeder(stated, "this benchmark")


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> None:
    """Print each row as soon as it is known. Columns after the first `labels` align right."""
    print(f"| {' | '.join(columns)} |\n|{'---|' * labels}{'--:|' * (len(columns) - labels)}")
    for row in rows:
        cells = (" ".join(str(cell).split()).replace("|", r"\|") for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print(flush=True)


def tally(words: Iterable[str]) -> str:
    return ", ".join(f"{count} `{word}`" for word, count in Counter(words).most_common())
