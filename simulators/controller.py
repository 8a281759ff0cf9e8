"""The MPC controller as a mosaik simulator. It learns of the plant only from its inbox."""

from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar

from cosim.codec import decode
from cosim.control.account import account
from cosim.control.controller import Controller
from cosim.control.task import Coordinator
from cosim.messages import Command, DeviceMeasurement, FeederMeasurement, Prices
from cosim.scenario.resolved import Scenario

from .participant import Inbox, Outbox, Participant, only


class ControllerSimulator(Participant):
    receives: ClassVar[tuple[str, ...]] = (
        "prices", "command", "feeder_measurement", "device_measurement",
    )  # fmt: skip
    sends: ClassVar[tuple[str, ...]] = ("offer", "setpoints", "report")

    def set_up(
        self,
        scenario: Scenario,
        memory: dict[str, Any] | None,
        coordinator: Coordinator | None = None,
    ) -> None:
        self._controller = Controller(scenario, coordinator)
        self._slices = scenario.fleet.port_slices
        if memory:
            self._controller.memory = memory

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        mail, controller = inbox["controller"], self._controller
        if "feeder_measurement" in mail:
            feeder = decode(FeederMeasurement, only(mail["feeder_measurement"]))
            controller.observe(feeder, joined_measurements(mail.get("device_measurement", {})))
        if "prices" in mail:
            offer = controller.aggregate(decode(Prices, only(mail["prices"])))
            return {"controller": {"offer": offer}}
        if "command" in mail:
            self._command = decode(Command, only(mail["command"]))
        setpoints = controller.disaggregate(self._command)
        assert controller.commitment and controller.dispatch
        report = account(step, controller.commitment, controller.dispatch, self._slices)
        return {
            "controller": {
                "setpoints": {kind: setpoints.at(ports) for kind, ports in self._slices.items()},
                "report": replace(report, memory=controller.memory),
            }
        }


def joined_measurements(by_sender: dict[str, Any]) -> DeviceMeasurement:
    parts = (decode(DeviceMeasurement, sent) for sent in by_sender.values())
    return reduce(DeviceMeasurement.joined, parts, DeviceMeasurement({}))
