"""One feeder's devices as a mosaik simulator, with an entity for each kind."""

from collections.abc import Mapping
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

    def set_up(self, scenario: Scenario, memory: Mapping[str, Any]) -> None:
        """`memory` is the checkpoint's, by kind."""
        kinds = scenario.fleet.by_kind
        self._plants = {kind: DevicePlant(scenario, kind, memory.get(kind)) for kind in kinds}

    def open(self, step: int, inbox: Inbox) -> Outbox:
        return {k: {"device_measurement": plant.measure(step)} for k, plant in self._plants.items()}

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        outbox: Outbox = {}
        for kind, plant in self._plants.items():
            setpoints = decode(Injections, only(inbox[kind]["setpoints"])[kind])
            injections, report = plant.apply(step, setpoints)
            outbox[kind] = {"injections": injections, "report": report}
        return outbox
