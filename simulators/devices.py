"""The devices of one kind as a mosaik simulator."""

from typing import Any

from cosim.codec import decode
from cosim.messages import Injections
from cosim.plant.devices import DevicePlant
from cosim.scenario.resolved import Scenario

from .participant import Inbox, Outbox, Participant, only


class DeviceSimulator(Participant):
    receives = ("setpoints",)
    sends = ("device_measurement", "injections", "report")
    opens_step = True

    def set_up(self, scenario: Scenario, kind: str, memory: dict[str, Any] | None) -> None:
        self._plant, self._kind = DevicePlant(scenario, kind, memory), kind

    def open(self, step: int, inbox: Inbox) -> Outbox:
        return {self._kind: {"device_measurement": self._plant.measure(step)}}

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        setpoints = decode(Injections, only(inbox[self._kind]["setpoints"])[self._kind])
        injections, report = self._plant.apply(step, setpoints)
        return {self._kind: {"injections": injections, "report": report}}
