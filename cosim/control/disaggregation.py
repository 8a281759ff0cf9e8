"""From a command to set-points: PD, corrected in AC, or else a mix of the promised trajectories."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.mixing import Candidate, imports_of, on_patch, on_path
from cosim.control.offering import Commitment
from cosim.control.reactive import corner_shares
from cosim.grid.watch import Reading
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import Chosen
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import FeasibleFuture, reactive_as_planned
from cosim.problems.import_terms import Tracking
from cosim.problems.pd import pd
from cosim.scenario.schema.settings import Settings

AIM = 0.2  # of the delivery tolerance, which leaves the rest to the plant's own power flow


@dataclass(frozen=True, eq=False)
class Dispatch:
    kva: Complexes
    predicted: Reading
    """By the controller's method: in AC, or by the paper's linear model."""
    linear: Reading
    """By the step's linear model with every device at zero, which the plan was made on."""
    flags: set[str]


@dataclass(frozen=True, eq=False)
class Order:
    """The promised steps that remain, with what the operator asked of each."""

    made: Commitment
    offset: int
    """How many of the promise's steps are over."""
    command: Floats
    """A row for each step: kW, and perhaps kvar."""
    forecast_may_differ: bool
    """Whether the present step may differ from its forecast."""
    sun_as_forecast: bool
    """Whether the devices can still do all that was planned."""
    end_price_per_kwh: float | None
    path: list[int] | None
    """The trajectories among which PD must mix, if the plan knows of more than the costs."""

    @property
    def width_kw(self) -> float:
        return float((self.made.offer.upper_kw - self.made.offer.lower_kw)[self.offset])

    @property
    def aim_kw(self) -> float:
        return AIM * status.delivery_tolerance_kw(self.width_kw)


@dataclass(frozen=True, eq=False)
class Disaggregator:
    grid_model: GridModel
    corrector: Corrector
    settings: Settings

    def dispatch(self, order: Order, grids: Sequence[StepGrid]) -> Dispatch:
        """The set-points of the first of `grids`."""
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
        return Dispatch(
            best.kva, best.check.reading, grids[0].model.predict(best.kva[None])[0], flags
        )

    def _candidates(self, order: Order, grids: Sequence[StepGrid]) -> Iterator[Candidate]:
        """Dispatches in the order in which they are preferred. The first without a fault counts."""
        grid_model, grid, made = self.grid_model, grids[0], order.made
        planned, target = made.promise.kva[:, order.offset], order.command[0]
        may_mix, active_only = order.sun_as_forecast, len(target) == 1
        if order.path and may_mix and active_only:
            base = grid_model.evaluate(grid, planned[1])
            asked = Candidate(planned[1], base, target, order.aim_kw, set())
            yield (
                asked
                if not any(asked.faults)
                else on_path(grid_model, grid, planned[order.path], asked)
            )
        optima = []
        for optimum in self._optima(order, grids):
            optima.append(optimum)
            yield optimum
        asked = replace(optimum, flags=optimum.flags & {status.UNCONVERGED})
        if may_mix and active_only:
            yield on_path(grid_model, grid, planned[[0, -1]], asked)
            # When a live regulator moves, the import jumps, and the segment skips some commands.
            # A path through another dispatch has its jumps elsewhere.
            others = (planned[1], *(one.kva for one in optima[::-1])) if grid_model.is_live else ()
            for kva in others:
                yield on_path(grid_model, grid, np.array([planned[0], kva, planned[-1]]), asked)
        elif may_mix and made.box:
            yield on_patch(grid_model, grid, made.box.kva[:, order.offset], asked)

    def _optima(self, order: Order, grids: Sequence[StepGrid]) -> Iterator[Candidate]:
        """The optimum on the tangents at the plan, and then its corrections."""
        (shares, kva), region = _planned_mix(order), Region(self.grid_model, grids)
        problem, target = self._problem(order, shares, kva), order.command
        opening = problem.nearest_to(kva) if order.path else problem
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
            yield Candidate(last.kva[0, 0], check, target[0], order.aim_kw, last.flags[0])

    def _problem(self, order: Order, shares: Floats, kva: Complexes) -> Problem:
        made, offset, steps = order.made, order.offset, len(order.command)
        prices = made.prices.during(offset, offset + steps)
        problem = pd(order.command, prices, self.settings, order.aim_kw, order.end_price_per_kwh)
        if order.forecast_may_differ and order.command.shape[1] == 1:
            weights = Weights.of(prices, self.settings.step_h)
            problem = problem.requiring(reactive_as_planned(weights, kva))
        return problem.requiring(
            FeasibleFuture.of(made.promise.kva, 1, offset),
            *(terms.on_mixes(shares[None], steps, offset) for terms in made.user_terms),
        )


def _planned_mix(order: Order) -> tuple[Floats, Complexes]:
    """For each command, the shares of the planned trajectories, and the dispatch nearest to it."""
    promise, box, path = order.made.promise, order.made.box, order.path or [0, 1, 2]
    shares, mixes = np.zeros((len(order.command), 3)), []
    for row, (step, command) in zip(shares, enumerate(order.command, order.offset), strict=True):
        import_kw = np.maximum.accumulate(promise.import_kw[path, step])
        row[path] = [np.interp(command[0], import_kw, unit) for unit in np.eye(len(path))]
        for trajectory in (0, 2, 1):  # a command that is one of them must keep its constraints
            if abs(promise.import_kw[trajectory, step] - command[0]) <= order.aim_kw:
                row[:] = np.eye(3)[trajectory] if trajectory in path else row
        mixes.append(row @ promise.kva[:, step])
        if box and len(command) > 1 and not order.path:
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
