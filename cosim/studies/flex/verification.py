"""`--verify`: the Monte Carlo test, the feasibility problem and the replay, as two tables."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Indices
from cosim.flexibility.dispatch import nearest_feasible
from cosim.flexibility.envelope import Envelope
from cosim.flexibility.pq_region import PqRegion
from cosim.flexibility.schedules import Menu
from cosim.optimize.coupling import Coordinator
from cosim.optimize.period import PeriodModel
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check
from cosim.verification.devices import device_checks
from cosim.verification.mixes import (
    Solve,
    draw_weights,
    edge_checks,
    mix_device_checks,
    mix_network_checks,
)
from cosim.verification.monte_carlo import MonteCarlo
from cosim.verification.network import VOLTAGE_TOLERANCE_PU, Flows, delivery_check

SOLVED_SAMPLE = 6
REPLAYED_SAMPLE = 20
PROOF, PROBLEM, REPLAY = "proof", "feasibility problem", "replay"
MOST_MIXES, MOST_EDGE_POINTS = 500, 100  # each takes a power flow at every step
_REPLAY_FIGURES = {
    "voltage": "replay_voltage_excess_pu",
    "current": "replay_current_excess",
    "transformer": "replay_transformer_excess",
    "unbalance": "replay_unbalance_excess",
    "connection": "replay_connection_excess_kw",
    "import": "replay_miss_share",
}


class Verification(NamedTuple):
    draws: pd.DataFrame
    """A row a trajectory."""
    checks: pd.DataFrame
    """A row for each test and kind of limit."""

    def figures(self) -> dict[str, Any]:
        """For the summary. The last test is the one in OpenDSS."""
        replay = self.checks[self.checks["test"] == self.checks["test"].iloc[-1]]
        worst = dict(zip(replay["limit"], replay["worst_excess"], strict=True))
        return {
            "verified": len(self.draws),
            "infeasible": int((~self.draws["feasible"]).sum()),
            "replayed": int(replay["checked"].max()),
            "replay_within_limits": not replay["failed"].any(),
        } | {key: float(worst[limit]) for limit, key in _REPLAY_FIGURES.items() if limit in worst}


class _Record:
    def __init__(self, count: int) -> None:
        self.all, self._rows = np.arange(count), list[dict[str, Any]]()
        self.faults: list[list[str]] = [[] for _ in range(count)]

    def add(self, name: str, sample: Indices, checks: Iterable[Check], counts: bool = True) -> None:
        for check in checks:
            worst = check.excess.max(axis=1)
            failed = sample[~(worst <= check.tolerance)]  # a NaN fails too
            self._rows.append(
                {"test": name, "limit": check.name, "unit": check.unit}
                | {"tolerance": check.tolerance, "worst_excess": max(worst.max(), 0.0)}
                | {"worst_step": int(check.excess.max(axis=0).argmax()), "checked": len(sample)}
                | {"failed": len(failed), "counts": counts}
            )
            for trajectory in failed if counts else ():
                self.faults[trajectory].append(f"{name}: {check.name}")

    def add_flows(
        self, name: str, flows: Flows, is_ac: bool, checks: Callable[[Solve], list[Check]]
    ) -> None:
        self.add(name, self.all, checks(flows.in_own_model))
        if not is_ac:
            self.add(f"{name} in OpenDSS", self.all, checks(flows.in_opendss), counts=False)

    def tables(self, **columns: Any) -> Verification:
        verdicts = {
            "feasible": [not found for found in self.faults],
            "broken": ["; ".join(found) for found in self.faults],
        }
        draws = pd.DataFrame({"trajectory": self.all} | columns | verdicts)
        return Verification(draws, pd.DataFrame(self._rows))


def verify_envelope(
    scenario: Scenario, period: PeriodModel, solver: Coordinator, envelope: Envelope, count: int
) -> Verification:
    test = MonteCarlo(
        scenario,
        [grid.settings for grid in period.grids],
        envelope.kva,
        envelope.import_kw,
        envelope.phase,
        count,
    )
    record = _Record(count)
    record.add(PROOF, record.all, test.by_construction())
    failures_first = np.argsort([not found for found in record.faults], kind="stable")
    solved, replayed = failures_first[:SOLVED_SAMPLE], failures_first[:REPLAYED_SAMPLE]
    record.add(PROBLEM, solved, _by_solving(scenario, period, solver, envelope, test, solved))
    # `linear` promises nothing in AC: its replay measures the error of the model.
    record.add(REPLAY, replayed, test.replay(replayed), counts=period.is_ac)
    import_mwh = test.command_kw.sum(axis=1) * scenario.timeline.step_h / 1e3
    return record.tables(shape=test.shapes, import_mwh=import_mwh)


def verify_menu(scenario: Scenario, period: PeriodModel, menu: Menu, count: int) -> Verification:
    weights = draw_weights(min(count, MOST_MIXES), len(menu.kva), scenario.settings.seed)
    record, claims = _Record(len(weights)), (menu.kva, menu.import_kw, menu.mix_error_kw)
    record.add("mixes", record.all, mix_device_checks(scenario, weights, menu.kva))
    record.add_flows(
        "mixes",
        _flows(scenario, period),
        period.is_ac,
        lambda solve: mix_network_checks(scenario, solve, weights, *claims),
    )
    return record.tables()


def verify_regions(
    scenario: Scenario, period: PeriodModel, regions: Sequence[PqRegion], count: int
) -> Verification:
    record = _Record(min(count, MOST_EDGE_POINTS))
    claims = [region.kva for region in regions], [region.import_kva for region in regions]
    record.add_flows(
        "edges",
        _flows(scenario, period),
        period.is_ac,
        lambda solve: edge_checks(scenario, solve, *claims, len(record.all)),
    )
    return record.tables()


def _flows(scenario: Scenario, period: PeriodModel) -> Flows:
    return Flows(scenario, [grid.settings for grid in period.grids], None)


def _by_solving(
    scenario: Scenario,
    period: PeriodModel,
    solver: Coordinator,
    envelope: Envelope,
    test: MonteCarlo,
    sample: Indices,
) -> list[Check]:
    command_kw = test.command_kw[sample]
    solutions = [
        nearest_feasible(period, solver, commands, envelope.phase, start_kva)
        for commands, start_kva in zip(command_kw, test.dispatch(sample), strict=True)
    ]
    kva, import_kw, excess_pu = (np.array(part) for part in zip(*solutions, strict=True))
    width_kw = envelope.import_kw[1] - envelope.import_kw[0]
    return [
        *device_checks(scenario, kva),
        delivery_check(import_kw, command_kw, width_kw),
        Check("network", "pu", VOLTAGE_TOLERANCE_PU, excess_pu),
    ]
