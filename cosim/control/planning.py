"""EPA over the horizon, on one linear model a step: equation (15)."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Floats
from cosim.control.grid_model import Look, StepGrid
from cosim.control.market import Market, economic
from cosim.control.network_rows import Site
from cosim.control.row_generation import (
    TOLERANCE_PU,
    Chosen,
    LinearOptimum,
    SiteModel,
    solve_on_network,
)
from cosim.control.task import BASE, LOWER, UPPER, Coordinator, Hold, Squares, Task
from cosim.control.weights import MISS_PENALTY, Weights
from cosim.messages import Prices
from cosim.scenario.schema.controller import ControllerSection
from cosim.scenario.schema.settings import Settings

TRAJECTORIES = (LOWER, BASE, UPPER)
LOOKAHEAD_TOLERANCE_PU = 2e-4  # on steps that are not promised, and will be planned again
UNMENDED_PU = 1e-3  # with `ac`: less than the error of the tangent that the plan is made on
CARRIED_WITHIN_PU = 2e-4
COMMON_SHARE = 0.25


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


class Planner:
    """Carries the rows that mattered from plan to plan, so that most plans need one solve."""

    def __init__(self, coordinator: Coordinator, settings: Settings, step_h: float) -> None:
        self._coordinator, self._stated, self._step_h = coordinator, settings.controller, step_h
        self._held_steps = settings.held_steps
        self._from_base = settings.market is None or settings.market.baseline == "declared"
        self.carried: list[tuple[int, int, int]] = []
        """The trajectory, step and number of each limit that was tight in the last plan."""

    def plan(
        self,
        prices: Prices,
        grids: Sequence[StepGrid],
        min_width_kw: Floats | None = None,
        end_price: float | None = None,
    ) -> Plan:
        """`end_price` is per kWh that the devices hold at the horizon's end."""
        steps, weights = len(grids), Weights.of(prices, self._step_h)
        energy, up, down = (
            np.array([prices.energy, prices.reg_up, prices.reg_down]) * self._step_h / 1e3
        )
        hold = (
            None if self._held_steps is None else Hold(self._held_steps, up, down, self._from_base)
        )
        task = Task(
            TRAJECTORIES,
            prices.step,
            steps,
            weights.reserve,
            weights.penalty,
            squares=(tie_breaks(TRAJECTORIES, weights, self._stated),),
            end_price=end_price,
            hold=hold,
        )
        market = economic(
            steps, energy, up, down, min_width_kw, MISS_PENALTY * weights.penalty / 2,
            # Where the series end sooner, only what the devices can hold limits the rest.
            min(hold.steps, steps) if hold else None, self._from_base,
        )  # fmt: skip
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
        self.carried = [
            (site.mix.index(1.0), prices.step + site.step, number)
            for site, numbers in optimum.chosen.items()
            if numbers
            for excess_pu in [sites[site].limits.excess_pu(optimum.readings[site])]
            for number in sorted(numbers)
            if excess_pu[number] > -CARRIED_WITHIN_PU
        ]
        return Plan(task, optimum, market, sites)

    def replan(self, plan: Plan, looks: Mapping[Site, Look], caution: float) -> Plan:
        """The same plan, on the tangents of `looks`. `caution` prices a move away from them."""
        task, kva = plan.task, plan.optimum.solution.kva
        trust = (caution * task.unit_price,) * len(kva)
        squares = (task.squares[0], Squares(trust, trust, kva))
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
