"""`method = "optimum"`: one plan over the whole run, with the true series and devices.

It is the only controller that knows the plant. Its problem is not convex, so it is a benchmark and
not a proven bound.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import repeat

import numpy as np

from cosim.arrays import Complexes
from cosim.control.economic import Course
from cosim.control.knowledge import Knowledge, prices_of_the_run
from cosim.control.planning import LOOKAHEAD_TOLERANCE_PU, Plan
from cosim.control.scheduling import Answers
from cosim.errors import CosimWarning
from cosim.messages import Trial
from cosim.optimize.correction import Checked
from cosim.optimize.period import PeriodModel
from cosim.optimize.problem import Problem
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import Chosen, LinearOptimum, on_trajectories, solve_on_network
from cosim.optimize.terms import QuadraticPenalty
from cosim.problems.device_terms import EndValue
from cosim.problems.held_reserve import with_held_reserve
from cosim.problems.import_terms import EnergyCost
from cosim.problems.lossy_storage import with_discharge_losses
from cosim.problems.schedule import own_schedule
from cosim.scenario.end_value import end_price_per_mwh
from cosim.scenario.resolved import Scenario

FAINT_TIE_BREAK = 1e-5  # of a typical price: what earns nothing is left at zero
SEARCH_ROUNDS = 80  # most need three, but where losses earn money the search sets off slowly
SETTLED_SHARE = 2e-6  # of a typical price on every rating: a smaller gain ends the search
FIRST_PROXIMAL_WEIGHT, PROXIMAL_GROWTH = 1e-3, 4.0


def optimal_course(scenario: Scenario) -> Course:
    """From the devices' first states, so that a resumed run finds the same course."""
    known, steps = Knowledge(scenario, None), scenario.timeline.steps
    problem, period = _problem(known, end_price_per_mwh(scenario)), PeriodModel(scenario)
    corrector, price = known.corrector, problem.terms(EnergyCost)[0].price
    region, models = Region(period, period.grids), [grid.model for grid in period.grids]
    points = on_trajectories(period.grids, 1, repeat(LOOKAHEAD_TOLERANCE_PU))
    losses = known.losses(period.grids, models, np.zeros((0, 0), complex))
    assert losses and known.fleet
    seeds: Chosen = {}

    def solve(problem: Problem) -> LinearOptimum:
        assert losses
        with_losses = problem.adding_costs(*losses.terms(problem, price))
        found = solve_on_network(corrector.coordinator, with_losses, points, seeds)
        seeds.update(found.chosen)
        return found

    problem, found = with_discharge_losses(
        known.fleet, _with_recovery(known, problem, solve), solve
    )
    last, weight, last_cost = Checked.of_optimum(region, found), FIRST_PROXIMAL_WEIGHT, np.inf
    settled = SETTLED_SHARE * problem.unit_price * steps * known.fleet.port_kva.sum()
    for _ in range(SEARCH_ROUNDS):
        before = last.kva
        losses = known.losses(
            period.grids, [check.model for check in last.checks.values()], before[0]
        )
        assert losses
        near = problem.near(before, weight)
        last = corrector.solve(near.adding_costs(*losses.terms(problem, price)), region, last)
        assert last.found
        cost = last.found.solution.objective + price @ (last.import_kw - last.found.import_kw)[0]
        cost -= losses.cost(price, last.kva[0]) + known.fleet.cost_of(
            near.terms(QuadraticPenalty)[-1], last.kva
        )
        if abs(last_cost - cost) <= settled:
            break
        weight, last_cost = weight * PROXIMAL_GROWTH ** (cost > last_cost), cost
    else:
        warnings.warn(
            f"{scenario.path.name}: the optimum was still changing after {SEARCH_ROUNDS} rounds. "
            "A better dispatch may exist, and its worths and prices are only estimates.",
            CosimWarning,
            stacklevel=2,
        )
    costed, last = last.found, corrector.corrected(problem, region, last)
    assert last.found
    return Course(Plan(problem, last.found, last.import_kw), costed)


def whole_run_answers(known: Knowledge, trial: Trial, agreed_kva: Complexes) -> Answers:
    """Under `dispatch`. The operator asks again, so that the tangents are those of its choice."""
    assert trial.end_price is not None
    problem = _problem(known, trial.end_price, holds_reserve=trial.reserve is not None)
    period = PeriodModel(known.scenario)
    answers = Answers(known, Region(period, period.grids), agreed_kva, len(period.grids))
    solve = answers.solver_at(trial)
    answers.begin(_with_recovery(known, problem, solve), trial)
    return answers


def _problem(known: Knowledge, end_price: float, holds_reserve: bool = False) -> Problem:
    """Its objective is the figure that the run reports, so the user's costs do not count."""
    prices = prices_of_the_run(known.scenario)
    problem = own_schedule(prices, known.settings, EndValue(end_price / 1e3, ends_run=True))
    if holds_reserve:
        problem = with_held_reserve(problem, known.settings)
    faint = (FAINT_TIE_BREAK * problem.unit_price,)
    problem = known.extended(problem.without(QuadraticPenalty), prices)
    return replace(
        problem.adding_costs(QuadraticPenalty(faint, faint)),
        horizon=replace(problem.horizon, firm_steps=len(prices.energy)),
        subject_to=tuple(term.without_costs() for term in problem.subject_to),
    )


def _with_recovery(
    known: Knowledge, problem: Problem, solve: Callable[[Problem], LinearOptimum]
) -> Problem:
    """Batteries that start outside their limits return when a relaxed plan's do, or never."""
    assert known.fleet
    if "charge_kw" not in known.fleet.inputs(replace(problem.horizon, steps=1)).get("storage", ()):
        return problem
    relaxed = solve(replace(problem, horizon=replace(problem.horizon, firm_steps=1))).solution
    ports_kw = relaxed.kva.real[0, :, known.fleet.slices["storage"]]
    storage_kw = known.fleet.kinds["storage"].totals(ports_kw)
    recovering = replace(problem, horizon=replace(problem.horizon, storage_kw=storage_kw))
    return min((recovering, problem), key=lambda one: solve(one).solution.objective)
