"""Print the voltage error of each linear model on published feeders, as Markdown.

Usage: python benchmarks/linearization.py [MASTER ...]
"""

import sys
import tempfile
from pathlib import Path

import tomli_w
from common import print_table

from cosim.grid.published import find_master
from cosim.results.validate import ValidateResults
from cosim.studies.validate.study import validate

FEEDERS = ("ieee13", "ieee123", "european_lv")
COLUMNS = (
    "Feeder (voltages)",
    "Model",
    "Within 0.2%",
    "Within 0.6%",
    "Worst, 0 to 1",
    "Worst, -1 to 2",
    "Load models add, 0 to 1",
    "Taps add, 0 to 1",
)


def validated(master: str) -> ValidateResults:
    """The feeder at its published load, with no devices."""
    document = {
        "format": 2,
        "time": {"start": "2023-07-17 12:00", "steps": 1},
        "feeder": {"master": str(find_master(master, Path.cwd()))},
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.toml")
        path.write_text(tomli_w.dumps(document), encoding="utf-8")
        return validate(path, progress=False, report=False)


def main() -> None:
    rows = []
    for master in sys.argv[1:] or FEEDERS:
        results = validated(master)
        ranges = results.ranges.query("experiment == 'load' and cause == 'linearizing'")
        for model, cases in results.cases.query("experiment == 'load'").groupby(
            "model", sort=False
        ):
            errors = cases.pivot(index="level", columns="cause", values="voltage_error_pct")
            usual, whole = errors[(errors.index >= 0) & (errors.index <= 1)].max(), errors.max()
            worst = (
                usual["linearizing"],
                whole["linearizing"],
                usual["load_models"],
                usual["taps"],
            )
            stretches = ranges[ranges["model"] == model][["from_level", "to_level"]].to_numpy()
            rows.append(
                (
                    f"{master} ({results.summary['voltages']:,})",
                    f"`{model}`",
                    *(f"{first:g} to {last:g}" for first, last in stretches),
                    *(f"{error_pct:.3f}%" for error_pct in worst),
                )
            )
        if unsolved := results.summary["unsolved_cases"]:
            print(f"{master}: {unsolved} cases had no solution.", file=sys.stderr)
    print_table(COLUMNS, rows, 2)


if __name__ == "__main__":
    main()
