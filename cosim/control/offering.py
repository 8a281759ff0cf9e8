"""From a plan to an offer: correct it in AC, and take off what would not last or is not sure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.knowledge import Knowledge
from cosim.control.margins import Margins
from cosim.control.planning import Plan, pays_reserve
from cosim.control.reactive import Box, reactive_box
from cosim.devices.part_time import presence_factors
from cosim.messages import Offer, Prices
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.optimize.problem import Problem
from cosim.optimize.promise import Promise, limits_met, promise_of
from cosim.optimize.segment import Segment
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import FeasibleFuture
from cosim.problems.lasting_reserves import held_shares
from cosim.problems.reactive_range import reactive_range
from cosim.problems.user_terms import UserTerms

LEAST_HELD_SHARE = 0.1  # a smaller part of a step would magnify the power flow's rounding


@dataclass(frozen=True, eq=False)
class Commitment:
    """One plan, from its aggregation until its last promised step."""

    prices: Prices
    plan: Plan
    user_terms: list[UserTerms]
    """Widened by what the plan could not meet."""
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
    base_is_agreed: bool


def make_offer(
    known: Knowledge,
    plan: Plan,
    prices: Prices,
    grids: Sequence[StepGrid],
    promised: int,
    base_is_agreed: bool,
) -> Commitment:
    """`grids` are those of the steps for which the bounds must hold."""
    grid_model, corrector, settings = known.grid_model, known.corrector, known.settings
    margins, step_h = Margins(known), settings.step_h
    problem = plan.problem.after(plan.optimum.solution)
    held, user_terms = (
        _verified(corrector, grid_model, problem, plan, grids),
        problem.terms(UserTerms),
    )
    promise, ends_kw = held.first(promised), np.sort(held.import_kw[[0, -1], :promised], axis=0)
    if base_is_agreed or not pays_reserve(problem):
        # A bound that nothing pushes outwards can end up inside the base, by its other losses.
        ends_kw = np.sort(promise.import_kw, axis=0)[[0, -1]]
    if settings.held_steps:
        shares = held_shares(min(settings.held_steps, len(grids)))
        ends_kw = promise.import_kw[1] + _lasting_reserves_kw(held.import_kw, shares)[:, None]
        promise.flags[0].update(*held.flags[promised:])
    grids = grids[:promised]
    margin_kw = margins.of(grids, promise, Weights.of(prices, step_h), user_terms)
    # A correction may leave a trace of excess over a cap. PD knows a trajectory by what is offered.
    caps_kw = np.transpose([grid.limits.import_range_kw for grid in promise.grids])
    promise = replace(promise, import_kw=np.clip(promise.import_kw, *caps_kw))
    ends_kw, box = np.clip(ends_kw, *caps_kw), None
    if settings.controller.reactive:
        base_kw = promise.import_kw[1]
        boxed = reactive_range(prices.during(0, promised), step_h, base_kw, ends_kw, base_is_agreed)
        box = reactive_box(corrector, grid_model, boxed, promise, ends_kw, user_terms)
        ends_kw = box.ends_kw
    if known.fleet and settings.time.tick_seconds:  # an aggregator knows no vehicle's stay
        ends_kw = _reached_at_every_tick(known, promise, box, ends_kw, base_is_agreed)
    lower_kw, upper_kw = _inside_margins(ends_kw, margin_kw, promise)
    if base_is_agreed:  # the operator has planned with it, so a margin must not move it
        base_kw = np.clip(promise.import_kw[1], *ends_kw)
        short_kw = np.maximum(lower_kw - base_kw, base_kw - upper_kw)
        lower_kw, upper_kw = np.minimum(lower_kw, base_kw), np.maximum(upper_kw, base_kw)
        for step, flags in enumerate(promise.flags):
            if not status.is_delivered(upper_kw[step] - lower_kw[step], max(short_kw[step], 0)):
                flags.add(status.NO_MARGIN)
    offer = Offer(
        prices.step, lower_kw, np.clip(promise.import_kw[1], lower_kw, upper_kw), upper_kw
    )
    if box:
        margin_kvar = np.array([margins.reactive_kvar(grids)] * 2)
        lower, upper = _inside_margins(box.ends_kvar, margin_kvar, promise)
        base = np.clip(box.base_kvar, lower, upper)
        offer = replace(offer, lower_kvar=lower, base_kvar=base, upper_kvar=upper)
    withheld_kw = (ends_kw[1] - ends_kw[0]) - (upper_kw - lower_kw)
    return Commitment(
        prices, plan, user_terms, held, promise, box, grids, offer, withheld_kw, base_is_agreed
    )


def _verified(
    corrector: Corrector,
    grid_model: GridModel,
    problem: Problem,
    plan: Plan,
    grids: Sequence[StepGrid],
) -> Promise:
    segment, steps, optimum = Segment(grid_model, grids), len(grids), plan.optimum
    kva = optimum.solution.kva[:, :steps]
    start = replace(Checked.of(segment, kva, optimum.chosen), flags=optimum.solution.flags)
    problem = problem.first(steps).requiring(FeasibleFuture.of(kva, len(kva)))
    return promise_of(
        corrector,
        problem,
        segment,
        start,
        optimum.import_kw[..., None],
        limits_met(optimum, range(steps)),
    )


def _lasting_reserves_kw(import_kw: Floats, shares: Floats) -> Floats:
    """The distances from the base to the lower and the upper import that last through the hold."""
    counted = shares >= min(LEAST_HELD_SHARE, shares[0])
    reserves_kw = np.diff(import_kw, axis=0)[:, counted] / shares[counted]
    return np.asarray(np.maximum(reserves_kw.min(axis=1), 0) * [-1, 1])


def _reached_at_every_tick(
    known: Knowledge, promise: Promise, box: Box | None, ends_kw: Floats, base_is_agreed: bool
) -> Floats:
    """A plan has only the mean power of a vehicle that comes or goes within a step.

    The base is kept if it is agreed, or if no import can be held through the step.
    """
    ends_kw = ends_kw.copy()
    for place, grid in enumerate(promise.grids):
        if (factors := presence_factors(known.scenario.fleet, grid.step)) is None:
            continue
        corners = box.kva[:, place] if box else promise.kva[[0, -1], place]
        low, high = np.split(corners[np.argsort(-corners.real.sum(axis=1))], 2)
        low_kw = max(_worst_tick_kw(known.grid_model, grid, factors * kva, -1) for kva in low)
        high_kw = min(_worst_tick_kw(known.grid_model, grid, factors * kva, 1) for kva in high)
        if base_is_agreed or max(low_kw, ends_kw[0, place]) > min(high_kw, ends_kw[1, place]):
            base_kw = promise.import_kw[1, place]
            low_kw, high_kw = min(low_kw, base_kw), max(high_kw, base_kw)
        ends_kw[:, place] = np.clip([low_kw, high_kw], *ends_kw[:, place])
    return ends_kw


def _worst_tick_kw(grid_model: GridModel, grid: StepGrid, by_tick: Complexes, way: int) -> float:
    """The import of the tick that gets least far this way."""
    kva = by_tick[(way * by_tick.real.sum(axis=1)).argmax()]
    return grid_model.evaluate(grid, kva).reading.import_kw


def _inside_margins(ends: Floats, margins: Floats, promise: Promise) -> tuple[Floats, Floats]:
    """Each bound moved inwards. Where they would cross, they meet, and the step is flagged."""
    lower, upper = ends[0] + margins[0], ends[1] - margins[1]
    for crossed in np.flatnonzero(lower > upper):
        promise.flags[crossed].add(status.NO_MARGIN)
        middle = (lower[crossed] + upper[crossed]) / 2
        lower[crossed] = upper[crossed] = np.clip(middle, *ends[:, crossed])
    return lower, upper
