"""The transmission operator as a mosaik simulator: an entity for each feeder, and one for all."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from cosim import status
from cosim.codec import decode
from cosim.messages import Command, Offer, Report, Schedules, Trial
from cosim.scenario.system import System
from cosim.store.recorder import WHOLE_SYSTEM
from cosim.transmission.ac_coupling import AcCoupling
from cosim.transmission.exchange import Exchange, Outcome
from cosim.transmission.flow_messages import FlowAnswer, FlowQuery
from cosim.transmission.operator import Operator
from cosim.transmission.policies import signal_centre_kw

from .conversation import Conversation
from .participant import Inbox, Outbox, Participant, only

METERS = {"meter": "actual", "passive_meter": "passive"}
MAX_OFFERS = 3  # in one step, when the command has moved the voltage that the offer assumed


class OperatorSimulator(Participant):
    """It conducts each step. Feeders may answer in different sub-steps, so it waits for all."""

    receives = ("schedules", "offer", "flows", *METERS)
    sends = (
        "prices",
        "trial",
        "agreement",
        "command",
        "query",
        "source_pu",
        "passive_pu",
        "report",
    )
    opens_step = True

    def set_up(self, system: System, memory: dict[str, Any] | None) -> None:
        self._system, self._operator = system, Operator(system, memory)
        self._stated, balancing = system.farthest.settings.operator, self._operator.balancing
        self._exchange = self._coupling = None
        if balancing and self._stated.exchanges_schedules:
            self._exchange = Exchange(system, balancing, (memory or {}).get("exchange"))
        if balancing and self._stated.power_flow == "ac":
            self._coupling = AcCoupling(system, balancing, self._solve, (memory or {}).get("ac"))
        self._conversation: Conversation[Outbox] = Conversation()
        self._unsent: Outbox = defaultdict(dict)

    def open(self, step: int, inbox: Inbox) -> Outbox:
        return self._conversation.start(lambda: self._conduct(step))

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        return self._conversation.reply(inbox)

    def finalize(self) -> None:
        if hasattr(self, "_conversation"):  # mosaik calls this also when `set_up` failed
            self._conversation.close()

    def _conduct(self, step: int) -> Outbox:
        coupling, plans = self._coupling, self._system.farthest.commitment_at(step) > 0
        self._exchanged: Outcome | None = None
        if coupling:
            coupling.open(step)
            self._send_voltages(coupling)
        for _ in range(MAX_OFFERS if plans and coupling else 1):
            if plans:
                self._commands = self._commanded(step)
            meters = self._delivered(step, plans)
            if not coupling or self._all_delivered(step, meters):
                break
        self._send("report", self._reports(step))
        self._unsent[WHOLE_SYSTEM]["report"] = self._closed(step, meters)
        return self._flushed()

    def _commanded(self, step: int) -> dict[str, Command]:
        """Broadcast the prices, hear the offers, and choose the commands."""
        self._prices = self._operator.prices(step)
        self._send("prices", dict.fromkeys(self._system.feeders, self._prices))
        if self._exchange:
            self._exchanged = self._exchange.run(step, self._ask_schedules)
            self._send("agreement", self._exchanged.agreements)
        self._offers = {k: decode(Offer, mail["offer"]) for k, mail in self._hear("offer").items()}
        if self._exchange:  # each base is now the agreed schedule, as it turns out in AC
            return {k: Command(step, one.base_kw, one.base_kvar) for k, one in self._offers.items()}
        return self._operator.commands(self._offers)

    def _delivered(self, step: int, plans: bool) -> dict[str, dict[str, float]]:
        """Send the commands, and read the meters once the voltages have come to rest."""
        coupling = self._coupling
        reactive = any(offer.lower_kvar is not None for offer in self._offers.values())
        supports = coupling and reactive and self._stated.policy == "dispatch"
        if coupling and supports:
            self._commands = coupling.supporting(self._offers, self._commands)
        if plans or supports:
            self._send("command", self._commands)
        if not self._stated.has_grid:
            return {}
        meters = self._read_meters()
        if coupling:
            coupling.restart()
        while coupling and coupling.advance(meters):
            self._send_voltages(coupling)
            meters = self._read_meters()
        return meters

    def _all_delivered(self, step: int, meters: Mapping[str, Mapping[str, float]]) -> bool:
        for name, offer in self._offers.items():
            command, offset = self._commands[name], step - offer.step
            width_kw = offer.upper_kw[offset] - offer.lower_kw[offset]
            asked = {"actual_kw": command.import_kw, "actual_kvar": command.import_kvar}
            misses = (abs(meters[name][k] - v[offset]) for k, v in asked.items() if v is not None)
            if max(misses) > status.delivery_tolerance_kw(width_kw):
                return False
        return True

    def _ask_schedules(self, trials: Mapping[str, Trial]) -> dict[str, Schedules]:
        self._send("trial", trials)
        return {k: decode(Schedules, m["schedules"]) for k, m in self._hear("schedules").items()}

    def _solve(self, query: FlowQuery) -> FlowAnswer:
        """Only the power flow hears this. Messages to the feeders wait, to arrive together."""
        answer = self._conversation.ask({WHOLE_SYSTEM: {"query": query}})
        return decode(FlowAnswer, only(answer[WHOLE_SYSTEM]["flows"]))

    def _send_voltages(self, coupling: AcCoupling) -> None:
        self._send("source_pu", coupling.source_pu[0])
        self._send("passive_pu", coupling.source_pu[1])

    def _read_meters(self) -> dict[str, dict[str, float]]:
        return {
            name: {f"{of}_{unit}": v for k, of in METERS.items() for unit, v in mail[k].items()}
            for name, mail in self._hear(*METERS).items()
        }

    def _send(self, attribute: str, by_feeder: Mapping[str, Any]) -> None:
        for name, message in by_feeder.items():
            self._unsent[name][attribute] = message

    def _flushed(self) -> Outbox:
        outbox, self._unsent = dict(self._unsent), defaultdict(dict)
        return outbox

    def _hear(self, *attributes: str) -> dict[str, dict[str, Any]]:
        """Send what is waiting, and wait until every feeder has sent these."""
        heard: dict[str, dict[str, Any]] = {name: {} for name in self._system.feeders}
        while not all(mail.keys() >= {*attributes} for mail in heard.values()):
            for name, mail in self._conversation.ask(self._flushed()).items():
                heard[name] |= {attribute: only(sent) for attribute, sent in mail.items()}
        return heard

    def _flags(self) -> Iterable[str]:
        if self._exchanged and self._exchanged.exhausted:
            yield status.ROUNDS_EXHAUSTED
        if self._coupling and not self._coupling.at_rest:
            yield status.VOLTAGE_UNSETTLED

    def _reports(self, step: int) -> dict[str, Report]:
        prices, offset = self._prices, step - self._prices.step
        reports = {}
        for name, scenario in self._system.feeders.items():
            command = self._commands[name]
            series = {
                "command_kw": command.import_kw,
                "command_kvar": command.import_kvar,
                "energy_price": prices.energy,
                "reg_up_price": prices.reg_up,
                "reg_down_price": prices.reg_down,
                "reactive_price": prices.reactive,
            }
            figures = {
                k: float(values[offset]) for k, values in series.items() if values is not None
            }
            if self._stated.policy == "signal":
                figures["signal"] = float(scenario.values("operator.signal", step, 1)[0])
                figures["centre_kw"] = float(signal_centre_kw(scenario, self._offers[name])[offset])
            reports[name] = Report(figures, tuple(self._flags()))
        return reports

    def _closed(self, step: int, meters: Mapping[str, Mapping[str, float]]) -> Report:
        coupling, done = self._coupling, self._exchanged
        report = self._operator.close_step(step, meters, coupling.flows if coupling else ())
        memory = dict(report.memory)
        if coupling:
            memory["ac"] = coupling.memory
        if self._exchange:
            memory["exchange"] = self._exchange.memory
            report.tables["system"] |= {
                "exchange_rounds": [done.rounds if done else 0],
                "exchange_gap": [done.gap if done else 0.0],
                "rounds_exhausted": [bool(done and done.exhausted)],
            }
        return replace(report, memory=memory)
