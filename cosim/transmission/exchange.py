"""The operator's side of the exchange of schedules: Dantzig-Wolfe decomposition.

The operator sends each feeder trial prices, and gets back the import that the feeder would choose
and what that costs its devices. It dispatches the cheapest mix of all the answers so far, and that
dispatch's prices are the next trial.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Agreement, Schedules, Trial
from cosim.scenario.system import System
from cosim.transmission.balancing import Balancing, OperatorPlan
from cosim.transmission.schedules import ScheduleSet

Ask = Callable[[Mapping[str, Trial]], Mapping[str, Schedules]]
NEGLIGIBLE_SHARE = 1e-6  # of the value of the feeders' import, which is the solvers' rounding


@dataclass(frozen=True, eq=False)
class ExchangeResult:
    agreements: dict[str, Agreement]
    rounds: int
    gap: float
    """The most that any other schedules could save over the horizon, in money."""
    exhausted: bool


class Exchange:
    def __init__(
        self, system: System, balancing: Balancing, memory: Mapping[str, Any] | None
    ) -> None:
        self._system, self._balancing, self._grid = system, balancing, balancing.grid
        self.memory: dict[str, Any] = dict(memory or {})
        """The last step's prices and imports, from which the next exchange starts."""

    def run(self, step: int, ask: Ask) -> ExchangeResult:
        grid, stated = self._grid, self._grid.stated
        horizons = [self._system.feeders[name].horizon_at(step) for name in grid.feeders]
        steps = min(max(horizons), len(grid.seen_from(step).demand_mw))
        expected_mw = grid.by_bus(self._from_last("import_kw", step, steps))
        dispatch, _ = self._balancing.dispatch_from(step, expected_mw, steps)
        prices = self._from_last("prices", step, steps)
        if not self.memory:
            prices = dispatch.solve(expected_mw).price[:, grid.feeder_bus]
        menus = [
            ScheduleSet(bus, np.zeros((0, steps)), np.zeros(0)) for bus in grid.feeder_bus.tolist()
        ]
        weights: tuple[Floats, ...] = ()
        bound, cost = -np.inf, np.inf
        for count in range(1, stated.max_rounds + 1):
            trials = {
                name: Trial(step, count - 1, prices[: horizons[place], place])
                for place, name in enumerate(grid.feeders)
            }
            answers = ask(trials)
            menus = [
                _with(menu, answers[name], copies)
                for menu, name, copies in zip(menus, grid.feeders, grid.copies, strict=True)
            ]
            if weights:  # at the dispatch's own prices, no schedule beats the mix by more than this
                bound = max(bound, cost - self._best_gains(menus, weights, prices))
            schedule = dispatch.solve(0 * expected_mw, menus=menus)
            cost, weights = schedule.cost, schedule.weights
            prices = schedule.price[:, grid.feeder_bus]
            if settled := cost - bound <= self._tolerance(menus, prices):
                break
        weights = tuple(share.clip(0) / share.clip(0).sum() for share in weights)
        import_mw = np.column_stack([w @ m.import_mw for w, m in zip(weights, menus, strict=True)])
        import_kw = 1e3 * import_mw / grid.copies
        agreed_mw, promised = grid.by_bus(import_kw), self._system.farthest.commitment_at(step)
        self._balancing.plan = OperatorPlan(step, schedule, agreed_mw[:promised], agreed_mw)
        self.memory = {"step": step, "prices": prices.tolist(), "import_kw": import_kw.tolist()}
        agreements = dict(zip(grid.feeders, map(Agreement, weights), strict=True))
        return ExchangeResult(agreements, count, max(cost - bound, 0.0), not settled)

    def _from_last(self, key: str, step: int, steps: int) -> Floats:
        """Moved along in time, with a column a feeder."""
        if not self.memory:
            return np.zeros((steps, len(self._grid.feeders)))
        rows = step - self.memory["step"] + np.arange(steps)
        return np.asarray(np.take(self.memory[key], rows, axis=0, mode="clip"))

    def _best_gains(
        self, menus: list[ScheduleSet], weights: tuple[Floats, ...], prices: Floats
    ) -> float:
        gains = 0.0
        for menu, shares, price in zip(menus, weights, prices.T, strict=True):
            paid = menu.cost + self._grid.step_h * menu.import_mw @ price
            gains += float(shares @ paid[: len(shares)] - paid.min())
        return gains

    def _tolerance(self, menus: list[ScheduleSet], prices: Floats) -> float:
        worth = self._grid.step_h * np.median(np.abs(prices))
        differing_mw = sum(np.ptp(menu.import_mw, axis=0).sum() for menu in menus)
        all_mw = sum(np.abs(menu.import_mw[0]).sum() for menu in menus)
        tolerance = self._grid.stated.gap_tolerance * differing_mw + NEGLIGIBLE_SHARE * all_mw
        return float(max(worth, self._grid.step_h) * tolerance)


def _with(menu: ScheduleSet, answer: Schedules, copies: int) -> ScheduleSet:
    """Beyond its own horizon, a feeder is expected to draw the mean of its first schedule."""
    import_mw = answer.import_kw * copies / 1e3
    later = menu.import_mw.shape[1] - import_mw.shape[1]
    later_mw = menu.import_mw[0, -1] if len(menu.cost) else import_mw[0].mean()
    rows = np.pad(import_mw, ((0, 0), (0, later)), constant_values=later_mw)
    return ScheduleSet(
        menu.bus, np.vstack([menu.import_mw, rows]), np.append(menu.cost, copies * answer.cost)
    )
