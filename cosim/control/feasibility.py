"""The paper's feasibility problem: can any dispatch deliver this trajectory of imports?"""

from functools import lru_cache

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.envelope import import_of, import_variable
from cosim.control.market import Market
from cosim.control.network_rows import Site
from cosim.control.period_model import PeriodModel
from cosim.control.row_generation import SiteModel, solve_on_network
from cosim.control.task import BASE, Coordinator, Squares, Task
from cosim.control.weights import MISS_PENALTY, PENALTY_PER_PRICE
from cosim.grid.limits import ALLOWANCE_PU
from cosim.solver.conic import Compiled, Statement

NEARNESS_PRICE = 0.01  # any objective will do; this one keeps the tangents of `ac` valid


def nearest_feasible(
    period: PeriodModel,
    coordinator: Coordinator,
    command_kw: Floats,
    phase: int | None,
    start_kva: Complexes,
) -> tuple[Complexes, Floats, Floats]:
    """The dispatch nearest to the commands, with its import and its worst network excess.

    The problem always has a solution: a miss, or else an excess, shows that it was infeasible.
    """
    sites = {
        Site.on(0, 1, step): SiteModel(period.look(grid, kva).model, grid.limits, ALLOWANCE_PU / 2)
        for step, (grid, kva) in enumerate(zip(period.grids, start_kva, strict=True))
    }
    near = Squares((NEARNESS_PRICE,), (NEARNESS_PRICE,), start_kva[None])
    task = Task((BASE,), 0, len(sites), 1.0, PENALTY_PER_PRICE, device_costs=False, squares=(near,))
    prices = {"miss": MISS_PENALTY * task.penalty}
    market = Market(_following(len(sites), phase), {"command_kw": command_kw}, prices)
    found = solve_on_network(coordinator, task, market, sites, {})
    kva, import_kw, excess_pu = found.solution.kva[0], [], []
    for site, at_site in sites.items():
        reading = found.readings[site]
        import_kw.append(import_of(at_site.look(reading), kva[site.step], phase))
        excess_pu.append(at_site.limits.excess_pu(reading).max())
    return kva, np.array(import_kw), np.array(excess_pu)


@lru_cache(maxsize=8)
def _following(steps: int, phase: int | None) -> Compiled:
    import_kw, (followed_kw,) = import_variable(1, steps, phase)
    command_kw, miss_kw = cp.Variable(steps), cp.Variable(steps)
    return Compiled(
        Statement(
            cost=0.0,
            constraints=[cp.abs(followed_kw - command_kw) <= miss_kw],
            outputs={"import_kw": import_kw},
            inputs={"command_kw": command_kw},
            priced={"miss": miss_kw},
        )
    )
