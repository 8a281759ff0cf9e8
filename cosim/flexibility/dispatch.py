"""Single dispatches within the network's limits: what schedules and P-Q regions are made of."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Flags, Floats
from cosim.grid.limits import ALLOWANCE_PU
from cosim.grid.linear import LinearModel
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.coupling import Coordinator
from cosim.optimize.grid_model import VERIFIED_PU, PowerFlowCheck, StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.period import PeriodModel, import_of
from cosim.optimize.problem import Problem
from cosim.optimize.regions import Checks, Region
from cosim.optimize.row_generation import Chosen, PointModel, solve_on_network
from cosim.optimize.terms import Horizon, PowerFlow, QuadraticPenalty
from cosim.optimize.weights import PENALTY_PER_PRICE
from cosim.problems.feasibility import feasibility
from cosim.problems.schedule import schedule
from cosim.problems.user_terms import UserTerms

NEARNESS_PRICE = 0.01  # any objective will do; this one keeps the tangents of `ac` valid
EFFORT_PRICE = 1e-4
"""On the square of each power, beside prices of up to 1: what earns nothing is left at zero."""
_TWIN = (1 - 1e-12,)  # a point has one model, so a second model of the same dispatch needs a twin


class PeriodDispatch(NamedTuple):
    checked: Checked
    pressed: list[set[int]]
    """For each step, the numbers of the limits that the solver ran into."""

    @property
    def kva(self) -> Complexes:
        return np.asarray(self.checked.kva[0])

    @property
    def checks(self) -> list[PowerFlowCheck]:
        return list(self.checked.checks.values())


class Dispatcher(Region):
    """Over consecutive steps. It starts from `resting`, the dispatch with the least power."""

    def __init__(
        self,
        period: PeriodModel,
        corrector: Corrector,
        grids: Sequence[StepGrid],
        unpaid: Flags | None,
        user_terms: Sequence[UserTerms],
        for_mixing: bool = False,
    ) -> None:
        """`for_mixing` keeps every dispatch within the limits on the linear models at rest too.

        A voltage bulges upwards between two dispatches, but stays below its tangent.
        """
        super().__init__(period, grids)
        self.grids: list[StepGrid] = list(grids)
        # A battery that starts below its limits first charges to them, and is then free to cycle.
        charging_kw = np.array([-np.inf]) if for_mixing else None
        self._horizon, self._unpaid = (
            Horizon(grids[0].step, len(grids), storage_kw=charging_kw),
            unpaid,
        )
        self._corrector = corrector if period.is_ac else replace(corrector, max_rounds=0)
        self._user_terms = [t.on_mixes(np.ones(1), len(grids), grids[0].step) for t in user_terms]
        self._rows: Chosen = {}
        """Every limit met so far is imposed from the start, so most problems need one solve."""
        zero = np.zeros((len(grids), len(period.inverters)), complex)
        self._slopes, self._on_slopes_too = [c.model for c in self.of(zero).checks], False
        resting = self.mended(self.nearest(zero))
        self._slopes, self._on_slopes_too = [c.model for c in resting.checks], for_mixing
        for step, check in enumerate(resting.checks):
            if not check.holds:
                excess_pu = check.by_limit_pu
                self.grids[step] = grids[step].giving_way(np.maximum(excess_pu + ALLOWANCE_PU, 0))
                resting.checked.flags[step].add(status.NETWORK_RELAXED)
        checked = replace(resting.checked, checks=self.check(resting.checked.kva, {}))
        self.resting = resting._replace(checked=checked)

    def of(self, kva: Complexes) -> PeriodDispatch:
        """What these injections do to the network."""
        return _with_pressed(Checked.of(self, kva[None]))

    def cheapest(
        self, prices: Floats | Complexes, around: PeriodDispatch | None = None
    ) -> PeriodDispatch:
        """On the linear models at `around`, or at rest. Complex prices are of kW + j kvar."""
        effort = QuadraticPenalty((EFFORT_PRICE,), (EFFORT_PRICE,))
        models = [check.model for check in around.checks] if around else self._slopes
        return self._solve(self._problem(prices).adding_costs(effort), models)

    def nearest(self, kva: Complexes) -> PeriodDispatch:
        """Within the limits on the linear models at rest."""
        return self._solve(self._problem().nearest_to(kva[None]), self._slopes)

    def mended(self, dispatch: PeriodDispatch) -> PeriodDispatch:
        """Moved as little as possible until the limits hold, or until the rounds run out."""
        pressed = dispatch.pressed
        for last in self._corrector.rounds(self._problem(), self, dispatch.checked):
            self._rows |= last.chosen
            pressed = [a | b for a, b in zip(pressed, _with_pressed(last).pressed, strict=True)]
        return PeriodDispatch(last, pressed)

    def check(self, kva: Complexes, chosen: Chosen) -> Checks:
        return super().check(kva, {})

    def tangents(
        self, kva: Complexes, checks: Checks, chosen: Chosen, attempt: int
    ) -> tuple[dict[CheckPoint, PointModel], Chosen]:
        """Only a step that breaks a limit gets new slopes, whose rows must be computed anew."""
        models = [
            slopes.through(check.model.point) if check.holds else check.model
            for check, slopes in zip(checks.values(), self._slopes, strict=True)
        ]
        return self._points(models), self._rows | chosen

    def _problem(self, prices: Floats | Complexes | None = None) -> Problem:
        price = np.zeros(len(self.grids)) if prices is None else prices
        kvar_price = price.imag if np.iscomplexobj(price) else None
        problem = schedule(self._horizon, price.real, 1.0, PENALTY_PER_PRICE, kvar_price)
        power_flow = PowerFlow(kvar_price is not None, unpaid=self._unpaid)
        return problem.without(PowerFlow).requiring(power_flow, *self._user_terms)

    def _points(self, models: Sequence[LinearModel]) -> dict[CheckPoint, PointModel]:
        points = {CheckPoint.on(0, 1, step): model for step, model in enumerate(models)}
        for step, slopes in enumerate(self._slopes):
            if self._on_slopes_too and models[step] is not slopes:
                points[CheckPoint(step, _TWIN)] = slopes
        return {s: PointModel(model, self.grids[s.step].limits) for s, model in points.items()}

    def _solve(self, problem: Problem, models: Sequence[LinearModel]) -> PeriodDispatch:
        found = solve_on_network(
            self._corrector.coordinator, problem, self._points(models), self._rows
        )
        self._rows |= found.chosen
        return _with_pressed(Checked.of_optimum(self, found))


def _with_pressed(checked: Checked) -> PeriodDispatch:
    pressed: list[set[int]] = [set() for _ in checked.checks]
    if found := checked.found:
        for point in checked.checks:
            excess_pu = found.models[point].limits.excess_pu(found.readings[point])
            pressed[point.step] = {n for n in found.chosen[point] if excess_pu[n] > -VERIFIED_PU}
    return PeriodDispatch(checked, pressed)


def nearest_feasible(
    period: PeriodModel,
    coordinator: Coordinator,
    command_kw: Floats,
    phase: int | None,
    start_kva: Complexes,
) -> tuple[Complexes, Floats, Floats]:
    """The dispatch nearest to the commands, with its import and its worst network excess."""
    checks = Region(period, period.grids).check(start_kva[None], {})
    points = {point: PointModel(c.model, c.limits, ALLOWANCE_PU / 2) for point, c in checks.items()}
    problem = feasibility(command_kw, phase).near(start_kva[None], NEARNESS_PRICE)
    found = solve_on_network(coordinator, problem, points, {})
    kva = found.solution.kva[0]
    predicted = [
        replace(check, reading=found.readings[s], solved=True) for s, check in checks.items()
    ]
    import_kw = [import_of(check, row, phase) for check, row in zip(predicted, kva, strict=True)]
    return kva, np.array(import_kw), np.array([check.excess_pu for check in predicted])
