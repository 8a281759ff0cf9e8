"""From a command to set-points: PD, corrected in AC, or else a mix of the promised trajectories."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.knowledge import Knowledge
from cosim.control.mixing import Candidate, imports_of, on_patch, on_path
from cosim.control.offering import Commitment
from cosim.control.planning import pays_reserve
from cosim.control.reactive import corner_shares
from cosim.grid.blame import MODEL, power_flows_of
from cosim.grid.linear import LinearModel
from cosim.grid.watch import Reading
from cosim.optimize.correction import Checked
from cosim.optimize.grid_model import StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.promise import Promise
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import Chosen
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import FeasibleFuture, reactive_as_planned
from cosim.problems.import_terms import Tracking
from cosim.problems.lasting_reserves import OrderedWhileHeld
from cosim.problems.lossy_storage import DischargeLosses, admitting
from cosim.problems.pd import pd

AIM = 0.2  # of the delivery tolerance, which leaves the rest to the plant's own power flow


@dataclass(frozen=True, eq=False)
class Dispatch:
    kva: Complexes
    predicted: Reading
    """By the controller's method: in AC, or by the paper's linear model."""
    linear: Reading
    """By the step's linear model with every device at zero, which the plan was made on."""
    flags: set[str]
    binding: Sequence[int] = ()
    """The limits that it meets, where no promise lists them."""
    model: LinearModel | None = None
    """The best linear model there."""
    promise: Promise | None = None
    """Of a controller that makes no offers: how its plan was corrected."""
    tangent: LinearModel | None = None
    """The one on which PD found it, which is factored already."""


@dataclass(frozen=True, eq=False)
class Order:
    """What the operator has asked of an offer."""

    made: Commitment
    offset: int
    """How many of the promised steps are over."""
    whole_command: Floats
    """A row for each promised step: kW, and perhaps kvar."""

    @property
    def command(self) -> Floats:
        """Of the steps that remain."""
        return self.whole_command[self.offset :]

    @property
    def keeps_to_plan(self) -> bool:
        """PD knows no agreed schedule and no cost of the user's, so it stays near such a plan."""
        return self.made.base_is_agreed or self.made.plan.heeds_user

    @property
    def path(self) -> list[int]:
        """The trajectories to mix. A base outside the bounds' devices is safe for one step only."""
        made = self.made
        is_ordered = made.base_is_agreed or made.plan.problem.terms(OrderedWhileHeld)
        is_safe = len(made.grids) == 1 or is_ordered or self.is_base or not self.keeps_to_plan
        return [0, 1, 2] if is_safe else [0, 2]

    @property
    def is_base(self) -> bool:
        miss_kw = self.whole_command[:, 0] - self.made.promise.import_kw[1]
        return bool(np.abs(miss_kw).max() <= self.aim_kw)

    @property
    def width_kw(self) -> float:
        return float((self.made.offer.upper_kw - self.made.offer.lower_kw)[self.offset])

    @property
    def aim_kw(self) -> float:
        return AIM * status.delivery_tolerance_kw(self.width_kw)


