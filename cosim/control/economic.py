"""The plain economic MPC: one trajectory, no interval and no command."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.disaggregation import Dispatch
from cosim.control.knowledge import Knowledge
from cosim.control.planning import Plan, Planner
from cosim.messages import Prices
from cosim.optimize.correction import Checked
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.promise import limits_met, promise_of
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import LinearOptimum
from cosim.optimize.terms import Horizon
from cosim.problems.device_terms import DeviceCosts, FeasibleFuture
from cosim.problems.import_terms import EnergyCost
from cosim.problems.schedule import own_schedule, schedule
from cosim.problems.user_terms import UserTerms


@dataclass(frozen=True, eq=False)
class Course:
    """A plan of one trajectory, which is followed until the next."""

    plan: Plan
    costed: LinearOptimum | None = None
    """The last solve with the plan's costs, if corrections came after it."""

    @property
    def import_kw(self) -> Floats:
        return np.asarray(self.plan.import_kw[0])

    @property
    def first_step(self) -> int:
        return self.plan.problem.horizon.first_step

    @property
    def kva(self) -> Complexes:
        return np.asarray(self.plan.optimum.solution.kva[0])


def economic_course(known: Knowledge, planner: Planner, prices: Prices) -> Course:
    """No promise rests on its first step, so that one is planned as it is measured."""
    grids = known.grids(len(prices.energy), first_as_measured=True)
    problem = own_schedule(prices, known.settings, known.end_value(prices))
    problem = replace(problem, horizon=replace(problem.horizon, measured=True), recurs=True)
    promised = known.scenario.promised_from(prices.step)
    plan = planner.plan(known.extended(problem.promising(promised), prices), grids)
    plan = planner.on_own_tangents(plan, grids[:promised])
    return Course(plan)


def follow(known: Knowledge, course: Course) -> Dispatch:
    """The course's dispatch for the step last observed, moved as little as the limits ask."""
    assert known.measured
    step, (planned, optimum, _) = known.measured.step, course.plan
    offset, region = step - course.first_step, Region(known.grid_model, known.grids(1, True))
    kva, price = course.kva[None, [offset]], planned.terms(EnergyCost)[0].price[[offset]]
    user_terms = planned.after(optimum.solution).terms(UserTerms)
    problem = schedule(Horizon(step, 1, measured=True), price, planned.unit_price, planned.penalty)
    problem = problem.adding_costs(DeviceCosts()).requiring(
        FeasibleFuture.of(kva, 1), *(terms.on_mixes(np.ones(1), 1, offset) for terms in user_terms)
    )
    seeds = {CheckPoint.on(0, 1, 0): optimum.chosen[CheckPoint.on(0, 1, offset)]}
    start = Checked.of(region, kva, seeds)
    wanted: Floats | None = optimum.import_kw[:, [offset], None]
    if offset and known.forecasts.may_err:  # sunshine that was not foreseen is not spilled
        start, wanted = known.corrector.solve(problem.near(kva, 0.25), region, start), None
    elif offset and not (known.fleet and known.fleet.follows(step, kva[0, 0])):
        start, wanted = known.corrector.solve(problem.nearest_to(kva), region, start), None
    met = limits_met(optimum, range(offset, offset + 1)).get(CheckPoint.on(0, 1, offset), set())
    done = promise_of(known.corrector, problem, region, start, wanted, dict.fromkeys(seeds, met))
    grid, kva = region.grids[0], done.kva[0]
    flags = done.flags[0] | optimum.solution.flags[offset]
    check, binding = done.checks[CheckPoint.on(0, 1, 0)], [n for *_, n in done.binding]
    linear = grid.model.predict(kva)[0]
    return Dispatch(kva[0], check.reading, linear, flags, binding, check.model, done)
