"""The transmission operator as a mosaik simulator: an entity for each feeder, and one for all."""

from typing import Any

from cosim.codec import decode
from cosim.messages import Command, Offer, Report
from cosim.scenario.system import System
from cosim.store.recorder import WHOLE_SYSTEM
from cosim.transmission.operator import Operator
from cosim.transmission.policies import signal_centre_kw

from .participant import Inbox, Outbox, Participant, only

METERS = ("meter", "passive_meter")


class OperatorSimulator(Participant):
    """Feeders may answer in different sub-steps, so it waits until it has heard from all."""

    receives = ("offer", *METERS)
    sends = ("prices", "command", "report")
    opens_step = True

    def set_up(self, system: System, memory: dict[str, Any] | None) -> None:
        self._system, self._operator = system, Operator(system, memory)
        self._policy = system.farthest.settings.operator.policy
        self._offers: dict[str, Offer] = {}
        self._commands: dict[str, Command] = {}
        self._meters: dict[str, dict[str, float]] = {}

    def open(self, step: int, inbox: Inbox) -> Outbox:
        self._meters = {name: {} for name in self._system.feeders}
        if not self._system.farthest.commitment_at(step):
            return self._reports(step)
        self._prices, self._offers = self._operator.prices(step), {}
        return {name: {"prices": self._prices} for name in self._system.feeders}

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        for name, mail in inbox.items():
            if "offer" in mail:
                self._offers[name] = decode(Offer, only(mail["offer"]))
            for meter in mail.keys() & METERS:
                self._meters[name] |= decode(Report, only(mail[meter])).figures
        if all({"actual_kw", "passive_kw"} <= read.keys() for read in self._meters.values()):
            return {WHOLE_SYSTEM: {"report": self._operator.close_step(step, self._meters)}}
        offered = any("offer" in mail for mail in inbox.values())
        if not offered or len(self._offers) < len(self._system.feeders):
            return {}
        self._commands = self._operator.commands(self._offers)
        outbox = self._reports(step)
        for name, command in self._commands.items():
            outbox[name]["command"] = command
        return outbox

    def _reports(self, step: int) -> Outbox:
        prices, offset = self._prices, step - self._prices.step
        outbox: Outbox = {}
        for name, scenario in self._system.feeders.items():
            figures = {
                "command_kw": self._commands[name].import_kw[offset],
                "energy_price": prices.energy[offset],
                "reg_up_price": prices.reg_up[offset],
                "reg_down_price": prices.reg_down[offset],
            }
            if self._policy == "signal":
                figures["signal"] = scenario.values("operator.signal", step, 1)[0]
                figures["centre_kw"] = signal_centre_kw(scenario, self._offers[name])[offset]
            outbox[name] = {"report": Report({k: float(value) for k, value in figures.items()})}
        if self._policy != "dispatch":
            outbox[WHOLE_SYSTEM] = {"report": self._operator.close_step(step, {})}
        return outbox
