"""Where a HELICS federation meets the feeder. A step begins once the last one is published."""

from typing import Any

from .participant import Inbox, Outbox, Participant, only


class FederateInlet(Participant):
    receives = ("published",)
    sends = ("fed",)

    def set_up(self, federate: Any) -> None:
        self._federate = federate

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        return {"inlet": {"fed": self._federate.begin_step(step)}}


class FederateOutlet(Participant):
    receives = ("row",)
    sends = ("published",)

    def set_up(self, federate: Any) -> None:
        self._federate = federate

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        self._federate.end_step(step, only(inbox["outlet"]["row"]))
        return {"outlet": {"published": step}}
