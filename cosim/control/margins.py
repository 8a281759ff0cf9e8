"""Narrows an interval so that its bounds survive forecast errors with the stated confidence.

Each error in turn is set to its quantile, and the interval that could still be delivered is found.
The errors are independent, so what each takes from a bound adds up in squares.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.control.knowledge import Knowledge
from cosim.grid.opendss.engine import PowerFlowError
from cosim.optimize.correction import Checked
from cosim.optimize.grid_model import StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.promise import Promise, promise_of
from cosim.optimize.segment import Segment
from cosim.optimize.terms import Horizon
from cosim.optimize.weights import MISS_PENALTY, Weights
from cosim.problems.device_terms import FeasibleFuture, reactive_as_planned
from cosim.problems.forecast_margins import DimmerLower, ForecastMargin, RoomToStore
from cosim.problems.import_terms import Area
from cosim.problems.mpa import mpa
from cosim.problems.user_terms import UserTerms


class Margins:
    def __init__(self, known: Knowledge) -> None:
        self.grid_model, self.corrector = known.grid_model, known.corrector
        self.forecasts, self._has_pv = known.forecasts, "pv" in known.scenario.fleet.by_kind

    @property
    def are_kept(self) -> bool:
        errors = ("load", "pv") if self._has_pv else ("load",)
        return any(self.forecasts.truth_ratios(name, 1, True)[0] != 1 for name in errors)

    def keeping_width(self, plan: Problem, grids: Sequence[StepGrid]) -> Problem:
        """With the width that the load's error will take from each of these steps."""
        if (room_kw := self._load_room_kw(grids)) is None:
            return plan
        price = MISS_PENALTY * plan.penalty / 2
        return plan.adding_costs(ForecastMargin(room_kw.sum(axis=0)[None], price))

    def around_base(self, plan: Problem, grids: Sequence[StepGrid], price: float) -> Problem:
        """With room on each side of a base that will be commanded as it is."""
        if (room_kw := self._load_room_kw(grids)) is not None:
            plan = plan.adding_costs(ForecastMargin(room_kw, price))
        pv_ratios = self.forecasts.truth_ratios("pv", len(grids), too_high=True)
        return plan.requiring(DimmerLower(pv_ratios)) if (pv_ratios != 1).any() else plan

    def around_agreed_base(self, plan: Problem, grids: Sequence[StepGrid]) -> Problem:
        """At prices that open the bounds, and are too small to move the base."""
        if self.forecasts.may_err:
            plan = plan.adding_costs(RoomToStore(len(grids), plan.unit_price / 10))
        return self.around_base(plan, grids, plan.unit_price)

    def _load_room_kw(self, grids: Sequence[StepGrid]) -> Floats | None:
        """By how much the load's error may raise the import, and lower it."""
        if not (cases := self._under_wrong_load(grids)):
            return None
        idle_kw = np.array([[g.model.point.reading.import_kw for g in c] for c in (grids, *cases)])
        return np.asarray(1.1 * np.abs(np.sort(idle_kw, axis=0)[[-1, 0]] - idle_kw[0]))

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
        if len(cases := self._under_wrong_load(grids)) < len(self._load_ratios(len(grids))):
            return np.asarray(by_load_kw + np.ptp(promise.import_kw, axis=0) + 1)  # none is sure
        for case in cases:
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

    def _load_ratios(self, steps: int) -> list[Floats]:
        cases = (self.forecasts.truth_ratios("load", steps, high) for high in (True, False))
        return [ratios for ratios in cases if (ratios != 1).any()]

    def _under_wrong_load(self, grids: Sequence[StepGrid]) -> list[list[StepGrid]]:
        """Without a case that has no power flow."""
        loadings, cases = [grid.model.point.loading for grid in grids], []
        for ratios in self._load_ratios(len(grids)):
            wrong = [
                replace(old, scale=old.scale * r) for old, r in zip(loadings, ratios, strict=True)
            ]
            with suppress(PowerFlowError):
                cases.append(self.grid_model.steps(grids[0].step, wrong))
        return cases
