"""The policy `dispatch`: step 3 of the paper's framework."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Offer
from cosim.scenario.system import System
from cosim.transmission.balancing import Balancing
from cosim.transmission.expectations import OperatorPlan, ahead
from cosim.transmission.schedules import PRICE_DECIMALS, IntervalRoom

JUST_BELOW = 0.99  # so that a feeder wins a tie with a later step, with lost load or with surplus


class IntervalDispatch:
    def __init__(self, system: System, balancing: Balancing) -> None:
        self._scenario, self._balancing, self._grid = system.farthest, balancing, balancing.grid

    def __call__(self, offers: Mapping[str, Offer]) -> dict[str, Floats]:
        """Beyond the offered steps, a feeder is expected to keep its room, and follow its twin."""
        grid, stated, expected = self._grid, self._grid.stated, self._balancing.expected
        ordered = [offers[name] for name in grid.feeders]
        step, offered = ordered[0].step, len(ordered[0].base_kw)
        base_kw = np.column_stack([offer.base_kw for offer in ordered])
        less_kw = base_kw - np.column_stack([offer.lower_kw for offer in ordered])
        more_kw = np.column_stack([offer.upper_kw for offer in ordered]) - base_kw
        less_mw, more_mw = grid.by_bus(less_kw), grid.by_bus(more_kw)
        later = max(grid.horizon_at(step) - offered, 0)
        later_kw = expected.like_twins_kw(step + offered - 1, base_kw[-1], later + 1)[1:]
        expected_mw = grid.by_bus(np.vstack([base_kw, later_kw]))
        held_mw = ahead(np.sum([less_mw, more_mw], axis=2).T, 0, offered + later)
        dispatch = self._balancing.dispatch_from(step, expected_mw)
        foreseen = dispatch.solve(expected_mw, held_mw).price.round(PRICE_DECIMALS)
        room = IntervalRoom(
            np.pad(less_mw, ((0, later), (0, 0))),
            np.pad(more_mw, ((0, later), (0, 0))),
            self._cost_of_less(step, foreseen),
            min(stated.activation_cost_per_mwh, JUST_BELOW * stated.surplus_cost_per_mwh),
        )
        result = dispatch.solve(expected_mw, held_mw, room)
        # The feeders at one bus all give the same share of their room.
        moved_mw = result.moved_mw[:offered]
        less_share, more_share = (
            np.clip(sign * moved_mw / np.where(room_mw > 0, room_mw, np.inf), 0, 1)[
                :, grid.feeder_bus
            ]
            for sign, room_mw in ((-1, less_mw), (1, more_mw))
        )
        command_kw = base_kw - less_share * less_kw + more_share * more_kw
        expected.plan = OperatorPlan(
            step,
            command_kw,
            np.zeros(len(ordered), bool),
            np.zeros(command_kw.shape, bool),
            held_mw + np.outer(result.moved_mw.sum(axis=1), [1, -1]),
            result.price,
            result.reserve_price,
            result.generator_mw[offered - 1],
        )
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
