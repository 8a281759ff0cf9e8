"""Whether the promises hold when `cosim verify` replays each run, and what they cost.

    python benchmarks/promises.py [policies methods limits regulators] [--steps N] [--seeds 3]

Exits with 1 if the replay rejects a run of `ac` in which regulators are held during each step.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from common import add_scenarios_option, load, parse_with_parts, print_table, tally

import cosim
from cosim.studies.verify import FeederReplay, verify

FEEDERS = ["ieee13", "ieee123"]
LOSSY = {"storage.*.charge_efficiency": 0.95, "storage.*.discharge_efficiency": 0.95}
POLICIES: tuple[dict[str, Any], ...] = (
    *({"operator.policy": policy} for policy in ("corners", "upper", "lower", "uniform")),
    {"operator.policy": "corners", "controller.commit_steps": 3},
    {"operator.policy": "corners"} | LOSSY,
)
EXCESSES = {
    "Worst miss, kW": (("command_kw missed",), ".2f"),
    "Voltage excess, pu": (("above v_max_pu", "below v_min_pu"), ".5f"),
    "Current excess": (("line over its limit", "transformer over its limit"), ".2%"),
    "Unbalance excess": (("above max_unbalance",), ".3%"),
}
Rows = Iterator[list[object]]


class Replayed(NamedTuple):
    summary: dict[str, Any]
    steps: pd.DataFrame
    verdict: FeederReplay


def excesses(runs: list[Replayed]) -> Iterator[str]:
    """The worst of each kind in any of the runs, as the replay found it."""
    for names, style in EXCESSES.values():
        found = (run.verdict.promises.worst[name][0] for run in runs for name in names)
        yield format(max(finding.amount for finding in found), style)


def passed(runs: list[Replayed]) -> str:
    return f"{sum(not run.verdict.failed for run in runs)} of {len(runs)}"


def total(runs: list[Replayed], key: str) -> float:
    return float(sum(run.summary[key] for run in runs))


@dataclass
class Trials:
    arguments: argparse.Namespace
    rejected: bool = False

    def run(self, name: str, overrides: dict[str, Any], must_pass: bool = True) -> Replayed:
        if self.arguments.steps:
            overrides = overrides | {"time.steps": self.arguments.steps}
        scenario = load(name, overrides, self.arguments.scenarios)
        results = cosim.run(scenario, progress=False, report=False)
        (verdict,) = verify(results.folder)
        if must_pass and verdict.failed:
            self.rejected = True
            print(f"{name} with {overrides} fails: {', '.join(verdict.failed)}", file=sys.stderr)
        return Replayed(results.summary, results.steps, verdict)

    def policies(self) -> Rows:
        for name in self.arguments.feeders:
            runs = [self.run(name, overrides) for overrides in POLICIES]
            statuses = tally(status for run in runs for status in run.steps["status"])
            yield [f"`{name}`", passed(runs), *excesses(runs), statuses]

    def methods(self) -> Rows:
        for name in self.arguments.feeders:
            linear_mwh = 0.0
            for method in ("linear", "ac"):
                overrides = {"operator.policy": "base", "controller.method": method}
                run = self.run(name, overrides, must_pass=method == "ac")
                offered_mwh = run.summary["offered_mwh"]
                linear_mwh = linear_mwh or offered_mwh
                yield [
                    f"`{name}`", f"`{method}`", f"{offered_mwh:.2f}",
                    f"{offered_mwh / linear_mwh:.1%}", *excesses([run]),
                    "fails" if run.verdict.failed else "passes",
                ]  # fmt: skip

    def limits(self) -> Rows:
        """A battery too large for its place: behind a transformer, or on one phase."""
        alone: dict[str, Any] = {"pv": [], "hvac": [], "flexible_load": [], "weather": {}}
        unlimited = {"feeder.transformer_limits": False, "feeder.max_unbalance": 0}
        for bus, limited in product(("634", "675.1"), (False, True)):
            battery = {"storage": [{"bus": bus, "kw": 900, "kwh": 7200}]}
            overrides = alone | battery | {"operator.policy": "corners"}
            summary = self.run("ieee13", overrides if limited else overrides | unlimited).summary
            yield [
                f"`{bus}`", "on" if limited else "off",
                f"{summary['max_transformer_loading']:.1%}", f"{summary['max_unbalance']:.2%}",
                f"{summary['offered_mwh']:.2f}",
            ]  # fmt: skip

    def regulators(self) -> Rows:
        for name in self.arguments.feeders:
            held_mwh = 0.0
            for controls in ("between_steps", "live"):
                overrides = {"operator.policy": "corners", "feeder.controls": controls}
                runs = [
                    self.run(name, overrides | {"seed": seed}, must_pass=controls != "live")
                    for seed in range(1, self.arguments.seeds + 1)
                ]
                steps = pd.concat(run.steps for run in runs)
                kept = steps["delivered"] & steps["within_limits"]
                held_mwh = held_mwh or total(runs, "offered_mwh")
                yield [
                    f"`{name}`", f"`{controls}`", f"{kept.sum()} of {len(kept)}",
                    f"{total(runs, 'offered_mwh') / held_mwh:.1%}",
                    f"{total(runs, 'tap_changes') / len(runs):.0f}", passed(runs),
                ]  # fmt: skip


TABLES = {
    "policies": (Trials.policies, 1, ["Runs that pass", *EXCESSES, "Steps"]),
    "methods": (Trials.methods, 2, ["Method", "Offered, MWh", "Of `linear`", *EXCESSES, "Replay"]),
    "limits": (
        Trials.limits, 2,
        ["The two limits", "Highest transformer loading", "Highest unbalance", "Offered, MWh"],
    ),
    "regulators": (
        Trials.regulators, 2,
        ["`controls`", "Delivered within limits", "Offer", "Tap changes a run", "Runs that pass"],
    ),
}  # fmt: skip


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", nargs="+", default=FEEDERS, help="the scenarios' names")
    parser.add_argument("--steps", type=int, help="shorten each run")
    parser.add_argument("--seeds", type=int, default=3, help="for the regulators")
    add_scenarios_option(parser)
    trials = Trials(parse_with_parts(parser, TABLES))
    for part in trials.arguments.parts:
        rows, labels, columns = TABLES[part]
        first = "Battery at" if part == "limits" else "Scenario"
        print_table([first, *columns], rows(trials), labels)
    return int(trials.rejected)


if __name__ == "__main__":
    sys.exit(main())
