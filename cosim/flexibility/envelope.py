"""The largest envelope over the whole period: MPA, searched on the power flow's tangents.

The objective is the area, at a price of 1 per kW and step. Every other price here is a share of it.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import repeat

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import RunError
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.coupling import Coordinator, Coupling, ImportRows
from cosim.optimize.grid_model import PowerFlowCheck
from cosim.optimize.network_rows import CheckPoint, pick_violated
from cosim.optimize.period import PeriodModel, import_of
from cosim.optimize.problem import LOWER, UPPER, Problem
from cosim.optimize.promise import limits_met, promise_of
from cosim.optimize.regions import Checks, Region
from cosim.optimize.row_generation import (
    PICKS_PER_ROUND,
    TOLERANCE_PU,
    LinearOptimum,
    PointModel,
    on_trajectories,
    solve_on_network,
)
from cosim.optimize.segment import Segment
from cosim.optimize.terms import (
    AggregatorTerm,
    Horizon,
    ImportVariables,
    PowerFlow,
    QuadraticPenalty,
    Term,
)
from cosim.problems.device_terms import FeasibleFuture, JointConstraints
from cosim.problems.import_terms import OrderedImports
from cosim.problems.mpa import mpa
from cosim.scenario.resolved import Scenario
from cosim.solver.conic import Statement

TIE_BREAK = 1e-4
"""No width exceeds the span, so TIE_BREAK * width² / span costs at most this share of the area."""
ACTIVE_TRUST, REACTIVE_TRUST = (0.02, 0.02), (0.03, 0.005)
"""In AC, the price of moving far from where the tangents were taken. It is zero once they rest.

Losses are convex, so a tangent promises the lower trajectory too much and the upper too little.
"""
REACTIVE_EFFORT = 0.005  # in AC, where losses are ignored: takes back kvar that no limit needs
DISORDER_PRICE = 10.0  # of a lower bound above the upper, where no kvar can mend that
SEARCH_TOLERANCE_PU = 1e-3  # on tangents, whose own error is larger; refinement removes both
PROXIMAL_GROWTH = (
    4.0  # on those prices, after a move that gave under a quarter of the gain expected
)
SEARCH_ROUNDS = 25
SETTLED_SHARE = 1e-3  # of the area: a smaller change ends the search in AC


@dataclass(frozen=True, eq=False)
class Envelope:
    """Arrays begin with the axes (lower and upper, steps)."""

    kva: Complexes
    import_kw: Floats
    flags: list[set[str]]
    binding: list[tuple[int, int, int]]
    """The trajectory, step and number of each limit that is met with no room to spare."""
    phase: int | None = None
    """The phase, from 1, whose import is bounded. None for their sum."""
    settled: bool = True
    """False if the search in AC was still changing the area when it stopped."""
    widest: LinearOptimum | None = None
    """The last solve that maximized the area, and so knows what each limit takes from it."""


@dataclass(frozen=True, eq=False)
class WidthsNear(AggregatorTerm):
    """A cost on the square of each width's distance from its target."""

    price: float
    target_kw: Floats

    @property
    def key(self) -> Hashable:
        return self.price

    def state(self, imports: ImportVariables) -> Statement:
        target_kw, width_kw = cp.Variable(imports.steps), imports.kw[UPPER] - imports.kw[LOWER]
        cost = self.price * cp.sum_squares(width_kw - target_kw)
        return Statement(cost, inputs={"target_kw": target_kw})


@dataclass(frozen=True, eq=False)
class Disorder(AggregatorTerm):
    def state(self, imports: ImportVariables) -> Statement:
        return Statement(DISORDER_PRICE * cp.sum(cp.pos(imports.kw[LOWER] - imports.kw[UPPER])))


