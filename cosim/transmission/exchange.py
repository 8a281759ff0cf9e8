"""The operator's side of the exchange of schedules: Dantzig-Wolfe decomposition.

The operator sends each feeder trial prices, and gets back the import that the feeder would choose
and what that costs its devices. It dispatches the cheapest mix of all the answers so far, and that
dispatch's prices are the next trial.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Agreement, PassiveForecast, Schedules, Trial
from cosim.scenario.end_value import end_price_per_mwh
from cosim.scenario.system import System
from cosim.transmission.answers import FeederAnswers
from cosim.transmission.balancing import Balancing
from cosim.transmission.expectations import OperatorPlan, ahead
from cosim.transmission.schedules import DispatchResult

Ask = Callable[[Mapping[str, Trial]], Mapping[str, Schedules]]
NEGLIGIBLE_SHARE = 1e-6  # of the value of the feeders' import, which is the solvers' rounding
WHOLE_RUN_TOLERANCE, WHOLE_RUN_ROUNDS = 5e-5, 10  # the latter multiplies `max_rounds`


@dataclass(frozen=True, eq=False)
class ExchangeResult:
    agreements: dict[str, Agreement]
    rounds: int
    gap: float
    """The most that other answers to this exchange could save, in money."""
    exhausted: bool
    is_confirmed: bool = False
    """Whether the feeders, asked again at the same step, stood by the last agreement."""


class Exchange:
    def __init__(
        self, system: System, balancing: Balancing, memory: Mapping[str, Any] | None
    ) -> None:
        self._system, self._balancing, self._grid = system, balancing, balancing.grid
        self.memory: dict[str, Any] = dict(memory or {})
        """The last step's prices and imports, from which the next exchange starts."""
        stated = self._grid.stated
        self._gap_tolerance, self._max_rounds = stated.gap_tolerance, stated.max_rounds
        if self._grid.knows_whole_run:
            self._gap_tolerance = min(self._gap_tolerance, WHOLE_RUN_TOLERANCE)
            self._max_rounds *= WHOLE_RUN_ROUNDS

    def horizons(self, step: int) -> list[int]:
        """The steps of each feeder's schedules."""
        grid = self._grid
        if grid.knows_whole_run:
            return [grid.timeline.steps - step] * len(grid.feeders)
        feeders = self._system.feeders.values()
        return [min(feeder.horizon_at(step), grid.horizon_at(step)) for feeder in feeders]

    def ends_with_run(self, step: int) -> bool:
        """Whether its schedules end where the run and its series do."""
        steps = self._grid.timeline.steps
        has_no_more = self._grid.knows_whole_run or self._system.farthest.reach == steps
        return has_no_more and step + max(self.horizons(step)) == steps

    def run(self, step: int, ask: Ask, twins: Sequence[PassiveForecast] | None) -> ExchangeResult:
        grid, horizons = self._grid, self.horizons(step)
        steps, left = max(horizons), grid.timeline.steps - step
        expected_kw = self._balancing.expected.passive_kw(step, np.zeros(len(horizons)), steps)
        if twins:
            expected_kw[0] = [twin.import_kw[0] for twin in twins]
        end_price = self._end_price(step, expected_kw) if self.ends_with_run(step) else None
        if self.memory:
            expected_kw = self._from_last("import_kw", step, steps)
        dispatch = self._balancing.dispatch_from(step, grid.by_bus(expected_kw))
        if self.memory:
            prices, reserve = (
                self._from_last(k, step, steps) for k in ("prices", "reserve_prices")
            )
        else:
            prices, reserve = self._trial_prices(dispatch.solve(grid.by_bus(expected_kw)))
        answers = [
            FeederAnswers(
                int(grid.feeder_bus[k]), grid.copies[k], steps, twins[k] if twins else None
            )
            for k in range(len(horizons))
        ]
        result, bound = None, -np.inf
        for count in range(1, self._max_rounds + 1):
            trials = {
                name: Trial(
                    step,
                    count - 1,
                    prices[:own, place],
                    end_price if own == left else None,
                    reserve[:own] if grid.has_reserve else None,
                )
                for place, (name, own) in enumerate(zip(grid.feeders, horizons, strict=True))
            }
            heard = ask(trials)
            for name, own_answers in zip(grid.feeders, answers, strict=True):
                own_answers.add(heard[name])
            if count == 1 and (confirmed := self._confirmed(step, answers)):
                return confirmed
            if result:  # at the dispatch's own prices, no schedule beats the mix by more than this
                bound = max(bound, result.cost - self._best_gains(answers, result))
            sets = [one.as_set(grid.has_reserve) for one in answers]
            result = dispatch.solve(np.zeros((steps, grid.bus_count)), sets=sets)
            prices, reserve = self._trial_prices(result)
            if settled := result.cost - bound <= self._tolerance(step, answers, result):
                break
        assert result
        self._keep(step, answers, result)
        agreements = dict(zip(grid.feeders, map(Agreement, result.weights), strict=True))
        return ExchangeResult(agreements, count, max(result.cost - bound, 0.0), not settled)

    def _keep(self, step: int, answers: list[FeederAnswers], result: DispatchResult) -> None:
        """As the plan for balancing, and as the start of the next exchange."""
        mixes = [one.mix(weights) for one, weights in zip(answers, result.weights, strict=True)]
        import_kw, is_agreed, reserve_mw = zip(*mixes, strict=True)
        self._balancing.expected.plan = plan = OperatorPlan(
            step,
            np.column_stack(import_kw),
            np.array([one.looks_ahead for one in answers]),
            np.column_stack(is_agreed),
            np.sum(reserve_mw, axis=0),
            result.price,
            result.reserve_price,
            result.generator_mw[self._system.farthest.promised_from(step) - 1],
        )
        prices, reserve = self._trial_prices(result)
        self.memory = {
            "step": step,
            "prices": prices.tolist(),
            "reserve_prices": reserve.tolist(),
            "import_kw": plan.import_kw.tolist(),
        }

    def _confirmed(self, step: int, answers: list[FeederAnswers]) -> ExchangeResult | None:
        """A feeder sends its last agreement again, as it turns out on tangents taken there."""
        plan = self._balancing.expected.plan
        if not plan or not self._grid.knows_whole_run:
            return None
        agreements = {}
        for name, one, agreed_kw in zip(self._grid.feeders, answers, plan.import_kw.T, strict=True):
            if (weights := one.repeating(agreed_kw)) is None:
                return None
            agreements[name] = Agreement(weights)
        return ExchangeResult(agreements, 1, 0.0, False, is_confirmed=True)

    def _end_price(self, step: int, passive_kw: Floats) -> float:
        """What the summary will take, from the twin's prices so far and those foreseen."""
        grid, balancing = self._grid, self._balancing
        prices = list(balancing.passive_prices)
        if grid.stated.refill_cost_per_mwh is None:
            passive_mw = grid.by_bus(passive_kw)
            foreseen = balancing.dispatch_from(step, passive_mw, twin=True).solve(passive_mw).price
            by_step = [price @ grid.price_weights(k) for k, price in enumerate(foreseen, step)]
            prices += by_step[:: balancing.price_stride]
        return end_price_per_mwh(self._system.farthest, np.array(prices))

    def _trial_prices(self, result: DispatchResult) -> tuple[Floats, Floats]:
        """Of energy, with a column a feeder, and of reserve."""
        return result.price[:, self._grid.feeder_bus], result.reserve_price

    def _from_last(self, key: str, step: int, steps: int) -> Floats:
        """Moved along in time. The checkpoints of an earlier release have no prices of reserve."""
        values = np.array(self.memory.get(key, [[0.0, 0.0]]))
        return ahead(values, step - self.memory["step"], steps)

    def _best_gains(self, answers: list[FeederAnswers], result: DispatchResult) -> float:
        gains = 0.0
        for one, shares in zip(answers, result.weights, strict=True):
            paid = one.net_costs(result.price, result.reserve_price, self._grid.step_h)
            gains += float(shares @ paid[: len(shares)] - paid.min())
        return gains

    def _tolerance(self, step: int, answers: list[FeederAnswers], result: DispatchResult) -> float:
        grid = self._grid
        weights = grid.by_bus(np.ones(len(answers)))
        worth = np.median(np.abs(result.price) @ weights / weights.sum())
        differing_mw = sum(np.ptp(one.import_mw, axis=0).sum() for one in answers)
        all_mw = sum(np.abs(one.import_mw[0]).sum() for one in answers)
        tolerance = self._gap_tolerance * differing_mw + NEGLIGIBLE_SHARE * all_mw
        return float(max(worth, 1.0) * grid.step_h * tolerance)
