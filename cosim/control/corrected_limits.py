"""The limits that a plan broke in AC. The correction minimizes a distance, and so prices none."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.decided import Decided
from cosim.grid.linear import along
from cosim.optimize.duals import outward_gradients
from cosim.optimize.grid_model import VERIFIED_PU
from cosim.optimize.network_rows import CheckPoint, limit_rows

CORRECTED_PU = 1e-4  # a correction that moves a limit by less has taken nothing worth counting


class CorrectedLimit(NamedTuple):
    point: CheckPoint
    number: int
    excess_pu: float
    """Of the plan."""
    gradient: Complexes
    """Of that excess, in AC."""


def corrected_limits(decided: Decided) -> Iterator[CorrectedLimit]:
    """Those of the step dispatched that the correction now meets."""
    promise, given_up_kva = decided.promise, decided.given_up_kva
    for point, at in promise.tangents.items():
        numbers, check = promise.chosen.get(point), promise.checks.get(point)
        if point.step != decided.promised_step or not numbers or not check:
            continue
        if met := [number for number in numbers if check.by_limit_pu[number] > -2 * VERIFIED_PU]:
            rows, moved_kva = limit_rows(at.model, at.limits, met), point.mix @ given_up_kva
            for number, gradient in outward_gradients(rows, check.model.point.kva).items():
                if (broken_pu := float(along(gradient, moved_kva))) > CORRECTED_PU:
                    yield CorrectedLimit(point, number, broken_pu, gradient)


def shares_of_blame(corrected: Sequence[CorrectedLimit]) -> Floats:
    """Limits by trajectories: how much of what each trajectory gave up went to each limit."""
    moved_kw = np.array(
        [np.array(one.point.mix) * one.excess_pu / np.abs(one.gradient).max() for one in corrected]
    )
    return np.asarray(moved_kw / moved_kw.sum(axis=0).clip(1e-12))
