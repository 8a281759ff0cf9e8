"""A feeder's passive twin as a mosaik simulator. It only listens to the real one."""

from dataclasses import replace
from typing import Any

from cosim.codec import decode
from cosim.messages import FeederMeasurement, Meter, Report
from cosim.plant.passive import PassiveFeeder
from cosim.plant.passive_forecast import PassiveForecaster
from cosim.regulation.plant import TickedTwin
from cosim.scenario.resolved import Scenario

from .participant import Inbox, Outbox, Participant, entity_of, only


class PassiveSimulator(Participant):
    receives = (
        "feeder_measurement",
        "passive_pu",
        "device_report",
        "feeder_meter",
        "forecast_steps",
    )
    sends = ("report", "meter", "passive_forecast")

    def set_up(self, scenario: Scenario, memory: dict[str, Any] | None) -> None:
        self._twin = (TickedTwin if scenario.timeline.ticks else PassiveFeeder)(scenario, memory)
        self._scenario = scenario
        self._forecaster: PassiveForecaster | None = None
        self._step, self._memory, self._earlier_memory = -1, memory, memory
        self._source_pu: float | None = None
        """Under an AC transmission system, the twin has a voltage of its own."""

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        mail = inbox["passive"]
        if "feeder_measurement" in mail:
            self._loading = decode(FeederMeasurement, only(mail["feeder_measurement"])).loading
        if "passive_pu" in mail:
            self._source_pu = only(mail["passive_pu"])
        if step != self._step:
            self._step, self._earlier_memory = step, self._memory
        if "forecast_steps" in mail:
            self._forecaster = self._forecaster or PassiveForecaster(self._scenario)
            steps = only(mail["forecast_steps"])
            forecast = self._forecaster.forecast(step, steps, self._source_pu, self._earlier_memory)
            return {"passive": {"passive_forecast": forecast}}
        if "feeder_meter" not in mail:
            return {}
        reports = mail.get("device_report", {})
        real = {entity_of(sender): decode(Report, sent) for sender, sent in reports.items()}
        source_pu = self._source_pu or self._loading.source_pu
        report = self._twin.step(step, replace(self._loading, source_pu=source_pu))
        report.figures["missing_kwh"] = self._twin.missing_kwh(real)
        report.tables["twin_devices"] = self._twin.devices(real)
        self._memory = report.memory
        meter = Meter(report.figures["passive_kw"], report.figures["passive_kvar"])
        return {"passive": {"report": report, "meter": meter}}
