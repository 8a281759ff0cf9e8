"""A feeder's passive twin as a mosaik simulator. It only listens to the real one."""

from typing import Any

from cosim.codec import decode
from cosim.messages import FeederMeasurement, Report
from cosim.plant.passive import PassiveFeeder
from cosim.scenario.resolved import Scenario

from .participant import Inbox, Outbox, Participant, entity_of, only


class PassiveSimulator(Participant):
    receives = ("feeder_measurement", "device_report")
    sends = ("report",)

    def set_up(self, scenario: Scenario, memory: dict[str, Any] | None) -> None:
        self._twin = PassiveFeeder(scenario, memory)

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        mail = inbox["passive"]
        if "feeder_measurement" in mail:
            self._loading = decode(FeederMeasurement, only(mail["feeder_measurement"])).loading
        if "device_report" not in mail:
            return {}
        real = {entity_of(k): decode(Report, sent) for k, sent in mail["device_report"].items()}
        report = self._twin.step(step, self._loading)
        report.figures["missing_kwh"] = self._twin.missing_kwh(real)
        return {"passive": {"report": report}}
