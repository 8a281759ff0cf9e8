"""Narrows an interval so that its bounds survive forecast errors with the stated confidence.

Each error in turn is set to its quantile, and the interval that could still be delivered is found.
The errors are independent, so what each takes from a bound adds up in squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Floats
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.promise import Promise, promise_of
from cosim.optimize.segment import Segment
from cosim.optimize.terms import Horizon
from cosim.optimize.weights import MISS_PENALTY, Weights
from cosim.problems.device_terms import FeasibleFuture, reactive_as_planned
from cosim.problems.import_terms import Area, ForecastMargin
from cosim.problems.mpa import mpa
from cosim.problems.user_terms import UserTerms
from cosim.scenario.forecast import Forecasts


@dataclass(frozen=True, eq=False)
class Margins:
    grid_model: GridModel
    corrector: Corrector
    forecasts: Forecasts

    def terms(self, grids: Sequence[StepGrid]) -> list[ForecastMargin]:
        """For a plan: the width that the load's error will take from each of these steps."""
        cases = self._under_wrong_load(grids)
        idle_kw = [[grid.model.point.reading.import_kw for grid in case] for case in cases]
        return [ForecastMargin(1.1 * np.ptp(idle_kw, axis=0))] if cases else []

    def of(
        self,
        grids: Sequence[StepGrid],
        promise: Promise,
        weights: Weights,
        user_terms: Sequence[UserTerms],
    ) -> Floats:
        """How far the lower and the upper bound must move inwards, shaped (2, steps)."""
        horizon, kva = Horizon(grids[0].step, len(grids)), promise.kva[[0, -1]]
        seeds = {
            CheckPoint(s.step, s.mix[::2]): n for s, n in promise.chosen.items() if not s.mix[1]
        }

        def lost_kw(horizon: Horizon, grids: Sequence[StepGrid]) -> Floats:
            """Reach for both bounds with the freedom and the prices that PD will have."""
            problem = replace(mpa(horizon, weights.reserve), penalty=weights.penalty).requiring(
                FeasibleFuture.of(promise.kva, 2),
                *(terms.on_mixes(np.eye(3)[::2], horizon.steps) for terms in user_terms),
            )
            reaching = problem.nearest_to(kva).adding_costs(
                Area(MISS_PENALTY * weights.penalty), reactive_as_planned(weights, kva)
            )
            segment = Segment(self.grid_model, grids)
            start = self.corrector.solve(reaching, segment, Checked.of(segment, kva, seeds))
            reached_kw = promise_of(self.corrector, problem, segment, start).import_kw
            return np.asarray((reached_kw - promise.import_kw[[0, -1]]) * [[1], [-1]]).clip(0)

        by_load_kw: Floats = np.zeros((2, len(grids)))
        by_pv_kw = by_load_kw
        for case in self._under_wrong_load(grids):
            by_load_kw = np.maximum(by_load_kw, lost_kw(horizon, case))
        pv_ratios = self.forecasts.truth_ratios("pv", len(grids), too_high=True)
        if (pv_ratios != 1).any():
            by_pv_kw = lost_kw(replace(horizon, pv_ratios=tuple(pv_ratios.tolist())), grids)
        return np.asarray(np.hypot(by_load_kw, by_pv_kw))

    def reactive_kvar(self, grids: Sequence[StepGrid]) -> Floats:
        """How far the load's error moves the reactive import of each step."""
        cases = [grids, *self._under_wrong_load(grids)]
        idle_kvar = np.array([[g.model.point.reading.import_kvar for g in case] for case in cases])
        return np.asarray(np.abs(idle_kvar - idle_kvar[0]).max(axis=0))

    def _under_wrong_load(self, grids: Sequence[StepGrid]) -> list[list[StepGrid]]:
        loadings = [grid.model.point.loading for grid in grids]
        cases = [self.forecasts.truth_ratios("load", len(grids), high) for high in (True, False)]
        return [
            self.grid_model.steps(
                grids[0].step,
                [
                    replace(old, scale=old.scale * r)
                    for old, r in zip(loadings, ratios, strict=True)
                ],
            )
            for ratios in cases
            if (ratios != 1).any()
        ]
