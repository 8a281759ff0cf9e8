"""EPA over the horizon, on one linear model a step: equation (15)."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.extension import Extension
from cosim.control.grid_model import Look, StepGrid
from cosim.control.market import Market, economic
from cosim.control.network_rows import Site, worst_first
from cosim.control.row_generation import (
    TOLERANCE_PU,
    Chosen,
    LinearOptimum,
    SiteModel,
    priced_share,
    solve_on_network,
)
from cosim.control.task import BASE, LOWER, UPPER, Coordinator, Hold, Squares, Task
from cosim.control.weights import MISS_PENALTY, Weights
from cosim.grid.limits import Limits
from cosim.grid.watch import Reading
from cosim.messages import Prices
from cosim.scenario.schema.controller import ControllerSection
from cosim.scenario.schema.settings import Settings

TRAJECTORIES = (LOWER, BASE, UPPER)
LOOKAHEAD_TOLERANCE_PU = 2e-4  # on steps that are not promised, and will be planned again
UNMENDED_PU = 1e-3  # with `ac`: less than the error of the tangent that the plan is made on
CARRIED_WITHIN_PU = 2e-4
SAME_LOADING = 1e-4  # of a rating
COMMON_SHARE = 0.25
AGREED_PULL = 2e3  # times the reserve price, which then moves the base by 0.03% of a rating
OUTBID = 4.0


@dataclass(frozen=True, eq=False)
class Plan:
    task: Task
    optimum: LinearOptimum
    market: Market
    sites: dict[Site, SiteModel]

    @property
    def import_kw(self) -> Floats:
        """Shaped (trajectories, steps)."""
        shape = (len(self.task.trajectories), self.task.steps)
        sites = (Site.on(k, shape[0], step) for k, step in np.ndindex(shape))
        return np.reshape([self.optimum.readings[site].import_kw for site in sites], shape)


def tie_breaks(trajectories: Sequence[str], weights: Weights, stated: ControllerSection) -> Squares:
    """Small costs on reactive power, which is otherwise free, and on uneven use of storage."""
    earning = [weights.reserve + weights.energy * (label == BASE) for label in trajectories]
    return Squares(
        (stated.evenness_tie_break * weights.reserve,) * len(trajectories),
        tuple(stated.reactive_tie_break * price for price in earning),
    )


class Terms(NamedTuple):
    """What a plan must heed besides the prices and the network."""

    end_price: float | None = None
    """Per kWh that the devices hold at the horizon's end."""
    min_width_kw: Floats | None = None
    extension: Extension | None = None
    agreed_kva: Complexes | None = None
    """The base's injections, where the operator has chosen a schedule."""


def extended(task: Task, market: Market, extension: Extension | None) -> tuple[Task, Market]:
    """With the user's terms, and with penalties that the user's costs cannot outbid."""
    if extension is None:
        return task, market
    penalty = max(task.penalty, OUTBID * extension.steepest_price)
    task = replace(task, penalty=penalty, with_states=extension.uses_states)
    return task, replace(market, extension=extension)


