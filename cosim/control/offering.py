"""From a plan to an offer: check it in AC, and take off what would not last or is not sure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim import status
from cosim.arrays import Floats
from cosim.control.grid_model import GridModel, StepGrid
from cosim.control.margins import Margins
from cosim.control.market import held_shares
from cosim.control.network_rows import Site
from cosim.control.planning import Plan, Planner, Terms
from cosim.control.reactive import Box, Boxer
from cosim.control.refinement import Promise, Refiner, room_between
from cosim.control.segment import VERIFIED_PU
from cosim.control.task import Coordinator
from cosim.control.weights import Weights
from cosim.messages import Offer, Prices
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario

HEADROOM_ROUNDS = 3
FIRST_CAUTION, MORE_CAUTION = 0.05, 3.0
AS_PLANNED_KW = 5e-3
NEAR_CAP_PU = 0.01  # of the feeder's load: mending another limit changes the losses by less
LEAST_HELD_SHARE = 0.1  # a smaller part of a step would magnify the power flow's rounding


@dataclass(frozen=True, eq=False)
class Commitment:
    """One plan, from its aggregation until its last promised step."""

    prices: Prices
    terms: Terms
    plan: Plan
    held: Promise
    """Of every step for which the bounds hold."""
    promise: Promise
    """Of the promised steps, which are the first of those."""
    box: Box | None
    grids: Sequence[StepGrid]
    """Of the promised steps, as forecast."""
    offer: Offer
    withheld_kw: Floats
    """The width given up against forecast errors."""


class Offerer:
    def __init__(
        self,
        scenario: Scenario,
        grid_model: GridModel,
        coordinator: Coordinator,
        forecasts: Forecasts,
    ) -> None:
        self._settings, self._step_h = scenario.settings, scenario.timeline.step_h
        self._grid_model, stated = grid_model, scenario.settings.controller
        self.planner = Planner(coordinator, scenario.settings, self._step_h)
        self._refiner = Refiner(grid_model, coordinator, stated.max_rounds)
        self._margins = Margins(grid_model, self._refiner, forecasts)
        self._boxer = Boxer(grid_model, coordinator, stated.max_rounds, self._step_h)

    def commit(
        self, prices: Prices, grids: Sequence[StepGrid], promised: int, terms: Terms
    ) -> Commitment:
        terms = terms._replace(min_width_kw=self._margins.min_width_kw(grids, promised))
        shares = held_shares(min(self._settings.held_steps or promised, len(grids)))
        plan = self._replanned(self.planner.plan(prices, grids, terms), grids[: len(shares)])
        held = self._verify(plan, grids[: len(shares)])
        grids, promise = grids[:promised], held.first(promised)
        margin_kw = self._margins.of(prices.step, grids, promise, Weights.of(prices, self._step_h))
        ends_kw = np.sort(promise.import_kw[[0, -1]], axis=0)
        if plan.task.hold:
            ends_kw = promise.import_kw[1] + _lasting_reserves_kw(held.import_kw, shares)[:, None]
            promise.flags[0].update(*held.flags[promised:])
        # Refinement may leave a trace of excess over the range of import.
        least_kw, most_kw = np.transpose([grid.limits.import_range_kw for grid in promise.grids])
        ends_kw, box = np.clip(ends_kw, least_kw, most_kw), None
        if self._settings.controller.reactive:
            is_agreed = terms.agreed_kva is not None
            box = self._boxer.box(promise, ends_kw, prices.during(0, promised), is_agreed)
            ends_kw = box.ends_kw
        lower_kw, upper_kw = _inside_margins(ends_kw, margin_kw, promise)
        offer = Offer(
            prices.step, lower_kw, np.clip(promise.import_kw[1], lower_kw, upper_kw), upper_kw
        )
        if box:
            margin_kvar = np.array([self._margins.reactive_kvar(grids)] * 2)
            lower, upper = _inside_margins(box.ends_kvar, margin_kvar, promise)
            base = np.clip(box.base_kvar, lower, upper)
            offer = replace(offer, lower_kvar=lower, base_kvar=base, upper_kvar=upper)
        withheld_kw = (ends_kw[1] - ends_kw[0]) - (upper_kw - lower_kw)
        return Commitment(prices, terms, plan, held, promise, box, grids, offer, withheld_kw)

    def _replanned(self, plan: Plan, grids: Sequence[StepGrid]) -> Plan:
        """Plan again on the tangents at the plan, where refinement alone would not do.

        Refinement only moves inwards, and knows nothing of the user's constraints. So it would miss
        the headroom that a live regulator gives, and could break a constraint of an extension.
        Nor can it mend the import of an interval without width, whose active power it must keep.
        """
        grid_model, is_extended = self._grid_model, plan.market.extension is not None
        rounds = HEADROOM_ROUNDS * grid_model.is_live
        is_capped = np.isfinite([grid.limits.import_range_kw for grid in grids]).any()
        if (is_extended or is_capped) and grid_model.is_ac:
            rounds = self._settings.controller.max_rounds
        seen = {Site.on(k, 3, n): grid.settings for k in range(3) for n, grid in enumerate(grids)}
        for attempt in range(rounds):
            kva, planned = plan.optimum.solution.kva, plan.optimum.readings
            looks = {site: grid_model.look(grids[site.step], site.injection(kva)) for site in seen}
            settled = all(look.settings == seen[site] for site, look in looks.items())
            for site, look in looks.items():
                if is_extended:
                    miss_kw = abs(look.reading.import_kw - planned[site].import_kw)
                    settled &= miss_kw <= AS_PLANNED_KW
                if is_extended or look.limits.excess_pu(look.reading)[-2:].max() > -NEAR_CAP_PU:
                    settled &= look.excess_pu <= VERIFIED_PU or plan.optimum.gave_way
            if settled:
                break
            seen = {site: look.settings for site, look in looks.items()}
            plan = self.planner.replan(plan, looks, FIRST_CAUTION * MORE_CAUTION**attempt)
        return plan

    def _verify(self, plan: Plan, grids: Sequence[StepGrid]) -> Promise:
        solution = plan.optimum.solution
        kva = solution.kva[:, : len(grids)]
        task = replace(
            plan.task, steps=len(grids), room_kw=room_between(kva, 3), hold=None, with_states=False
        )
        promise = self._refiner.refine(task, grids, kva, plan.optimum.chosen)
        planned = status.of_solution(solution.comfort_relaxed, solution.converged)
        for step, flags in enumerate(promise.flags):
            flags |= planned[step]
            if solution.extension_relaxed is not None and solution.extension_relaxed[step]:
                flags.add(status.EXTENSION_RELAXED)
        return promise


def _lasting_reserves_kw(import_kw: Floats, shares: Floats) -> Floats:
    """The distances from the base to the lower and the upper import that last through the hold."""
    counted = shares >= min(LEAST_HELD_SHARE, shares[0])
    reserves_kw = np.diff(import_kw, axis=0)[:, counted] / shares[counted]
    return np.asarray(np.maximum(reserves_kw.min(axis=1), 0) * [-1, 1])


def _inside_margins(ends: Floats, margins: Floats, promise: Promise) -> tuple[Floats, Floats]:
    """Each bound moved inwards. Where they would cross, they meet, and the step is flagged."""
    lower, upper = ends[0] + margins[0], ends[1] - margins[1]
    for crossed in np.flatnonzero(lower > upper):
        promise.flags[crossed].add(status.NO_MARGIN)
        middle = (lower[crossed] + upper[crossed]) / 2
        lower[crossed] = upper[crossed] = np.clip(middle, *ends[:, crossed])
    return lower, upper