class Disaggregator:
    def __init__(self, known: Knowledge) -> None:
        self._known, self.grid_model, self.settings = known, known.grid_model, known.settings
        self.corrector = known.corrector

    def dispatch(self, order: Order) -> Dispatch:
        """The set-points of the step last observed."""
        grids = self._remaining(order)
        tried: list[Candidate] = []
        for candidate in self._candidates(order, grids):
            tried.append(candidate)
            if not any(candidate.faults):
                break
        best = min(reversed(tried), key=lambda candidate: candidate.faults)
        flags = set(best.flags)
        if best.faults[0]:
            flags.add(status.NETWORK_RELAXED)
        if not status.is_delivered(order.width_kw, replace(best, target=order.command[0]).miss_kw):
            flags.add(status.UNDELIVERED)
        linear = grids[0].model.predict(best.kva[None])[0]
        return Dispatch(
            best.kva,
            best.check.reading,
            linear,
            flags,
            model=best.check.model,
            tangent=best.tangent,
        )

    def _candidates(self, order: Order, grids: Sequence[StepGrid]) -> Iterator[Candidate]:
        """Dispatches in the order in which they are preferred. The first without a fault counts."""
        grid_model, grid, made = self.grid_model, grids[0], order.made
        planned, target = made.promise.kva[:, order.offset], order.command[0]
        may_mix = not self._known.forecasts.may_err
        active_only, path = len(target) == 1, planned[order.path]
        if (may_mix and order.keeps_to_plan) or self._follows_base(order):
            base = Candidate(
                planned[1], grid_model.evaluate(grid, planned[1]), target, order.aim_kw, set()
            )
            if 1 in order.path and not any(base.faults):
                yield base
            if active_only and not order.is_base:  # a bound with the base's import may be far off
                yield on_path(grid_model, grid, path, base)
        optima = []
        for optimum in self._optima(order, grids):
            optima.append(optimum)
            yield optimum
        asked = replace(optimum, flags=optimum.flags & {status.UNCONVERGED})
        if may_mix and active_only:
            yield on_path(grid_model, grid, planned[[0, -1]], asked)
            # When a live regulator moves, the import jumps, and the segment skips some commands.
            # A path through another dispatch has its jumps elsewhere.
            others = [planned[1]] if grid_model.is_live or 1 in order.path else []
            others += [one.kva for one in optima[::-1] if grid_model.is_live]
            for kva in others:
                yield on_path(grid_model, grid, np.array([planned[0], kva, planned[-1]]), asked)
        elif may_mix and made.box:
            yield on_patch(grid_model, grid, made.box.kva[:, order.offset], asked)

    def _follows_base(self, order: Order) -> bool:
        """The plan chose its base with the later steps in view, which PD would not have.

        While reserve is paid, the base is only a baseline, and PD is the paper's.
        """
        may_leave = self._known.forecasts.may_err or self.settings.controller.tracking_penalty
        return order.is_base and not may_leave and not pays_reserve(order.made.plan.problem)

    def _optima(self, order: Order, grids: Sequence[StepGrid]) -> Iterator[Candidate]:
        """The optimum on the tangents at the plan, and then its corrections."""
        (shares, kva), region = _planned_mix(order), Region(self.grid_model, grids)
        problem, target = self._problem(order, shares, kva), order.command
        opening = problem
        is_exact = not self._known.forecasts.may_err
        if (
            order.made.plan.heeds_user
            or (order.keeps_to_plan and is_exact)
            or self._follows_base(order)
        ):
            opening = problem.nearest_to(kva)
        elif order.keeps_to_plan:  # with its costs, so that sunshine beyond the forecast is used
            opening = problem.near(kva, 1.0)
        first = self.corrector.solve(opening, region, Checked.of(region, kva, _seeds(order)))
        if first.found and self.settings.controller.tracking_penalty:
            # The user has priced the miss, and it stands.
            readings = (
                first.found.readings[CheckPoint.on(0, 1, step)] for step in range(len(grids))
            )
            target = np.array([imports_of(reading, target[0]) for reading in readings])
            problem = problem.without(Tracking).requiring(Tracking(target))
        for last in self.corrector.rounds(problem, region, first, target[None]):
            check = last.checks[CheckPoint.on(0, 1, 0)]
            tangent = last.found.models[CheckPoint.on(0, 1, 0)].model if last.found else None
            yield Candidate(last.kva[0, 0], check, target[0], order.aim_kw, last.flags[0], tangent)

    def _problem(self, order: Order, shares: Floats, kva: Complexes) -> Problem:
        made, offset, steps = order.made, order.offset, len(order.command)
        prices = made.prices.during(offset, offset + steps)
        end_value = replace(self._known.end_value(made.prices), ends_run=False)
        problem = pd(order.command, prices, self.settings, order.aim_kw, end_value)
        if steps > 1 and self._known.fleet and made.plan.problem.terms(DischargeLosses):
            problem = admitting(self._known.fleet, problem, kva)
        assert self._known.measured
        differs = self._known.measured.loading != made.grids[offset].model.point.loading
        if (differs or self._known.forecasts.may_err) and order.command.shape[1] == 1:
            weights = Weights.of(prices, self.settings.step_h)
            problem = problem.requiring(reactive_as_planned(weights, kva))
        future = FeasibleFuture.of(made.promise.kva, 1, offset)
        if self._follows_base(order):  # every step keeps near the base, which has a future too
            future = FeasibleFuture(made.promise.kva.real[None, :, offset:])
        return problem.requiring(
            future,
            *(terms.on_mixes(shares[None], steps, offset) for terms in made.user_terms),
        )

    def _remaining(self, order: Order) -> list[StepGrid]:
        """The promised steps that remain, the present one as measured."""
        grids, measured = list(order.made.grids[order.offset :]), self._known.measured
        assert measured
        loadings = [measured.loading, *(grid.model.point.loading for grid in grids[1:])]
        planned = grids[0].settings, grids[0].model.point.loading
        if order.offset or planned != (measured.settings, measured.loading):
            with power_flows_of(MODEL, self._known.scenario.name, measured.step):
                grids = self.grid_model.steps(measured.step, loadings)
        for ahead, promised in enumerate(order.made.promise.grids[order.offset :]):
            if promised.given_way_pu is not None:
                grids[ahead] = grids[ahead].giving_way(promised.given_way_pu)
        return grids


def _planned_mix(order: Order) -> tuple[Floats, Complexes]:
    """For each command, the shares of the planned trajectories, and the dispatch nearest to it."""
    promise, box, path = order.made.promise, order.made.box, order.path
    shares, mixes = np.zeros((len(order.command), 3)), []
    for row, (step, command) in zip(shares, enumerate(order.command, order.offset), strict=True):
        import_kw = np.maximum.accumulate(promise.import_kw[path, step])
        row[path] = [np.interp(command[0], import_kw, unit) for unit in np.eye(len(path))]
        for trajectory in (0, 2, 1):  # a command that is one of them must keep its constraints
            if abs(promise.import_kw[trajectory, step] - command[0]) <= order.aim_kw:
                row[:] = np.eye(3)[trajectory] if trajectory in path else row
        mixes.append(row @ promise.kva[:, step])
        if box and len(command) > 1 and not order.keeps_to_plan:
            ends = (box.ends_kw[:, step], box.ends_kvar[:, step])
            place = (np.interp(at, span, (0, 1)) for at, span in zip(command, ends, strict=True))
            mixes[-1] = np.array(corner_shares(*place)) @ box.kva[:, step]
    return shares, np.array(mixes)[None]


def _seeds(order: Order) -> Chosen:
    """The limits that any promised dispatch came near: a row costs less than another solve."""
    seeds: Chosen = {}
    for point, numbers in order.made.promise.chosen.items():
        if point.step >= order.offset:
            seeds.setdefault(CheckPoint.on(0, 1, point.step - order.offset), set()).update(numbers)
    return seeds
