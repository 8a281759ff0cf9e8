"""PD, equation (18): the cheapest dispatch that delivers and leaves a feasible future."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import GridModel, Look, StepGrid
from cosim.control.market import tracking
from cosim.control.mixing import Candidate, imports_of, on_patch, on_path
from cosim.control.network_rows import Site
from cosim.control.planning import tie_breaks
from cosim.control.reactive import Box, corner_shares
from cosim.control.refinement import SOFT_ROUNDS, Promise, projection, room_between
from cosim.control.row_generation import Chosen, SiteModel, solve_on_network
from cosim.control.task import BASE, Coordinator, Squares, Task
from cosim.control.weights import MISS_PENALTY, Weights
from cosim.grid.watch import Reading
from cosim.messages import Prices
from cosim.scenario.schema.controller import ControllerSection
from cosim.status import delivery_tolerance_kw

AIM = 0.2  # of the delivery tolerance, which leaves the rest to the plant's own power flow


def reactive_hold(weights: Weights, kva: Complexes) -> Squares:
    """Keeps reactive power near the plan's when active power falls short.

    Without it, a command out of reach is chased with megavars, for the sake of their losses.
    """
    price = MISS_PENALTY * weights.penalty / 2
    return Squares((0.0,) * len(kva), (price,) * len(kva), kva)


@dataclass(frozen=True, eq=False)
class Dispatch:
    kva: Complexes
    predicted: Reading
    """By the controller's method: in AC, or by the paper's linear model."""
    linear: Reading
    """By the step's linear model with every device at zero, which the plan was made on."""
    flags: set[str]
    objective: float


@dataclass(frozen=True, eq=False)
class Order:
    """The promised steps that remain, with what the operator asked of each."""

    prices: Prices
    command: Floats
    """kW for each step, or a row of kW and kvar for each step."""
    width_kw: float
    promise: Promise
    box: Box | None
    offset: int
    """How many of the promise's steps are over."""
    surprised: bool
    """Whether the present step may differ from its forecast."""
    sun_as_forecast: bool
    """Whether the devices can still do all that was planned."""
    end_price: float | None
    """Per kWh that the devices hold afterwards."""
    path: list[int] | None
    """The trajectories among which PD must mix, if the plan knows of more than the costs."""


