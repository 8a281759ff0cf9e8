"""Broadcasts prices, and answers each offer with a command inside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.messages import Command, Offer, Prices, Report
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.transmission.dispatcher import Dispatcher
from cosim.transmission.own_policy import OwnPolicy
from cosim.transmission.policies import pick_in_interval

_PRICE_KEYS = ("market.energy_price", "market.reg_up_price", "market.reg_down_price")


class Operator:
    def __init__(self, scenario: Scenario | System, memory: dict[str, Any] | None = None) -> None:
        self._system = system = System.of(scenario)
        settings, code = system.farthest.settings, system.farthest.parts.policy
        if settings.market is None:
            raise InputError(
                f"{scenario.path.name}: market: missing. The closed loop needs a [market] with "
                "energy_price, reg_up_price and reg_down_price."
            )
        self._joint: Dispatcher | OwnPolicy | None = None
        if code:
            self._joint = OwnPolicy(system, code, memory or {})
        elif settings.operator.policy == "dispatch":
            self._joint = Dispatcher(system, memory)

    def prices(self, step: int) -> Prices:
        """The broadcast for the longest horizon that starts at `step`."""
        steps = max(feeder.horizon_at(step) for feeder in self._system.feeders.values())
        return Prices(
            step, *(self._system.farthest.values(key, step, steps) for key in _PRICE_KEYS)
        )

    def command(self, offer: Offer) -> Command:
        """The answer to the only feeder."""
        name = next(iter(self._system.feeders))
        return self.commands({name: offer})[name]

    def commands(self, offers: Mapping[str, Offer]) -> dict[str, Command]:
        """The answers to all the feeders, by name."""
        feeders = self._system.feeders
        if offers.keys() != feeders.keys():
            raise InputError(f"give `commands` an offer from each of {', '.join(feeders)}.")
        offers = {name: offers[name] for name in feeders}
        if self._joint:
            import_kw = self._joint(offers)
        else:
            import_kw = {name: pick_in_interval(feeders[name], offers[name]) for name in feeders}
        return {
            name: Command(offer.step, np.clip(import_kw[name], offer.lower_kw, offer.upper_kw))
            for name, offer in offers.items()
        }

    def close_step(self, step: int, meters: Mapping[str, Mapping[str, float]]) -> Report:
        """The system's tables and the policy's memory. Only `dispatch` reads the meters."""
        if isinstance(self._joint, Dispatcher):
            return self._joint.settle(step, meters)
        return Report(memory=self._joint.memory if self._joint else {})
