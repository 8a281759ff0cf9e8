"""The feeder's side of the exchange of schedules: the import it would choose at trial prices."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.knowledge import Knowledge
from cosim.control.margins import Margins
from cosim.control.planning import LOOKAHEAD_TOLERANCE_PU
from cosim.messages import Prices, Schedules, Trial
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import BASE, Problem, per_kw
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import Chosen, LinearOptimum, PointModel, solve_on_network
from cosim.optimize.terms import QuadraticPenalty
from cosim.optimize.weights import MISS_PENALTY
from cosim.problems.epa import epa
from cosim.problems.forecast_margins import ForecastMargin
from cosim.problems.held_reserve import reserve_income, with_held_reserve
from cosim.problems.import_terms import EnergyCost, ReserveIncome
from cosim.problems.lossy_storage import with_discharge_losses
from cosim.problems.schedule import own_schedule

REMAINDER_PULL = 100.0  # times a typical price


def answers_for(
    known: Knowledge, margins: Margins, prices: Prices, trial: Trial, remainder_kva: Complexes
) -> "Answers":
    """Where forecasts may be wrong, a schedule has outer trajectories that hold its margins."""
    grids, end_value = known.grids(len(prices.energy)), known.end_value(prices, trial.end_price)
    promised = min(known.scenario.promised_from(prices.step), len(grids))
    problem = own_schedule(prices, known.settings, end_value)
    if trial.reserve is not None:
        problem = with_held_reserve(problem, known.settings)
        problem = margins.around_base(problem, grids[:promised], MISS_PENALTY * problem.penalty / 2)
    elif margins.are_kept:
        outer = epa(prices, known.settings, end_value).without(ReserveIncome)
        outer = replace(outer, unit_price=problem.unit_price, penalty=problem.penalty, recurs=False)
        problem = margins.around_base(outer, grids[:promised], MISS_PENALTY * outer.penalty / 2)
    answers = Answers(known, Region(known.grid_model, grids), remainder_kva, promised)
    answers.begin(known.extended(problem.promising(promised), prices), trial)
    return answers


class Answers:
    """The schedules of one exchange. They solve one convex problem, so any mix is feasible."""

    _problem: Problem
    _first: LinearOptimum | None

    def __init__(
        self, known: Knowledge, region: Region, remainder_kva: Complexes, exact_steps: int
    ) -> None:
        """`remainder_kva` is what is left of the last agreement, which the next will be near."""
        self._known, self._remainder_kva, grids = known, remainder_kva, region.grids
        self._models = [PointModel(g.model, g.limits, LOOKAHEAD_TOLERANCE_PU) for g in grids]
        for step, kva in enumerate(remainder_kva[: min(exact_steps, len(grids))]):
            check = region.grid_model.evaluate(grids[step], kva)
            self._models[step] = PointModel(check.model, check.limits, LOOKAHEAD_TOLERANCE_PU)
        self._losses = known.losses(grids, [one.model for one in self._models], remainder_kva)
        self._chosen: Chosen = {}
        self._kva: list[Complexes] = []

    def begin(self, problem: Problem, trial: Trial) -> None:
        """The first trial settles the slopes of lossy storage, which all answers must share."""
        assert self._known.fleet
        solve = self.solver_at(trial)
        self._problem, self._first = with_discharge_losses(self._known.fleet, problem, solve)

    def solver_at(self, trial: Trial) -> Callable[[Problem], LinearOptimum]:
        step_h, losses = self._known.settings.step_h, self._losses
        price = per_kw(trial.energy, step_h)

        def solve(problem: Problem) -> LinearOptimum:
            count = len(problem.trajectories)
            points = {
                CheckPoint.on(k, count, step): model
                for k in range(count)
                for step, model in enumerate(self._models)
            }
            problem = problem.without(EnergyCost).adding_costs(
                EnergyCost(price), *(losses.terms(problem, price) if losses else ())
            )
            if trial.reserve is not None:
                problem = problem.adding_costs(reserve_income(problem, trial.reserve, step_h))
            coordinator = self._known.corrector.coordinator
            found = solve_on_network(coordinator, problem, points, self._chosen)
            self._chosen = found.chosen
            return found

        return solve

    def answer(self, trial: Trial) -> Schedules:
        """The best schedule at a trial's prices; the first time, the last agreement's too."""
        problem, solve, is_first = self._problem, self.solver_at(trial), self._first is not None
        found, self._first = self._first or solve(problem), None
        answers = [self._kept(trial, found)]
        if is_first and len(remainder_kva := self._remainder_kva):
            centre_kva = self._kva[0].copy()
            centre_kva[: len(remainder_kva)] = remainder_kva[: len(centre_kva)]
            price = tuple(
                REMAINDER_PULL * problem.unit_price * (k == BASE) for k in problem.trajectories
            )
            pull = QuadraticPenalty(price, price, centre_kva[None])
            answers.append(self._kept(trial, solve(problem.adding_costs(pull)), pull))
        import_kw, cost, device_kw, reserve_kw = map(np.array, zip(*answers, strict=True))
        return Schedules(import_kw, cost, device_kw, None if trial.reserve is None else reserve_kw)

    def mixed_kva(self, weights: Floats) -> Complexes:
        return np.asarray(np.tensordot(weights, self._kva, 1))

    def _kept(
        self, trial: Trial, found: LinearOptimum, *pulls: QuadraticPenalty
    ) -> tuple[Floats, float, Floats, Floats]:
        """A schedule's import, what it costs the devices, what they inject, and its reserve."""
        assert self._known.fleet
        price, base = (
            per_kw(trial.energy, self._known.settings.step_h),
            self._problem.trajectories.index(BASE),
        )
        kva, import_kw = found.solution.kva[base], found.import_kw[base]
        self._kva.append(kva)
        cost = found.solution.objective - price @ import_kw
        cost -= sum(self._known.fleet.cost_of(pull, found.solution.kva) for pull in pulls)
        if losses := self._losses:
            import_kw, cost = import_kw + losses.extra_kw(kva), cost - losses.cost(price, kva)
        reserve_kw: Floats = np.zeros((len(kva), 2))
        if trial.reserve is not None:
            income = reserve_income(self._problem, trial.reserve, self._known.settings.step_h)
            up_kw, down_kw = room_kw = np.diff(found.import_kw, axis=0)
            cost += income.up_price @ up_kw + income.down_price @ down_kw
            for margin in self._problem.terms(ForecastMargin):  # each offer will lose as much
                room_kw = room_kw - margin.wanted_kw[:, :1]
            reserve_kw = room_kw.T.clip(0)
        return import_kw, float(cost), kva.real.sum(axis=1), reserve_kw
