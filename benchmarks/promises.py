"""Whether the promises hold when each run is replayed in plain OpenDSS, and what they cost.

    python benchmarks/promises.py [ieee13 ieee123 iowa240] [--shared DIR] [--steps N]

Exits with 1 if the replay rejects a run.
"""

import argparse
import re
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Any

import cosim
from cosim.results.run import RunResults

SHARED = Path(__file__).resolve().parents[2] / "shared"
SCENARIOS = ["ieee13", "ieee123", "iowa240"]
POLICIES = ("corners", "upper", "lower", "uniform")
VARIANTS: dict[str, dict[str, Any]] = {
    "as written": {},
    "commit_steps = 3": {"controller.commit_steps": 3},
    "95% batteries": {"storage.*.charge_efficiency": 0.95, "storage.*.discharge_efficiency": 0.95},
}


def run_and_replay(
    arguments: argparse.Namespace, name: str, overrides: dict[str, Any]
) -> tuple[RunResults, bool, list[str]]:
    """The run, whether the replay accepts it, and the cells that say why."""
    path = arguments.shared / "scenarios" / f"{name}.toml"
    if arguments.steps:
        overrides = overrides | {"time.steps": arguments.steps}
    results = cosim.run(cosim.load_scenario(path, overrides), report=False)
    replay = subprocess.run(
        [sys.executable, arguments.shared / "tools/replay.py", path, results.folder, "--promise"],
        capture_output=True,
        encoding="utf-8",
    )
    if not replay.stdout:
        sys.exit(replay.stderr)
    worst = dict(re.findall(r"(\w+) (-?\d[\d.e+-]*)", replay.stdout))
    cells = [
        f"{results.summary['offered_mwh']:.2f}",
        *(worst[key] for key in ("undelivered_kw", "voltage_excess_pu", "current_excess")),
        ", ".join(f"{count} {status}" for status, count in results.summary["statuses"].items()),
        "rejected" if replay.returncode else "accepted",
    ]
    return results, not replay.returncode, cells


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*labels: str) -> None:
    figures = ("offered, MWh", "worst miss, kW", "voltage excess, pu", "current excess")
    print_row(*labels, *figures, "status", "replay")
    print_row(*["---"] * (len(labels) + len(figures) + 2))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SCENARIOS)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds scenarios/ and tools/")
    parser.add_argument("--steps", type=int, help="shorten each run")
    arguments = parser.parse_args()
    rejected = False
    print_header("scenario", "variant", "policy")
    for name, variant, policy in product(arguments.scenarios, VARIANTS, POLICIES):
        overrides = VARIANTS[variant] | {"operator.policy": policy}
        _, accepted, cells = run_and_replay(arguments, name, overrides)
        rejected |= not accepted
        print_row(name, variant, policy, *cells)
    print()
    print_header("scenario", "method, under `base`", "share of `linear`'s offer")
    for name in arguments.scenarios:
        offered_mwh = {}
        for method in ("linear", "ac"):
            overrides = {"operator.policy": "base", "controller.method": method}
            results, accepted, cells = run_and_replay(arguments, name, overrides)
            rejected |= method == "ac" and not accepted
            offered_mwh[method] = results.summary["offered_mwh"]
            print_row(name, method, f"{offered_mwh[method] / offered_mwh['linear']:.1%}", *cells)
    return int(rejected)


if __name__ == "__main__":
    sys.exit(main())
