"""PD, equation (18): the cheapest dispatch that delivers and leaves a feasible future."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import GridModel, Look, StepGrid
from cosim.control.market import tracking
from cosim.control.network_rows import Site
from cosim.control.planning import tie_breaks
from cosim.control.refinement import SOFT_ROUNDS, Promise, projection, room_between
from cosim.control.row_generation import Chosen, SiteModel, solve_on_network
from cosim.control.segment import VERIFIED_PU
from cosim.control.task import BASE, Coordinator, Squares, Task
from cosim.control.weights import MISS_PENALTY, Weights
from cosim.grid.watch import Reading
from cosim.messages import Prices
from cosim.scenario.schema.controller import ControllerSection
from cosim.status import delivery_tolerance_kw

AIM = 0.2  # of the delivery tolerance, which leaves the rest to the plant's own power flow
EXACT_KW = 1e-3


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
class Trial:
    """One candidate for the present step's dispatch, and what is asked of it."""

    kva: Complexes
    look: Look
    target_kw: float
    aim_kw: float
    flags: set[str]
    objective: float

    @cached_property
    def faults(self) -> tuple[float, float]:
        """The excess over a limit, then the miss; each is zero within its tolerance."""
        miss_kw = abs(self.look.reading.import_kw - self.target_kw)
        return max(self.look.excess_pu - VERIFIED_PU, 0), max(miss_kw - self.aim_kw, 0)


