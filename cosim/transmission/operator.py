"""Broadcasts prices, and answers each offer with a command inside it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim.errors import CosimWarning, InputError
from cosim.messages import Command, Offer, Prices, Report
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.transmission.balancing import Balancing
from cosim.transmission.broadcast import as_forecast, asking_for_reserve, true_prices
from cosim.transmission.flow_messages import GridFlow
from cosim.transmission.interval_dispatch import IntervalDispatch
from cosim.transmission.own_policy import OwnPolicy
from cosim.transmission.policies import pick_by_tick, pick_in_interval, pick_reactive
from cosim.transmission.power_system import PowerSystem

_POLICY_MEMORY = "policy"


class Operator:
    """The transmission operator: it broadcasts prices, and answers offers by its policy."""

    def __init__(self, scenario: Scenario | System, memory: dict[str, Any] | None = None) -> None:
        self._system = system = System.of(scenario)
        settings, code = system.farthest.settings, system.farthest.parts.policy
        if settings.market is None:
            raise InputError(
                f"{scenario.path.name}: market: missing. The closed loop needs a [market] with "
                "energy_price, and with reg_up_price and reg_down_price if reserve is paid."
            )
        self._forecasts = {name: Forecasts(feeder) for name, feeder in system.feeders.items()}
        self.balancing: Balancing | None = None
        if settings.operator.has_grid:
            self.balancing = Balancing(PowerSystem(system), memory)
            memory = memory and memory.get(_POLICY_MEMORY)
        self._joint: IntervalDispatch | OwnPolicy | None = None
        if code:
            self._joint = OwnPolicy(system, code, memory or {})
        elif self.balancing and settings.operator.policy == "dispatch":
            self._joint = IntervalDispatch(system, self.balancing)

    def prices(self, step: int, feeder: str | None = None) -> Prices:
        """The broadcast for the longest horizon that starts at `step`.

        The energy price of later steps has the errors of `[forecast]`. In a system, each feeder
        has its own, so name the `feeder`; without a name, the prices are the true ones.
        """
        feeders = self._system.feeders
        if feeder is not None and feeder not in feeders:
            raise InputError(f'there is no feeder "{feeder}". Choose from {", ".join(feeders)}.')
        steps = max(one.horizon_at(step) for one in feeders.values())
        true = true_prices(self._system.farthest, step, steps)
        true = asking_for_reserve(true, self._system.farthest)
        if feeder is None and len(feeders) > 1:
            return true
        return as_forecast(true, self._forecasts[feeder or next(iter(feeders))])

    def command(self, offer: Offer) -> Command:
        """The command for an offer, in a scenario of one feeder."""
        name = next(iter(self._system.feeders))
        return self.commands({name: offer})[name]

    def commands(self, offers: Mapping[str, Offer]) -> dict[str, Command]:
        """The answers to all the feeders, by name."""
        feeders = self._system.feeders
        if offers.keys() != feeders.keys():
            raise InputError(f"give `commands` an offer from each of {', '.join(feeders)}.")
        offers = {name: offers[name] for name in feeders}
        import_kvar = {name: pick_reactive(feeders[name], offers[name]) for name in feeders}
        if isinstance(self._joint, OwnPolicy):
            import_kw, import_kvar = self._joint(offers)
        elif self._joint:
            if self._system.farthest.exchanges_schedules:
                message = "Schedules are exchanged only in cosim.run. By hand, intervals decide."
                warnings.warn(message, CosimWarning, stacklevel=2)
            import_kw = self._joint(offers)
        else:
            import_kw = {name: pick_in_interval(feeders[name], offers[name]) for name in feeders}
        commands = {}
        for name, offer in offers.items():
            kw, kvar = np.clip(import_kw[name], offer.lower_kw, offer.upper_kw), import_kvar[name]
            kvar = None if kvar is None else np.clip(kvar, offer.lower_kvar, offer.upper_kvar)
            tick_kw = None if self._joint else pick_by_tick(feeders[name], offer)
            if tick_kw is not None:
                tick_kw = np.clip(tick_kw, offer.lower_kw[:, None], offer.upper_kw[:, None])
                kw = np.clip(tick_kw.mean(axis=1), offer.lower_kw, offer.upper_kw)
            commands[name] = Command(offer.step, kw, kvar, tick_kw)
        if self.balancing:
            self.balancing.expected.note_promises(offers, commands)
        return commands

    def close_step(
        self, step: int, meters: Mapping[str, Mapping[str, float]], flows: Sequence[GridFlow] = ()
    ) -> Report:
        """The system's tables and the policy's memory. Only a power system needs the meters.

        With `power_flow = "ac"`, `flows` are the last of the system and of its passive twin.
        """
        memory = self._joint.memory if isinstance(self._joint, OwnPolicy) else {}
        if not self.balancing:
            return Report(memory=memory)
        settled = self.balancing.settle(step, meters, flows)
        return Report(tables=settled.tables, memory=settled.memory | {_POLICY_MEMORY: memory})