class Disaggregator:
    def __init__(
        self,
        grid_model: GridModel,
        coordinator: Coordinator,
        stated: ControllerSection,
        step_h: float,
    ) -> None:
        self._grid_model, self._coordinator = grid_model, coordinator
        self._stated, self._step_h = stated, step_h

    def dispatch(self, order: Order, grids: Sequence[StepGrid]) -> Dispatch:
        """The set-points of the first of `grids`."""
        tolerance_kw = delivery_tolerance_kw(order.width_kw)
        tried: list[Candidate] = []
        for candidate in self._candidates(order, grids, AIM * tolerance_kw):
            tried.append(candidate)
            if not any(candidate.faults):
                break
        best = min(reversed(tried), key=lambda candidate: candidate.faults)
        flags = set(best.flags)
        if best.faults[0]:
            flags.add(status.NETWORK_RELAXED)
        if replace(best, target=order.command[0]).miss_kw > tolerance_kw:
            flags.add(status.UNDELIVERED)
        linear = grids[0].model.predict(best.kva[None])[0]
        return Dispatch(best.kva, best.look.reading, linear, flags, tried[0].objective)

    def _candidates(
        self, order: Order, grids: Sequence[StepGrid], aim_kw: float
    ) -> Iterator[Candidate]:
        """Dispatches in the order in which they are preferred. The first without a fault counts."""
        grid_model, grid, planned = self._grid_model, grids[0], order.promise.kva[:, order.offset]
        may_mix, active_only = order.sun_as_forecast, order.command.ndim == 1
        if order.path and may_mix and active_only:
            asked = Candidate(
                planned[1], grid_model.look(grid, planned[1]), order.command[0], aim_kw, set()
            )
            yield on_path(grid_model, grid, planned[order.path], asked)
        optima = []
        for optimum in self._optima(order, grids, aim_kw):
            optima.append(optimum)
            yield optimum
        asked = replace(optimum, flags=optimum.flags - {status.COMFORT_RELAXED})
        if may_mix and active_only:
            yield on_path(grid_model, grid, planned[[0, -1]], asked)
            # When a live regulator moves, the import jumps, and the segment skips some commands.
            # A path through another dispatch has its jumps elsewhere.
            for kva in (
                (planned[1], *(one.kva for one in optima[::-1])) if grid_model.is_live else ()
            ):
                yield on_path(grid_model, grid, np.array([planned[0], kva, planned[-1]]), asked)
        elif may_mix and order.box:
            yield on_patch(grid_model, grid, order.box.kva[:, order.offset], asked)

    def _optima(
        self, order: Order, grids: Sequence[StepGrid], aim_kw: float
    ) -> Iterator[Candidate]:
        """The optimum on models taken at the plan, then the least changes that mend its faults."""
        kva, target = _planned_mix(order), order.command
        task, per_kw = self._task(order, kva), order.prices.energy * self._step_h / 1e3
        miss_price, rho = MISS_PENALTY * task.penalty, self._stated.tracking_penalty
        market = tracking(target, per_kw, miss_price)
        if rho:
            market = tracking(target, per_kw, 0.0, rho * self._step_h / 1e6)
        if order.path:
            task = self._projection(order, task, kva)
        looks, chosen, soft, soft_rounds = self._look(grids, kva), _seeds(order), False, 0
        for attempt in range(self._stated.max_rounds + 1):
            sites = {s: SiteModel(look.model, look.limits) for s, look in looks.items()}
            found = solve_on_network(self._coordinator, task, market, sites, chosen, soft)
            solution, chosen, soft = found.solution, found.chosen, found.soft
            soft_rounds += found.gave_way
            looks = self._look(grids, solution.kva)
            expected = np.array([imports_of(found.readings[site], target[0]) for site in sites])
            if rho and not attempt:  # the user has priced the miss, and it stands
                target = expected
            flags = status.of_solution(solution.comfort_relaxed, solution.converged)[0]
            look = looks[Site.on(0, 1, 0)]
            optimum = Candidate(
                solution.kva[0, 0], look, target[0], aim_kw, flags, solution.objective
            )
            yield optimum
            as_expected = replace(optimum, target=expected[0]).miss_kw < aim_kw
            out_of_reach = not optimum.faults[0] and attempt and as_expected
            if out_of_reach or soft_rounds > SOFT_ROUNDS or not solution.converged:
                return
            task, market = (
                self._projection(order, task, solution.kva),
                tracking(target, 0.0, miss_price),
            )

    def _task(self, order: Order, kva: Complexes) -> Task:
        weights = Weights.of(order.prices, self._step_h)
        return Task(
            (BASE,),
            order.prices.step,
            len(order.command),
            weights.reserve + weights.energy,
            weights.penalty,
            squares=(tie_breaks((BASE,), weights, self._stated), *self._hold(order, kva)),
            room_kw=room_between(order.promise.kva, 1)[:, :, order.offset :],
            measured=True,
            end_price=order.end_price,
            import_tolerance_kw=AIM * delivery_tolerance_kw(order.width_kw),
        )

    def _projection(self, order: Order, task: Task, kva: Complexes) -> Task:
        task = projection(task, kva)
        return replace(task, squares=(*task.squares, *self._hold(order, kva)))

    def _hold(self, order: Order, kva: Complexes) -> list[Squares]:
        if not order.surprised or order.command.ndim > 1:
            return []
        return [reactive_hold(Weights.of(order.prices, self._step_h), kva)]

    def _look(self, grids: Sequence[StepGrid], kva: Complexes) -> dict[Site, Look]:
        return {
            Site.on(0, 1, step): self._grid_model.look(grid, kva[0, step])
            for step, grid in enumerate(grids)
        }


def _planned_mix(order: Order) -> Complexes:
    """For each command, the mix of the planned dispatches that is nearest to it."""
    promise, box, mixes = order.promise, order.box, []
    path = order.path or list(range(len(promise.kva)))
    for step, command in enumerate(order.command, order.offset):
        if box and np.ndim(command) and not order.path:
            ends = (box.ends_kw[:, step], box.ends_kvar[:, step])
            place = (
                np.interp(value, span, (0, 1)) for value, span in zip(command, ends, strict=True)
            )
            mixes.append(np.array(corner_shares(*place)) @ box.kva[:, step])
            continue
        import_kw = np.maximum.accumulate(promise.import_kw[path, step])
        shares = [np.interp(np.ravel(command)[0], import_kw, unit) for unit in np.eye(len(path))]
        mixes.append(np.array(shares) @ promise.kva[path, step])
    return np.array(mixes)[None]


def _seeds(order: Order) -> Chosen:
    """The limits that any promised dispatch came near: a row costs less than another solve."""
    seeds: Chosen = {}
    for site, numbers in order.promise.chosen.items():
        if site.step >= order.offset:
            seeds.setdefault(Site.on(0, 1, site.step - order.offset), set()).update(numbers)
    return seeds