@dataclass(frozen=True, eq=False)
class Order:
    """The promised steps that remain, with what the operator asked of each."""

    prices: Prices
    command_kw: Floats
    width_kw: float
    promise: Promise
    offset: int
    """How many of the promise's steps are over."""
    surprised: bool
    """Whether the present step may differ from its forecast."""
    end_price: float | None
    """Per kWh that the devices hold afterwards."""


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
        trials = list(self._trials(order, grids, AIM * tolerance_kw))
        best = min(reversed(trials), key=lambda trial: trial.faults)
        if any(best.faults) and not order.surprised:
            best = self._best_on_paths(order, grids[0], trials, best)
        flags = set(best.flags)
        if best.faults[0]:
            flags.add(status.NETWORK_RELAXED)
        if abs(best.look.reading.import_kw - order.command_kw[0]) > tolerance_kw:
            flags.add(status.UNDELIVERED)
        linear = grids[0].model.predict(best.kva[None])[0]
        return Dispatch(best.kva, best.look.reading, linear, flags, trials[0].objective)

    def _trials(self, order: Order, grids: Sequence[StepGrid], aim_kw: float) -> Iterator[Trial]:
        """The optimum on models taken at the plan, then the least changes that mend its faults."""
        kva, target_kw = _planned_mix(order), order.command_kw
        task, per_kw = self._task(order, kva), order.prices.energy * self._step_h / 1e3
        miss_price, rho = MISS_PENALTY * task.penalty, self._stated.tracking_penalty
        market = tracking(target_kw, per_kw, miss_price)
        if rho:
            market = tracking(target_kw, per_kw, 0.0, rho * self._step_h / 1e6)
        looks, chosen, soft, soft_rounds = self._look(grids, kva), _seeds(order), False, 0
        for attempt in range(self._stated.max_rounds + 1):
            sites = {s: SiteModel(look.model, look.limits) for s, look in looks.items()}
            found = solve_on_network(self._coordinator, task, market, sites, chosen, soft)
            solution, chosen, soft = found.solution, found.chosen, found.soft
            soft_rounds += found.gave_way
            looks = self._look(grids, solution.kva)
            expected_kw = np.array([found.readings[site].import_kw for site in sites])
            if rho and not attempt:  # the user has priced the miss, and it stands
                target_kw = expected_kw
            flags = status.of_solution(solution.comfort_relaxed, solution.converged)[0]
            trial = Trial(
                solution.kva[0, 0], looks[Site.on(0, 1, 0)], target_kw[0], aim_kw,
                flags, solution.objective,
            )  # fmt: skip
            yield trial
            excess_pu, miss_kw = trial.faults
            as_expected = abs(expected_kw[0] - trial.look.reading.import_kw) < aim_kw
            done = not excess_pu and (not miss_kw or (attempt and as_expected))
            if done or soft_rounds > SOFT_ROUNDS or not solution.converged:
                return
            task = projection(task, solution.kva)
            if order.surprised:
                task = replace(task, squares=(*task.squares, self._hold(order, solution.kva)))
            market = tracking(target_kw, 0.0, miss_price)

    def _task(self, order: Order, kva: Complexes) -> Task:
        weights = Weights.of(order.prices, self._step_h)
        squares = [tie_breaks((BASE,), weights, self._stated)]
        if order.surprised:
            squares.append(self._hold(order, kva))
        return Task(
            (BASE,),
            order.prices.step,
            len(order.command_kw),
            weights.reserve + weights.energy,
            weights.penalty,
            squares=tuple(squares),
            room_kw=room_between(order.promise.kva, 1)[:, :, order.offset :],
            measured=True,
            end_price=order.end_price,
            import_tolerance_kw=AIM * delivery_tolerance_kw(order.width_kw),
        )

    def _hold(self, order: Order, kva: Complexes) -> Squares:
        return reactive_hold(Weights.of(order.prices, self._step_h), kva)

    def _look(self, grids: Sequence[StepGrid], kva: Complexes) -> dict[Site, Look]:
        return {
            Site.on(0, 1, step): self._grid_model.look(grid, kva[0, step])
            for step, grid in enumerate(grids)
        }

    def _best_on_paths(
        self, order: Order, grid: StepGrid, trials: Sequence[Trial], best: Trial
    ) -> Trial:
        """Proposition 1's dispatch, which the promise has verified, or else one like it.

        When a live regulator moves, the import jumps, and the segment skips some commands. A path
        through another dispatch has its jumps elsewhere.
        """
        lower, *_, upper = planned = order.promise.kva[:, order.offset]
        paths = [np.array([lower, upper])]
        if self._grid_model.is_live:
            paths += [planned, *(np.array([lower, trial.kva, upper]) for trial in trials[::-1])]
        for path in paths:
            best = min(best, self._on_path(path, grid, best), key=lambda trial: trial.faults)
            if not any(best.faults):
                break
        return best

    def _on_path(self, path: Complexes, grid: StepGrid, failed: Trial) -> Trial:
        """The dispatch that delivers, on the straight lines through those of `path`."""

        def kva_at(place: float) -> Complexes:
            shares = [np.interp(place, range(len(path)), unit) for unit in np.eye(len(path))]
            return np.asarray(shares @ path)

        def miss_kw(place: float) -> float:
            return self._grid_model.look(grid, kva_at(place)).reading.import_kw - failed.target_kw

        misses_kw = np.array([miss_kw(place) for place in range(len(path))])
        place = float(np.abs(misses_kw).argmin())
        crossed = np.flatnonzero(misses_kw[:-1] * misses_kw[1:] < 0)
        if len(crossed) and np.abs(misses_kw).min() > EXACT_KW:
            place = brentq(miss_kw, crossed[0], crossed[0] + 1, xtol=1e-7)
        kva, flags = kva_at(place), failed.flags - {status.COMFORT_RELAXED}
        return replace(failed, kva=kva, look=self._grid_model.look(grid, kva), flags=flags)


def _planned_mix(order: Order) -> Complexes:
    """For each command, the mix of the two planned trajectories nearest to it."""
    promise, mixes = order.promise, []
    for step, command_kw in enumerate(order.command_kw, order.offset):
        import_kw = np.maximum.accumulate(promise.import_kw[:, step])
        shares = [np.interp(command_kw, import_kw, unit) for unit in np.eye(len(import_kw))]
        mixes.append(np.array(shares) @ promise.kva[:, step])
    return np.array(mixes)[None]


def _seeds(order: Order) -> Chosen:
    seeds: Chosen = {}
    for _, step, number in order.promise.binding:
        if step >= order.offset:
            seeds.setdefault(Site.on(0, 1, step - order.offset), set()).add(number)
    return seeds
