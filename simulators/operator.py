"""The transmission operator as a mosaik simulator: an entity for each feeder, and one for all."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from cosim.codec import Message, decode
from cosim.scenario.system import System
from cosim.store.recorder import WHOLE_SYSTEM
from cosim.transmission.conductor import Conductor
from cosim.transmission.flow_messages import FlowAnswer, FlowQuery

from .conversation import Conversation
from .participant import Inbox, Outbox, Participant, only


class OperatorSimulator(Participant):
    """The conductor's link. Feeders may answer in different sub-steps, so it waits for all."""

    receives = ("schedules", "offer", "flows", "meter", "passive_meter", "passive_forecast")
    sends = (
        "prices", "trial", "agreement", "command", "query", "source_pu", "passive_pu", "report",
        "forecast_steps",
    )  # fmt: skip
    opens_step = True

    def set_up(self, system: System, memory: dict[str, Any] | None) -> None:
        self._feeders, self._conductor = list(system.feeders), Conductor(system, self, memory)
        self._conversation: Conversation[Outbox] = Conversation()
        self._unsent: Outbox = defaultdict(dict)
        self._unread: defaultdict[str, dict[str, Any]] = defaultdict(dict)

    def open(self, step: int, inbox: Inbox) -> Outbox:
        return self._conversation.start(lambda: self._conduct(step))

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        return self._conversation.reply(inbox)

    def finalize(self) -> None:
        if hasattr(self, "_conversation"):  # mosaik calls this also when `set_up` failed
            self._conversation.close()

    def send(self, subject: str, by_feeder: Mapping[str, Any]) -> None:
        for name, message in by_feeder.items():
            self._unsent[name][subject] = message

    def hear(self, subject: str, kind: type[Message]) -> dict[str, Message]:
        while len(self._unread[subject]) < len(self._feeders):
            for name, mail in self._conversation.ask(self._flushed()).items():
                for attribute, sent in mail.items():
                    self._unread[attribute][name] = only(sent)
        heard = self._unread.pop(subject)
        return {name: decode(kind, heard[name]) for name in self._feeders}

    def solve(self, query: FlowQuery) -> FlowAnswer:
        """Only the power flow hears this. Messages to the feeders wait, to arrive together."""
        answer = self._conversation.ask({WHOLE_SYSTEM: {"query": query}})
        return decode(FlowAnswer, only(answer[WHOLE_SYSTEM]["flows"]))

    def _conduct(self, step: int) -> Outbox:
        of_feeders, of_system = self._conductor.conduct(step)
        self.send("report", of_feeders | {WHOLE_SYSTEM: of_system})
        return self._flushed()

    def _flushed(self) -> Outbox:
        outbox, self._unsent = dict(self._unsent), defaultdict(dict)
        return outbox
