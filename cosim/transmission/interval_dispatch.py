"""The policy `dispatch`: step 3 of the paper's framework."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Offer
from cosim.scenario.system import System
from cosim.transmission.balancing import Balancing, OperatorPlan
from cosim.transmission.schedules import PRICE_DECIMALS, IntervalRoom

JUST_BELOW = 0.99  # so that a feeder wins a tie with a later step, with lost load or with surplus


class IntervalDispatch:
    def __init__(self, system: System, balancing: Balancing) -> None:
        self._scenario, self._balancing, self._grid = system.farthest, balancing, balancing.grid

    def __call__(self, offers: Mapping[str, Offer]) -> dict[str, Floats]:
        """Beyond the offered steps, each feeder is expected to stay at its last base."""
        grid, stated = self._grid, self._grid.stated
        ordered = [offers[name] for name in grid.feeders]
        step, offered = ordered[0].step, len(ordered[0].base_kw)
        base_kw = np.column_stack([offer.base_kw for offer in ordered])
        less_kw = base_kw - np.column_stack([offer.lower_kw for offer in ordered])
        more_kw = np.column_stack([offer.upper_kw for offer in ordered]) - base_kw
        base_mw, less_mw, more_mw = map(grid.by_bus, (base_kw, less_kw, more_kw))
        dispatch, expected_mw = self._balancing.dispatch_from(step, base_mw)
        later = ((0, dispatch.steps - offered), (0, 0))
        reserves = IntervalRoom(
            np.pad(less_mw, later),
            np.pad(more_mw, later),
            self._cost_of_less(step, dispatch.solve(expected_mw).price.round(PRICE_DECIMALS)),
            min(stated.activation_cost_per_mwh, JUST_BELOW * stated.surplus_cost_per_mwh),
        )
        schedule = dispatch.solve(expected_mw, reserves)
        self._balancing.plan = OperatorPlan(step, schedule, base_mw)
        # The feeders at one bus all give the same share of their room.
        moved_mw = schedule.moved_mw[:offered]
        less_share, more_share = (
            np.clip(sign * moved_mw / np.where(room_mw > 0, room_mw, np.inf), 0, 1)[
                :, grid.feeder_bus
            ]
            for sign, room_mw in ((-1, less_mw), (1, more_mw))
        )
        command_kw = base_kw - less_share * less_kw + more_share * more_kw
        return dict(zip(grid.feeders, command_kw.T, strict=True))

    def _cost_of_less(self, step: int, foreseen: Floats) -> Floats:
        """Energy that a feeder gives now is missing at the dearest later step, and is bought back
        at best at the cheapest. With no later step, the broadcast price stands for both."""
        stated, costs = self._grid.stated, np.empty_like(foreseen)
        broadcast = self._scenario.values("market.energy_price", 0, step + len(foreseen))
        for row in range(len(foreseen)):
            later = foreseen[row + 1 :] if row + 1 < len(foreseen) else broadcast[-1:]
            bought_back = np.maximum(later.min(axis=0), 0) + stated.activation_cost_per_mwh
            costs[row] = np.maximum(JUST_BELOW * later.max(axis=0), bought_back)
        return np.minimum(costs, JUST_BELOW * stated.lost_load_cost_per_mwh)
