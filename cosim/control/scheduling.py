"""The feeder's side of the exchange of schedules: the import it would choose at trial prices."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.planning import LOOKAHEAD_TOLERANCE_PU
from cosim.messages import Prices, Schedules
from cosim.optimize.central import Central
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import BASE, Problem, per_kw
from cosim.optimize.row_generation import Chosen, PointModel, on_trajectories, solve_on_network
from cosim.optimize.terms import Horizon, QuadraticPenalty
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import DeviceCosts, EndValue, tie_breaks
from cosim.problems.import_terms import EnergyCost
from cosim.problems.schedule import schedule
from cosim.scenario.schema.settings import Settings

REMAINDER_PULL = 100.0  # times a typical price


def own_schedule(prices: Prices, settings: Settings, end_price_per_kwh: float | None) -> Problem:
    """The schedule that is cheapest for the feeder, with all of its costs."""
    weights, horizon = Weights.of(prices, settings.step_h), Horizon(prices.step, len(prices.energy))
    # The costs of one exchange must be on one scale, and no trial price may outbid comfort.
    penalty = max(weights.penalty, settings.operator.lost_load_cost_per_mwh * settings.step_h / 1e3)
    price = per_kw(prices.energy, settings.step_h)
    return schedule(horizon, price, weights.reserve + weights.energy, penalty).adding_costs(
        DeviceCosts(),
        EndValue(end_price_per_kwh),
        tie_breaks((BASE,), weights, settings.controller),
    )


class Answers:
    """The schedules of one step's exchange. Their problem is convex, so any mix is feasible."""

    def __init__(
        self,
        central: Central,
        grid_model: GridModel,
        settings: Settings,
        problem: Problem,
        grids: Sequence[StepGrid],
        remainder_kva: Complexes,
    ) -> None:
        """`remainder_kva` is what is left of the last agreement, shaped (steps, ports)."""
        self._central, self._step_h, self._remainder_kva = central, settings.step_h, remainder_kva
        self._problem = problem.without(EnergyCost)
        self._points = on_trajectories(grids, 1, repeat(LOOKAHEAD_TOLERANCE_PU))
        # The next agreement is likely to be near the last.
        for step, kva in enumerate(remainder_kva[: settings.controller.commit_steps]):
            model, _, limits, *_ = grid_model.evaluate(grids[step], kva)
            self._points[CheckPoint.on(0, 1, step)] = PointModel(
                model, limits, LOOKAHEAD_TOLERANCE_PU
            )
        self._chosen: Chosen = {}
        self._kva: list[Complexes] = []

    def answer(self, energy_price: Floats) -> Schedules:
        """The best schedule at these prices per MWh; the first time, the last agreement's too."""
        price = per_kw(energy_price, self._step_h)
        answers = [self._solve(price)]
        if len(self._kva) == 1 and len(remainder_kva := self._remainder_kva):
            centre_kva = self._kva[0].copy()
            centre_kva[: len(remainder_kva)] = remainder_kva[: len(centre_kva)]
            pull = (REMAINDER_PULL * self._problem.unit_price,)
            answers.append(self._solve(price, QuadraticPenalty(pull, pull, centre_kva[None])))
        import_kw, cost = zip(*answers, strict=True)
        return Schedules(np.array(import_kw), np.array(cost))

    def mixed_kva(self, weights: Floats) -> Complexes:
        return np.asarray(np.tensordot(weights, self._kva, 1))

    def _solve(self, price: Floats, *pulls: QuadraticPenalty) -> tuple[Floats, float]:
        """A schedule's import, and what it costs the devices."""
        problem = self._problem.adding_costs(EnergyCost(price), *pulls)
        found = solve_on_network(self._central, problem, self._points, self._chosen)
        kva, self._chosen, import_kw = found.solution.kva, found.chosen, found.import_kw[0]
        self._kva.append(kva[0])
        pulled = sum(self._central.fleet.cost_of(pull, kva) for pull in pulls)
        return import_kw, float(found.solution.objective - price @ import_kw - pulled)
