"""Judges from the gaps and residuals so far how the interior-point method is getting on."""

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.cones import Cones

PRIMAL_TOLERANCE = 1e-6  # in units of a typical port's rating
DUAL_TOLERANCE = 1e-4  # in units of a typical price
STANDSTILL = 1e-4  # a change of the gap, as a share of it
STALL_ITERATIONS = 30  # a feasible problem has by then lost nearly all of its primal residual
WARM_ITERATIONS = 8  # a warm start that has not halved its primal residual by then is jammed
CRAWL_ITERATIONS, CRAWL_SHARE = 4, 0.8  # so many that leave this share of the primal residual
FAR_OFF = 1e-2
WIDE_GAP = 0.01
ROUGH_GAP = 5e-3


class Progress:
    """A gap is the mean product of slack and dual, and an infeasibility the worst residual."""

    def __init__(self) -> None:
        self.iterations = self._wide_iterations = 0
        self._gap = self._infeasibility = np.inf
        self._infeasibilities: list[float] = []

    def add(self, gap: float, infeasibility: float) -> None:
        self._infeasibilities.append(infeasibility)
        self.iterations += 1
        self._wide_iterations += gap > WIDE_GAP
        self._gap, self._infeasibility = gap, infeasibility

    def goes_on(self, next_gap: float) -> bool:
        stalled = self.iterations > STALL_ITERATIONS and self._infeasibility > FAR_OFF
        still = abs(next_gap - self._gap) < STANDSTILL * next_gap
        return bool(np.isfinite(next_gap)) and not stalled and not (still and self._is_feasible)

    def most_excess_cost(self, cones: Cones, x: Floats, dual_residual: Floats) -> float:
        """By how much the last iterate may cost more than the optimum; NaN if that is unknown."""
        if self._is_feasible and np.abs(dual_residual).max() <= DUAL_TOLERANCE:
            return float(self._gap * cones.degree + abs(dual_residual @ x))
        return np.nan

    def is_jammed(self) -> bool:
        needed = max(self._infeasibilities[0] / 2, FAR_OFF)
        return self.iterations > WARM_ITERATIONS and self._infeasibility > needed

    def is_crawling(self) -> bool:
        if self.iterations <= WARM_ITERATIONS or self._infeasibility < 100 * PRIMAL_TOLERANCE:
            return False
        return self._infeasibility > CRAWL_SHARE * self._infeasibilities[-1 - CRAWL_ITERATIONS]

    @property
    def is_rough(self) -> bool:
        """Whether the last iterate is near enough to show which rows the optimum will need."""
        return self._gap <= ROUGH_GAP and self._infeasibility <= FAR_OFF

    @property
    def seems_infeasible(self) -> bool:
        return self._infeasibility > FAR_OFF and self._wide_iterations > STALL_ITERATIONS / 3

    @property
    def _is_feasible(self) -> bool:
        return self._infeasibility <= PRIMAL_TOLERANCE
