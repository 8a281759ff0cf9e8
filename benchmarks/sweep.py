"""The wall time of a sweep on one worker and on two, start-up included."""

import argparse
import tempfile
from time import perf_counter

from common import print_table

import cosim
from cosim.scenario.document import parse_assignments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="paper")
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    overrides = parse_assignments(arguments.set)
    cosim.load_scenario(arguments.scenario, overrides)  # so that the first row pays no imports
    seconds, rows = [], []
    for workers in arguments.workers:
        with tempfile.TemporaryDirectory() as out:
            began = perf_counter()
            results = cosim.sweep(
                arguments.scenario,
                out=out,
                seeds=arguments.cases,
                overrides=overrides,
                workers=workers,
                progress=False,
                report=False,
            )
            seconds.append(perf_counter() - began)
            if not results.complete:
                raise SystemExit(results.describe())
        figures = f"{seconds[-1]:.1f}", f"{seconds[0] / seconds[-1]:.2f}"
        rows.append([f"`{arguments.scenario}`", arguments.cases, workers, *figures])
    print_table(("Scenario", "Cases", "Workers", "Seconds", "Speed-up"), rows)


if __name__ == "__main__":
    main()
