"""MPA: the largest envelope over the whole period, equations (12) to (14).

The objective is the area, at a price of 1 per kW and step. Every other price here is a share of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.coupling import Coupling
from cosim.control.grid_model import Look
from cosim.control.market import Market
from cosim.control.network_rows import Site, pick_violated
from cosim.control.period_model import PeriodModel
from cosim.control.refinement import Refiner, room_between
from cosim.control.row_generation import (
    PICKS_PER_ROUND,
    TOLERANCE_PU,
    Chosen,
    LinearOptimum,
    SiteModel,
    solve_on_network,
)
from cosim.control.task import LOWER, UPPER, Coordinator, Solution, Squares, Task
from cosim.control.unpaid_reactive import UnpaidReactive
from cosim.control.weights import PENALTY_PER_PRICE
from cosim.errors import RunError
from cosim.grid.linear import along
from cosim.scenario.resolved import Scenario
from cosim.solver.conic import Compiled, Statement

TIE_BREAK = 1e-4
"""No width exceeds the span, so TIE_BREAK * width² / span costs at most this share of the area."""
ACTIVE_TRUST, REACTIVE_TRUST = (0.02, 0.02), (0.03, 0.005)
"""In AC, the price of moving far from where the tangents were taken. It is zero once they rest.

Losses are convex, so a tangent promises the lower trajectory too much and the upper too little.
"""
REACTIVE_EFFORT = 0.005  # in AC, where losses are ignored: takes back kvar that no limit needs
DISORDER_PRICE = 10.0  # of a lower bound above the upper, where no kvar can mend that
SEARCH_TOLERANCE_PU = 1e-3  # on tangents, whose own error is larger; refinement removes both
MORE_CAUTION = 4.0  # on those prices, after a move that gave under a quarter of the gain expected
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


class Aim(NamedTuple):
    """The area's price, and a price on the square of each width's distance from its target."""

    phase: int | None
    area_price: float
    square_price: float
    target_kw: Floats

    def market(self, strict_order: bool = True) -> Market:
        compiled = _shaped_area(len(self.target_kw), self.phase, self.square_price, strict_order)
        return Market(compiled, {"target_kw": self.target_kw}, {"width": self.area_price})


def import_variable(
    trajectories: int, steps: int, phase: int | None
) -> tuple[cp.Variable, list[cp.Expression]]:
    """A market's `import_kw`, and each trajectory's import: in total, or on one phase."""
    import_kw = cp.Variable((trajectories, steps) if phase is None else (trajectories, steps, 3))
    rows = [
        import_kw[k] if phase is None else import_kw[k, :, phase - 1] for k in range(trajectories)
    ]
    return import_kw, rows


@lru_cache(maxsize=16)
def _shaped_area(
    steps: int, phase: int | None, square_price: float, strict_order: bool
) -> Compiled:
    import_kw, (lower, upper) = import_variable(2, steps, phase)
    target_kw = cp.Variable(steps)
    disorder = 0.0 if strict_order else DISORDER_PRICE * cp.sum(cp.pos(lower - upper))
    return Compiled(
        Statement(
            cost=square_price * cp.sum_squares(upper - lower - target_kw) + disorder,
            constraints=[lower <= upper] if strict_order else [],
            outputs={"import_kw": import_kw},
            inputs={"target_kw": target_kw},
            priced={"width": -(upper - lower)},
        )
    )


def import_of(look: Look, kva: Complexes, phase: int | None) -> float:
    if phase is None:
        return look.reading.import_kw
    model = look.model
    change_kw = along(model.phase_import_gradients(), kva - model.point.kva)
    return float((model.phase_import_kw() + change_kw)[phase - 1])


class Maximizer:
    def __init__(
        self, scenario: Scenario, period: PeriodModel, coordinator: Coordinator, joint: bool = True
    ) -> None:
        """`joint` False drops the joint constraints, and with them the guarantee."""
        self._period, self._coordinator = period, coordinator
        self._max_rounds = scenario.settings.controller.max_rounds
        steps, fleet = scenario.timeline.steps, scenario.fleet
        ignored = scenario.settings.controller.reactive_losses == "ignored"
        self._unpaid = UnpaidReactive(coordinator, fleet) if ignored else None
        self._task = Task(
            (LOWER, UPPER), 0, steps, 1.0, PENALTY_PER_PRICE, device_costs=False, joint=joint
        )
        self._span_kw = 2 * float(sum(fleet.as_modelled(k).port_kva.sum() for k in fleet.by_kind))
        self._idle_kva: Complexes = np.zeros((2, steps, len(fleet.ports)), complex)

    def widest(self, phase: int | None = None) -> Envelope:
        found = self._on_idle_models(phase)
        # A tangent far from idle can rule out what is feasible, so only these models say so.
        soft, settled = found.soft, True
        if self._period.is_ac:
            found, settled = self._on_own_tangents(found, phase)
        solution, grids = found.solution, self._period.grids
        ordering = Aim(phase, 0.0, 0.0, np.zeros(len(grids))).market()
        promise = Refiner(self._period, self._coordinator, self._max_rounds).refine(
            replace(self._task, room_kw=room_between(solution.kva, 2)),
            grids,
            solution.kva,
            found.chosen,
            soft=soft,
            ordering=lambda _: ordering,
        )
        planned = status.of_solution(solution.comfort_relaxed, solution.converged)
        flags = [mine | theirs for mine, theirs in zip(planned, promise.flags, strict=True)]
        import_kw = self._import_kw(self._look(promise.kva), promise.kva, phase)
        # Where the width is next to nothing, the nonlinear power flow can swap the two ends.
        order = np.argsort(import_kw, axis=0, kind="stable")
        return Envelope(
            np.take_along_axis(promise.kva, order[..., None], axis=0),
            np.take_along_axis(import_kw, order, axis=0),
            flags,
            [(int(order[k, step]), step, number) for k, step, number in promise.binding],
            phase,
            settled,
        )

    def without_network(self) -> Floats:
        """The lower and upper import if the feeder had no limits and devices changed no loss."""
        idle_kw = np.array([grid.model.point.reading.import_kw for grid in self._period.grids])
        gradient = np.full_like(self._idle_kva, -1)[:, :, None]
        offset_kw = np.stack([idle_kw, idle_kw])[..., None]

        def solve(task: Task, market: Market) -> tuple[Solution, Floats]:
            coupling = Coupling(market, gradient, offset_kw, {}, 1.0)
            if (solution := self._coordinator.solve(task, coupling)) is None:
                raise RunError("the devices' own limits contradict each other. Check them.")
            return solution, idle_kw - solution.kva.real.sum(axis=-1)

        return self._evenest(self._task, None, solve)[1]

    @property
    def _searcher(self) -> Coordinator:
        return self._unpaid or self._coordinator

    def _evenest(
        self,
        task: Task,
        phase: int | None,
        solve: Callable[[Task, Market], tuple[Solution, Floats]],
    ) -> tuple[Solution, Floats]:
        """The evenest of the largest envelopes, then the least effort that gives its widths."""
        even = Aim(phase, 1.0, TIE_BREAK / self._span_kw, np.zeros(task.steps))
        lower_kw, upper_kw = solve(task, even.market())[1]
        pinned = Aim(phase, 1.0, 1 / self._span_kw, upper_kw - lower_kw)
        effort = Squares((TIE_BREAK,) * 2, (TIE_BREAK,) * 2)
        return solve(replace(task, squares=(*task.squares, effort)), pinned.market())

    def _on_idle_models(self, phase: int | None) -> LinearOptimum:
        tolerance_pu = SEARCH_TOLERANCE_PU if self._period.is_ac else TOLERANCE_PU
        sites = {
            Site.on(trajectory, 2, step): SiteModel(grid.model, grid.limits, tolerance_pu)
            for trajectory in range(2)
            for step, grid in enumerate(self._period.grids)
        }
        optima: list[LinearOptimum] = []

        def solve(task: Task, market: Market) -> tuple[Solution, Floats]:
            seeds: Chosen = optima[-1].chosen if optima else {}
            soft = bool(optima) and optima[-1].soft
            found = solve_on_network(self._searcher, task, market, sites, seeds, soft)
            optima.append(found)
            kva = self._unpaid.paid_part(found.solution.kva) if self._unpaid else found.solution.kva
            looks = {
                site: at.look(at.model.predict(site.injection(kva)[None])[0])
                for site, at in sites.items()
            }
            return found.solution, self._import_kw(looks, kva, phase)

        trust = (Squares((0.0,) * 2, (REACTIVE_TRUST[0],) * 2),) if self._period.is_ac else ()
        self._evenest(replace(self._task, squares=trust), phase, solve)
        return optima[-1]

    def _on_own_tangents(
        self, found: LinearOptimum, phase: int | None
    ) -> tuple[LinearOptimum, bool]:
        """Solve again on the tangents at the trajectories found. True if the area came to rest."""
        grids = self._period.grids
        aim = Aim(phase, 1.0, TIE_BREAK / self._span_kw, np.zeros(len(grids)))
        market = aim.market(strict_order=not self._unpaid)
        effort = (Squares((0.0,) * 2, (REACTIVE_EFFORT,) * 2),) if self._unpaid else ()

        def area_kw(looks: dict[Site, Look], kva: Complexes) -> float:
            return float(np.diff(self._import_kw(looks, kva, phase), axis=0).sum())

        kva, caution = found.solution.kva, 1.0
        looks = self._look(kva)
        last_kw = area_kw(looks, kva)
        for _ in range(SEARCH_ROUNDS):
            sites = {
                s: SiteModel(look.model, grids[s.step].limits, SEARCH_TOLERANCE_PU)
                for s, look in looks.items()
            }
            active, reactive = caution * np.array([ACTIVE_TRUST, REACTIVE_TRUST])
            trust = Squares(tuple(active), tuple(reactive), kva)
            task = replace(self._task, squares=(trust, *effort))
            seeds = {s: _near(sites[s], looks[s], found.chosen[s]) for s in sites}
            found = solve_on_network(self._searcher, task, market, sites, seeds)
            kva = found.solution.kva
            hoped_kw = area_kw({s: sites[s].look(found.readings[s]) for s in sites}, kva)
            looks = self._look(kva)
            found_kw = area_kw(looks, kva)
            if max(abs(found_kw - last_kw), hoped_kw - found_kw) <= SETTLED_SHARE * abs(found_kw):
                return found, True
            if hoped_kw - found_kw > 0.75 * abs(hoped_kw - last_kw):
                caution *= MORE_CAUTION
            last_kw = found_kw
        return found, False

    def _look(self, kva: Complexes) -> dict[Site, Look]:
        return {
            Site.on(trajectory, 2, step): self._period.look(grid, kva[trajectory, step])
            for step, grid in enumerate(self._period.grids)
            for trajectory in range(2)
        }

    def _import_kw(self, looks: dict[Site, Look], kva: Complexes, phase: int | None) -> Floats:
        import_kw = np.zeros(kva.shape[:2])
        for k, step in np.ndindex(import_kw.shape):
            import_kw[k, step] = import_of(looks[Site.on(k, 2, step)], kva[k, step], phase)
        return import_kw


def _near(site: SiteModel, look: Look, chosen: set[int]) -> set[int]:
    """The imposed limits that are still near, and those now broken. Each row slows the solver."""
    excess_pu = site.limits.excess_pu(look.reading)
    kept = {number for number in chosen if excess_pu[number] > -3 * SEARCH_TOLERANCE_PU}
    kva, tolerance_pu = look.model.point.kva, SEARCH_TOLERANCE_PU / 10
    return kept | set(
        pick_violated(
            site.model, site.limits, kva, look.reading, kept, tolerance_pu, PICKS_PER_ROUND
        )
    )
