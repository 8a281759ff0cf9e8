"""`--verify`: the Monte Carlo test, the feasibility problem and the replay, as two tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Indices
from cosim.control.envelope import Envelope
from cosim.control.feasibility import nearest_feasible
from cosim.control.period_model import PeriodModel
from cosim.control.task import Coordinator
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check
from cosim.verification.devices import device_checks
from cosim.verification.monte_carlo import MonteCarlo
from cosim.verification.network import VOLTAGE_TOLERANCE_PU, delivery_check

SOLVED_SAMPLE = 6
REPLAYED_SAMPLE = 20
PROOF, PROBLEM, REPLAY = "proof", "feasibility problem", "replay"


class Verification(NamedTuple):
    draws: pd.DataFrame
    """A row a trajectory."""
    checks: pd.DataFrame
    """A row for each test and kind of limit."""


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
    faults: list[list[str]] = [[] for _ in range(count)]
    rows = []

    def record(name: str, sample: Indices, checks: Iterable[Check], binding: bool = True) -> None:
        for check in checks:
            worst = check.excess.max(axis=1)
            failed = sample[~(worst <= check.tolerance)]  # a NaN fails too
            rows.append(
                {"test": name, "limit": check.name, "unit": check.unit}
                | {"tolerance": check.tolerance, "worst_excess": max(worst.max(), 0.0)}
                | {"worst_step": int(check.excess.max(axis=0).argmax()), "checked": len(sample)}
                | {"failed": len(failed), "counts": binding}
            )
            for trajectory in failed if binding else ():
                faults[trajectory].append(f"{name}: {check.name}")

    record(PROOF, np.arange(count), test.by_construction())
    failures_first = np.argsort([not found for found in faults], kind="stable")
    solved, replayed = failures_first[:SOLVED_SAMPLE], failures_first[:REPLAYED_SAMPLE]
    record(PROBLEM, solved, _by_solving(scenario, period, solver, envelope, test, solved))
    # `linear` promises nothing in AC: its replay measures the error of the model.
    record(REPLAY, replayed, test.replay(replayed), binding=period.is_ac)
    draws = {
        "trajectory": np.arange(count),
        "shape": test.shapes,
        "import_mwh": test.command_kw.sum(axis=1) * scenario.timeline.step_h / 1e3,
        "feasible": [not found for found in faults],
        "broken": ["; ".join(found) for found in faults],
    }
    return Verification(pd.DataFrame(draws), pd.DataFrame(rows))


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
        Check("voltage and current", "pu", VOLTAGE_TOLERANCE_PU, excess_pu),
    ]