class Planner:
    """Carries the rows that mattered from plan to plan, so that most plans need one solve."""

    def __init__(self, coordinator: Coordinator, settings: Settings, step_h: float) -> None:
        self._coordinator, self._stated, self._step_h = coordinator, settings.controller, step_h
        self._held_steps = settings.held_steps
        self._from_base = settings.market is None or settings.market.baseline == "declared"
        self.carried: list[tuple[int, int, int]] = []
        """The trajectory, step and number of each limit that was tight in the last plan."""

    def plan(self, prices: Prices, grids: Sequence[StepGrid], terms: Terms) -> Plan:
        task, market = self._problem(prices, terms)
        # `ac` holds the promised steps exactly when it refines them.
        exact_steps = self._stated.commit_steps if self._stated.method == "linear" else 0
        sites = {
            Site.on(trajectory, 3, step): SiteModel(
                grid.model,
                grid.limits,
                TOLERANCE_PU if step < exact_steps else LOOKAHEAD_TOLERANCE_PU,
            )
            for trajectory in range(3)
            for step, grid in enumerate(grids)
        }
        optimum = solve_on_network(
            self._coordinator, task, market, sites, self._seeds(task),
            unmended_pu=0.0 if exact_steps else UNMENDED_PU,
        )  # fmt: skip
        most_broken = priced_share(sites) if optimum.soft else None
        self.carried = [
            (site.mix.index(1.0), prices.step + site.step, number)
            for site, numbers in optimum.chosen.items()
            if numbers
            for number in _tight(numbers, sites[site].limits, optimum.readings[site], most_broken)
        ]
        return Plan(task, optimum, market, sites)

    def _problem(self, prices: Prices, terms: Terms) -> tuple[Task, Market]:
        steps, weights = len(prices.energy), Weights.of(prices, self._step_h)
        per_kw = np.array([prices.energy, prices.reg_up, prices.reg_down]) * self._step_h / 1e3
        squares, held_steps = [tie_breaks(TRAJECTORIES, weights, self._stated)], self._held_steps
        is_free = terms.agreed_kva is None
        if terms.agreed_kva is not None:  # the base is settled, and only the bounds are open
            pin, per_kw[0] = (0.0, AGREED_PULL * weights.reserve, 0.0), 0
            squares.append(Squares(pin, pin, np.array([terms.agreed_kva] * 3)))
        from_base = self._from_base and is_free
        task = Task(
            TRAJECTORIES,
            prices.step,
            steps,
            weights.reserve,
            weights.penalty,
            device_costs=is_free,
            squares=tuple(squares),
            end_price=terms.end_price,
            hold=Hold(held_steps, per_kw[1:] if is_free else None, from_base)
            if held_steps
            else None,
        )
        market = economic(
            steps, per_kw[0], per_kw[1], per_kw[2], terms.min_width_kw,
            MISS_PENALTY * weights.penalty / 2,
            # Where the series end sooner, only what the devices can hold limits the rest.
            min(held_steps, steps) if held_steps else None, from_base,
        )  # fmt: skip
        return extended(task, market, terms.extension)

    def replan(self, plan: Plan, looks: Mapping[Site, Look], caution: float) -> Plan:
        """The same plan, on the tangents of `looks`. `caution` prices a move away from them."""
        task, kva = plan.task, plan.optimum.solution.kva
        trust = (caution * task.unit_price,) * len(kva)
        squares = (*task.squares, Squares(trust, trust, kva))
        sites = plan.sites | {s: SiteModel(look.model, look.limits) for s, look in looks.items()}
        optimum = solve_on_network(
            self._coordinator,
            replace(task, squares=squares),
            plan.market,
            sites,
            plan.optimum.chosen,
        )
        return replace(plan, optimum=optimum, sites=sites)

    def _seeds(self, task: Task) -> Chosen:
        """Each carried row near its own step. One that many steps needed, at every step."""
        needed: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        for trajectory, step, number in self.carried:
            needed[trajectory, number].append(step - task.first_step)
        seeds: Chosen = {}
        nearby = range(-1, self._stated.commit_steps + 1)
        for (trajectory, number), steps in needed.items():
            near = {step + shift for step in steps for shift in nearby}
            for step in range(task.steps):
                if step in near or len(steps) >= COMMON_SHARE * task.steps:
                    seeds.setdefault(Site.on(trajectory, 3, step), set()).add(number)
        return seeds


def _tight(
    numbers: set[int], limits: Limits, reading: Reading, most_broken: int | None = None
) -> Iterator[int]:
    """Those with little room. Of elements in series with one rating, only the first counts.

    Of those that are broken, only the worst `most_broken` count.
    """
    excess_pu, span = limits.excess_pu(reading), limits.phasors
    if most_broken is not None:
        milder = worst_first(excess_pu, CARRIED_WITHIN_PU)[most_broken:]
        numbers = numbers.difference(milder.tolist())
    loadings: list[complex] = []
    for number in sorted(numbers):
        if excess_pu[number] <= -CARRIED_WITHIN_PU:
            continue
        if span.start <= number < span.stop:
            phasor = number - span.start
            loading = complex(reading.phasors[phasor] / limits.phasor_max[phasor])
            if any(abs(loading - other) < SAME_LOADING for other in loadings):
                continue
            loadings.append(loading)
        yield number
