"""The MPC controller as a mosaik simulator. It learns of the plant only from its inbox."""

from functools import reduce
from typing import Any, ClassVar

from cosim.codec import decode
from cosim.grid.blame import MODEL, power_flows_of
from cosim.messages import (
    Agreement,
    Command,
    DeviceMeasurement,
    FeederMeasurement,
    Injections,
    Prices,
    TickOrders,
    Trial,
)
from cosim.optimize.coupling import Coordinator
from cosim.rules.controllers import controller_for
from cosim.scenario.resolved import Scenario

from .participant import Inbox, Outbox, Participant, only


class ControllerSimulator(Participant):
    receives: ClassVar[tuple[str, ...]] = (
        "prices", "trial", "agreement", "command", "feeder_measurement", "device_measurement",
    )  # fmt: skip
    sends: ClassVar[tuple[str, ...]] = ("schedules", "offer", "setpoints", "report")

    def set_up(
        self,
        scenario: Scenario,
        memory: dict[str, Any] | None,
        coordinator: Coordinator | None = None,
    ) -> None:
        self._controller = controller_for(scenario, memory, coordinator)
        self._slices, self._feeder_name = scenario.fleet.port_slices, scenario.name
        self._has_ticks = bool(scenario.timeline.ticks)
        self._devices = DeviceMeasurement({})
        self._observed_step, self._commanded_until = -1, 0
        self._waiting: dict[str, Any] = {}
        """The operator's messages, which may come before the feeder has measured."""

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        with power_flows_of(MODEL, self._feeder_name, step):
            return self._answer(step, inbox)

    def _answer(self, step: int, inbox: Inbox) -> Outbox:
        mail, controller = dict(inbox["controller"]), self._controller
        if "device_measurement" in mail:
            self._devices = joined_measurements(mail.pop("device_measurement"))
        self._waiting |= {name: only(by_sender) for name, by_sender in mail.items()}
        if measured := self._waiting.pop("feeder_measurement", None):
            controller.observe(decode(FeederMeasurement, measured), self._devices)
            self._observed_step = step
        if self._observed_step != step:
            return {}
        asked, self._waiting = self._waiting, {}
        if "prices" in asked:
            self._prices = decode(Prices, asked["prices"])
        if "trial" in asked:
            schedules = controller.answer(self._prices, decode(Trial, asked["trial"]))
            return {"controller": {"schedules": schedules}}
        if "prices" in asked or "agreement" in asked:
            agreement = decode(Agreement, asked.get("agreement"))
            return {"controller": {"offer": controller.offer(self._prices, agreement)}}
        if "command" in asked:
            self._command = decode(Command, asked["command"])
            self._commanded_until = self._command.step + len(self._command.import_kw)
        if step >= self._commanded_until:  # the operator has yet to open this step's plan
            return {}
        setpoints, report = controller.dispatch(step, self._command)
        return {"controller": {"setpoints": self._addressed(setpoints), "report": report}}

    def _addressed(self, setpoints: Injections | TickOrders) -> TickOrders | dict[str, Injections]:
        """With ticks they go to the whole plant, and otherwise to each kind."""
        if isinstance(setpoints, TickOrders):
            return setpoints
        if self._has_ticks:
            return TickOrders(held=setpoints)
        return {kind: setpoints.at(ports) for kind, ports in self._slices.items()}


def joined_measurements(by_sender: dict[str, Any]) -> DeviceMeasurement:
    parts = (decode(DeviceMeasurement, sent) for sent in by_sender.values())
    return reduce(DeviceMeasurement.joined, parts, DeviceMeasurement({}))