class Maximizer:
    def __init__(
        self,
        scenario: Scenario,
        period: PeriodModel,
        coordinator: Coordinator,
        joint: bool = True,
        further: Sequence[Term] = (),
    ) -> None:
        """`joint` False drops the joint constraints, and with them the guarantee."""
        self._period, self._coordinator, self._further = period, coordinator, further
        stated, fleet = scenario.settings.controller, scenario.fleet
        self._max_rounds, self._dropped = stated.max_rounds, () if joint else (JointConstraints,)
        self._unpaid = period.inverters if stated.reactive_losses == "ignored" else None
        self._span_kw = 2 * float(sum(fleet.as_modelled(k).port_kva.sum() for k in fleet.by_kind))
        self._even = WidthsNear(TIE_BREAK / self._span_kw, np.zeros(len(period.grids)))

    def widest(self, phase: int | None = None) -> Envelope:
        problem, segment = self._problem(phase), Segment(self._period, self._period.grids)
        searched = problem.without(PowerFlow).requiring(PowerFlow(phase=phase, unpaid=self._unpaid))
        (widest, found), settled = self._on_idle_models(searched, phase), True
        # A tangent far from idle can rule out what is feasible, so only these models say so.
        corrector = Corrector(self._coordinator, self._max_rounds, found.soft)
        if self._period.is_ac:
            found, settled = self._on_own_tangents(searched, found, phase)
            widest = found
        problem = problem.after(found.solution).requiring(FeasibleFuture.of(found.solution.kva, 2))
        start, met = (
            Checked.of_optimum(segment, found),
            limits_met(found, range(len(segment.grids))),
        )
        promise = promise_of(corrector, problem, segment, start, planned=met)
        import_kw = _import_kw(self._check(promise.kva), promise.kva, phase)
        # Where the width is next to nothing, the nonlinear power flow can swap the two ends.
        order = np.argsort(import_kw, axis=0, kind="stable")
        return Envelope(
            np.take_along_axis(promise.kva, order[..., None], axis=0),
            np.take_along_axis(import_kw, order, axis=0),
            promise.flags,
            [(int(order[k, step]), step, number) for k, step, number in promise.binding],
            phase,
            settled,
            widest,
        )

    def without_network(self) -> Floats:
        """The lower and upper import if the feeder had no limits and devices changed no loss."""
        idle_kw = np.array([grid.model.point.reading.import_kw for grid in self._period.grids])
        gradient = np.full((2, len(idle_kw), 1, len(self._period.inverters)), -1, complex)
        rows = ImportRows(gradient, np.stack([idle_kw, idle_kw])[..., None])

        def solve(problem: Problem) -> Floats:
            for price in (None, problem.penalty):  # the user's constraints may have to give way
                coupling = Coupling(problem, rows, rows, {}, 1.0, import_price=price)
                if solution := self._coordinator.solve(coupling):
                    return np.asarray(idle_kw - solution.kva.real.sum(axis=-1))
            raise RunError("the devices' own limits contradict each other. Check them.")

        return self._evenest(self._problem(None), solve)

    def _problem(self, phase: int | None) -> Problem:
        problem = mpa(Horizon(0, len(self._period.grids)), phase=phase)
        return problem.without(*self._dropped).requiring(*self._further)

    def _evenest(self, problem: Problem, solve: Callable[[Problem], Floats]) -> Floats:
        """The evenest of the largest envelopes, then the least effort that gives its widths."""
        lower_kw, upper_kw = solve(problem.adding_costs(self._even))
        pinned = WidthsNear(1 / self._span_kw, upper_kw - lower_kw)
        effort = QuadraticPenalty((TIE_BREAK,) * 2, (TIE_BREAK,) * 2)
        return solve(problem.adding_costs(pinned, effort))

    def _on_idle_models(self, problem: Problem, phase: int | None) -> list[LinearOptimum]:
        """The widest envelope, and then the one of least effort."""
        tolerance_pu = SEARCH_TOLERANCE_PU if self._period.is_ac else TOLERANCE_PU
        points = on_trajectories(self._period.grids, 2, repeat(tolerance_pu))
        optima: list[LinearOptimum] = []

        def solve(problem: Problem) -> Floats:
            seeds, soft = (optima[-1].chosen, optima[-1].soft) if optima else ({}, False)
            optima.append(solve_on_network(self._coordinator, problem, points, seeds, soft))
            kva = optima[-1].solution.kva
            paid_kva = kva if self._unpaid is None else np.where(self._unpaid, kva.real, kva)
            return _import_kw(_predicted(points, paid_kva), paid_kva, phase)

        if self._period.is_ac:
            problem = problem.adding_costs(QuadraticPenalty((0.0,) * 2, (REACTIVE_TRUST[0],) * 2))
        self._evenest(problem, solve)
        return optima

    def _on_own_tangents(
        self, problem: Problem, found: LinearOptimum, phase: int | None
    ) -> tuple[LinearOptimum, bool]:
        """Solve again on the tangents at the trajectories found. True if the area came to rest."""
        problem, kva, weight = problem.adding_costs(self._even), found.solution.kva, 1.0
        if self._unpaid is not None:
            effort = QuadraticPenalty((0.0,) * 2, (REACTIVE_EFFORT,) * 2)
            problem = problem.without(OrderedImports).adding_costs(Disorder(), effort)

        def area_kw(checks: Checks) -> float:
            return float(np.diff(_import_kw(checks, kva, phase), axis=0).sum())

        last_kw = area_kw(checks := self._check(kva))
        for _ in range(SEARCH_ROUNDS):
            points = {
                s: PointModel(c.model, c.limits, SEARCH_TOLERANCE_PU) for s, c in checks.items()
            }
            active, reactive = weight * np.array([ACTIVE_TRUST, REACTIVE_TRUST])
            near = problem.adding_costs(QuadraticPenalty(tuple(active), tuple(reactive), kva))
            seeds = {point: _near(check, found.chosen[point]) for point, check in checks.items()}
            found = solve_on_network(self._coordinator, near, points, seeds)
            kva = found.solution.kva
            hoped_kw, found_kw = (
                area_kw(_predicted(points, kva)),
                area_kw(checks := self._check(kva)),
            )
            if max(abs(found_kw - last_kw), hoped_kw - found_kw) <= SETTLED_SHARE * abs(found_kw):
                return found, True
            if hoped_kw - found_kw > 0.75 * abs(hoped_kw - last_kw):
                weight *= PROXIMAL_GROWTH
            last_kw = found_kw
        return found, False

    def _check(self, kva: Complexes) -> Checks:
        return Region(self._period, self._period.grids).check(kva, {})


def _predicted(points: dict[CheckPoint, PointModel], kva: Complexes) -> Checks:
    return {
        point: PowerFlowCheck(model, model.predict(point.injection(kva)[None])[0], limits)
        for point, (model, limits, _) in points.items()
    }


def _import_kw(checks: Checks, kva: Complexes, phase: int | None) -> Floats:
    import_kw = np.zeros(kva.shape[:2])
    for k, step in np.ndindex(import_kw.shape):
        import_kw[k, step] = import_of(checks[CheckPoint.on(k, 2, step)], kva[k, step], phase)
    return import_kw


def _near(check: PowerFlowCheck, chosen: set[int]) -> set[int]:
    """The imposed limits that are still near, and those now broken. Each row slows the solver."""
    model, reading, limits = check.model, check.reading, check.limits
    kept = {number for number in chosen if check.by_limit_pu[number] > -3 * SEARCH_TOLERANCE_PU}
    kva, tolerance_pu = model.point.kva, SEARCH_TOLERANCE_PU / 10
    return kept.union(
        pick_violated(model, limits, kva, reading, kept, tolerance_pu, PICKS_PER_ROUND)
    )
