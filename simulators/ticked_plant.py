"""With ticks, a feeder and its devices share a loop within each step, and so one simulator."""

from collections.abc import Mapping
from typing import Any

from cosim.codec import decode
from cosim.messages import TickOrders
from cosim.regulation.plant import TickedPlant
from cosim.scenario.resolved import Scenario

from .feeder import FeederSimulator, metered
from .participant import Inbox, Outbox, only


class TickedPlantSimulator(FeederSimulator):
    """It has the entities of the feeder's simulator and of the devices'."""

    receives = ("setpoints", "fed", "source_pu")
    sends = ("feeder_measurement", "device_measurement", "report", "meter")

    def set_up(self, scenario: Scenario, memory: Mapping[str, Any] | None) -> None:
        """`memory` is the checkpoint's, by role."""
        self._scenario, self._ticked = scenario, TickedPlant(scenario, memory or {})
        self._plant = self._ticked.feeder

    def open(self, step: int, inbox: Inbox) -> Outbox:
        devices = self._ticked.devices.items()
        measured = {kind: {"device_measurement": plant.measure(step)} for kind, plant in devices}
        return measured | super().open(step, inbox)

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        mail = inbox["feeder"]
        if "source_pu" in mail:
            return super().answer(step, inbox)
        reports = self._ticked.run(step, decode(TickOrders, only(mail["setpoints"])))
        return {role: {"report": one} for role, one in reports.items()} | metered(reports["feeder"])
