"""The OpenDSS feeder as a mosaik simulator."""

from dataclasses import replace
from typing import Any, ClassVar

from cosim.codec import decode
from cosim.messages import Injections, Meter, Report
from cosim.plant.feeder import FeederPlant
from cosim.scenario.resolved import Scenario

from .participant import Inbox, Outbox, Participant, entity_of, only


class FeederSimulator(Participant):
    """Under an AC transmission system, it measures each time that its source's voltage arrives."""

    receives: ClassVar[tuple[str, ...]] = ("injections", "setpoints", "fed", "source_pu")
    sends: ClassVar[tuple[str, ...]] = ("feeder_measurement", "report", "meter")
    opens_step = True

    def set_up(self, scenario: Scenario, memory: dict[str, Any] | None) -> None:
        self._plant, self._kinds = FeederPlant(scenario, memory), list(scenario.fleet.by_kind)
        self._scenario = scenario

    def open(self, step: int, inbox: Inbox) -> Outbox:
        loading = self._scenario.loading(step)
        if "feeder" in inbox:  # from other people's simulators, or a federation
            fed = {k: v for sent in inbox["feeder"]["fed"].values() for k, v in sent.items()}
            scale, source_pu = (
                fed.get("load", loading.scale),
                fed.get("source_pu", loading.source_pu),
            )
            loading = replace(loading, scale=scale, source_pu=source_pu)
        self._loading = loading
        if self._scenario.settings.operator.power_flow == "ac":
            return {}
        return {"feeder": {"feeder_measurement": self._plant.measure(step, loading)}}

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        mail = inbox["feeder"]
        if "source_pu" in mail:
            loading = replace(self._loading, source_pu=only(mail["source_pu"]))
            return {"feeder": {"feeder_measurement": self._plant.measure(step, loading)}}
        # Without devices, the controller's empty set-points say that the step may be solved.
        by_kind = {entity_of(k): sent for k, sent in mail.get("injections", {}).items()}
        injections = Injections.joined([decode(Injections, by_kind[kind]) for kind in self._kinds])
        return metered(self._plant.solve(injections))


def metered(report: Report) -> Outbox:
    meter = Meter(report.figures["actual_kw"], report.figures["actual_kvar"])
    return {"feeder": {"report": report, "meter": meter}}
