"""Broadcasts prices, and answers each offer with a command inside it."""

import numpy as np

from cosim.errors import InputError
from cosim.messages import Command, Offer, Prices
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario
from cosim.transmission.policies import make_policy

_PRICE_KEYS = ("market.energy_price", "market.reg_up_price", "market.reg_down_price")


class Operator:
    def __init__(self, scenario: Scenario) -> None:
        if scenario.settings.market is None:
            raise InputError(
                f"{scenario.path.name}: market: missing. The closed loop needs a [market] with "
                "energy_price, reg_up_price and reg_down_price."
            )
        self._scenario, self._policy = scenario, make_policy(scenario.settings.operator)

    def prices(self, step: int) -> Prices:
        """The broadcast for the horizon that starts at `step`."""
        steps = self._scenario.horizon_at(step)
        return Prices(step, *(self._scenario.values(key, step, steps) for key in _PRICE_KEYS))

    def command(self, offer: Offer) -> Command:
        intervals = zip(offer.lower_kw, offer.base_kw, offer.upper_kw, strict=True)
        import_kw = [
            self._policy(*interval, stream(self._scenario.settings.seed, "operator", step))
            for step, interval in enumerate(intervals, offer.step)
        ]
        return Command(offer.step, np.clip(import_kw, offer.lower_kw, offer.upper_kw))
