"""Single dispatches within the network's limits: what schedules and P-Q regions are made of."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import Look, StepGrid
from cosim.control.market import Market
from cosim.control.network_rows import Site
from cosim.control.period_model import PeriodModel
from cosim.control.refinement import projection
from cosim.control.row_generation import Chosen, SiteModel, solve_on_network
from cosim.control.segment import VERIFIED_PU
from cosim.control.task import BASE, Coordinator, Squares, Task
from cosim.control.weights import PENALTY_PER_PRICE
from cosim.grid.limits import ALLOWANCE_PU
from cosim.grid.linear import LinearModel
from cosim.solver.conic import Compiled, Statement

EFFORT_PRICE = 1e-4
"""On the square of each power, beside prices of up to 1: what earns nothing is left at zero."""
_TWIN = (1 - 1e-12,)  # a site has one model, so a second model of the same dispatch needs a twin


class Dispatch(NamedTuple):
    """Each part has an entry a step."""

    kva: Complexes
    looks: list[Look]
    flags: list[set[str]]
    pressed: list[set[int]]
    """The numbers of the limits that the solver ran into."""

    @property
    def excess_pu(self) -> Floats:
        return np.array([look.excess_pu for look in self.looks])


class Dispatcher:
    """Over consecutive steps. It starts from `resting`, the dispatch with the least power."""

    def __init__(
        self,
        period: PeriodModel,
        coordinator: Coordinator,
        grids: Sequence[StepGrid],
        max_rounds: int,
        for_mixing: bool = False,
    ) -> None:
        """`for_mixing` keeps every dispatch within the limits on the linear models at rest too.

        A voltage bulges upwards between two dispatches, but stays below its tangent.
        """
        self._period, self._coordinator, self._max_rounds = period, coordinator, max_rounds
        self.grids, first = list(grids), grids[0].step
        self._task = Task((BASE,), first, len(grids), 1.0, PENALTY_PER_PRICE, device_costs=False)
        self._sites = [Site.on(0, 1, step) for step in range(len(grids))]
        self._rows: Chosen = {}
        """Every limit met so far is imposed from the start, so most problems need one solve."""
        zero = np.zeros((len(grids), len(period.feeder.no_injection)), complex)
        self._slopes = [look.model for look in self.of(zero).looks]
        self._on_slopes_too = False
        resting = self.mended(self.nearest(zero))
        self._slopes, self._on_slopes_too = [look.model for look in resting.looks], for_mixing
        for step in np.flatnonzero(resting.excess_pu > VERIFIED_PU).tolist():
            grid, look = grids[step], resting.looks[step]
            excess_pu = grid.limits.excess_pu(look.reading)
            self.grids[step] = grid.giving_way(np.maximum(excess_pu + ALLOWANCE_PU, 0))
            resting.flags[step].add(status.NETWORK_RELAXED)
        self.resting = resting._replace(looks=self.of(resting.kva).looks)

    def of(self, kva: Complexes) -> Dispatch:
        """What these injections do to the network."""
        looks = [self._period.look(grid, row) for grid, row in zip(self.grids, kva, strict=True)]
        return Dispatch(kva, looks, [set() for _ in looks], [set() for _ in looks])

    def cheapest(self, prices: Floats | Complexes, around: Dispatch | None = None) -> Dispatch:
        """On the linear models at `around`, or at rest. Complex prices are of kW + j kvar."""
        effort = Squares((EFFORT_PRICE,), (EFFORT_PRICE,))
        models = [look.model for look in around.looks] if around else self._slopes
        return self._solve(replace(self._task, squares=(effort,)), _market(prices), models)

    def mended(self, dispatch: Dispatch) -> Dispatch:
        """Moved as little as possible until the limits hold, or until the rounds run out."""
        for _ in range(self._max_rounds if self._period.is_ac else 0):
            if not (broken := dispatch.excess_pu > VERIFIED_PU).any():
                break
            models = [
                look.model if own else slopes.through(look.model.point)
                for look, slopes, own in zip(dispatch.looks, self._slopes, broken, strict=True)
            ]
            moved = self.nearest(dispatch.kva, models)
            pressed = [a | b for a, b in zip(dispatch.pressed, moved.pressed, strict=True)]
            stuck = np.abs(moved.kva - dispatch.kva).max() < 1e-3
            dispatch = moved._replace(pressed=pressed)
            if stuck:
                break
        return dispatch

    def nearest(self, kva: Complexes, models: Sequence[LinearModel] = ()) -> Dispatch:
        """Within the limits on these linear models, or on those at rest."""
        task, market = projection(self._task, kva[None]), _market(np.zeros(len(kva)))
        return self._solve(task, market, models or self._slopes)

    def _solve(self, task: Task, market: Market, models: Sequence[LinearModel]) -> Dispatch:
        sites = {s: SiteModel(models[s.step], self.grids[s.step].limits) for s in self._sites}
        twins = {
            Site(step, _TWIN): SiteModel(slopes, self.grids[step].limits)
            for step, slopes in enumerate(self._slopes)
            if self._on_slopes_too and models[step] is not slopes
        }
        found = solve_on_network(self._coordinator, task, market, sites | twins, self._rows)
        self._rows |= found.chosen
        solution, pressed = found.solution, []
        for site, at_site in sites.items():
            excess_pu = at_site.limits.excess_pu(found.readings[site])
            pressed.append({n for n in found.chosen[site] if excess_pu[n] > -VERIFIED_PU})
        flags = status.of_solution(solution.comfort_relaxed, solution.converged)
        return self.of(solution.kva[0])._replace(flags=flags, pressed=pressed)


def _market(prices: Floats | Complexes) -> Market:
    compiled = _priced_import(len(prices), np.iscomplexobj(prices))
    return Market(compiled, {}, {"kw": prices.real, "kvar": prices.imag})


@lru_cache(maxsize=8)
def _priced_import(steps: int, with_kvar: bool) -> Compiled:
    imports = cp.Variable((1, steps, 2) if with_kvar else (1, steps))
    priced = {"kw": imports[0, :, 0], "kvar": imports[0, :, 1]} if with_kvar else {"kw": imports[0]}
    return Compiled(Statement(0.0, [], {"import_kw": imports}, priced=priced))
