"""The transmission operator as a mosaik simulator, with one entity for each feeder."""

from collections.abc import Mapping

from cosim.messages import Command, Offer, Prices, Report
from cosim.scenario.resolved import Scenario
from cosim.simulators.codec import decode
from cosim.simulators.participant import Inbox, Outbox, Participant, only
from cosim.transmission.operator import Operator


class OperatorSimulator(Participant):
    receives = ("offer",)
    sends = ("prices", "command", "report")
    opens_step = True

    def set_up(self, feeders: Mapping[str, Scenario]) -> None:
        self._feeders = feeders
        self._operators = {name: Operator(scenario) for name, scenario in feeders.items()}
        self._prices: dict[str, Prices] = {}
        self._commands: dict[str, Command] = {}

    def open(self, step: int, inbox: Inbox) -> Outbox:
        outbox: Outbox = {}
        for name, scenario in self._feeders.items():
            if scenario.commitment_at(step):
                self._prices[name] = self._operators[name].prices(step)
                outbox[name] = {"prices": self._prices[name]}
            else:
                outbox[name] = {"report": self._report(name, step)}
        return outbox

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        for name, mail in inbox.items():
            self._commands[name] = self._operators[name].command(decode(Offer, only(mail["offer"])))
        return {
            name: {"command": self._commands[name], "report": self._report(name, step)}
            for name in inbox
        }

    def _report(self, name: str, step: int) -> Report:
        prices, offset = self._prices[name], step - self._prices[name].step
        figures = {
            "command_kw": self._commands[name].import_kw,
            "energy_price": prices.energy,
            "reg_up_price": prices.reg_up,
            "reg_down_price": prices.reg_down,
        }
        return Report({name: float(values[offset]) for name, values in figures.items()})
