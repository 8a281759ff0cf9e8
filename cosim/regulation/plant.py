"""A feeder with its devices and its tracker, and its passive twin, each run tick by tick."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats, packed
from cosim.devices.part_time import part_time_vehicles, presence_factors
from cosim.grid.blame import PLANT, power_flows_of
from cosim.grid.network import Loading
from cosim.messages import Injections, Report, TickOrders
from cosim.plant.devices import DevicePlant
from cosim.plant.passive import PassiveFeeder
from cosim.randomness import stream
from cosim.regulation.devices import TickedKind
from cosim.regulation.feeder import TickedFeeder
from cosim.regulation.presence import with_presence
from cosim.regulation.tracker import tracker_for
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed

_WITHIN = "within the step"
"""In the feeder's memory: the lags, the tracker, and the meter's last reading."""


class TickedPlant:
    """Measure `feeder` and `devices`, then `run`. A step may be run again; the last run counts."""

    def __init__(self, scenario: Scenario, memory: Mapping[str, Any]) -> None:
        """`memory` is the checkpoint's, by role."""
        self._scenario, fleet = scenario, scenario.fleet
        self.feeder = TickedFeeder(scenario, memory.get("feeder"))
        self.devices = {k: DevicePlant(scenario, k, memory.get(k)) for k in fleet.by_kind}
        self._kinds = {k: TickedKind(scenario, k, fleet.as_built(k)) for k in fleet.by_kind}
        self._step = -1
        self._memory = self._earlier = (memory.get("feeder") or {}).get(_WITHIN, {})

    @timed("plant")
    def run(self, step: int, orders: TickOrders) -> dict[str, Report]:
        """The reports of the feeder and of each kind."""
        if step != self._step:
            self._step, self._earlier = step, self._memory
        orders = with_presence(orders, self._scenario.fleet, step)
        self.feeder.begin()
        for name, kind in self._kinds.items():
            kind.begin(step, self.devices[name].state, self._earlier.get("lags", {}).get(name))
        with power_flows_of(PLANT, self._scenario.name, step):
            applied_kva, memory = self._hold(orders.held) if orders.held else self._track(orders)
            report = self.feeder.report()
        self._memory = memory | {"lags": {k: kind.lag.memory for k, kind in self._kinds.items()}}
        reports = {"feeder": self._with_ticks(report, orders, applied_kva)}
        for name, kind in self._kinds.items():
            cuts = kind.cuts()
            ports = self._scenario.fleet.port_slices[name]
            alone = orders.held.at(ports).left_alone if orders.held else None
            reports[name] = self.devices[name].close(kind.outcome(), cuts.real, cuts.imag, alone)
        return reports

    def _hold(self, setpoints: Injections) -> tuple[list[Complexes], dict[str, Any]]:
        parts = [np.zeros((self._scenario.timeline.ticks, 0), complex)]
        factors = presence_factors(self._scenario.fleet, self._step)
        for name, ports in self._scenario.fleet.port_slices.items():
            own = setpoints.at(ports), None if factors is None else factors[:, ports]
            parts.append(np.array(list(self._kinds[name].hold(self._step, *own))))
        applied_kva = list(np.hstack(parts))
        for kva in applied_kva:
            self.feeder.flow(kva)
        return applied_kva, {}

    def _track(self, orders: TickOrders) -> tuple[list[Complexes], dict[str, Any]]:
        assert orders.tables and orders.command_kw is not None
        scenario, step, earlier = self._scenario, self._step, self._earlier
        tracker = tracker_for(scenario, step, earlier.get("tracker", {}))
        noise = stream(scenario.settings.seed, "meter", step).standard_normal(
            len(orders.command_kw)
        )
        errors_kw = (scenario.settings.measurement.meter_error_kw * noise).tolist()
        kinds = [(self._kinds[name], ports) for name, ports in scenario.fleet.port_slices.items()]
        meter_kw, applied_kva = earlier.get("meter_kw"), []
        tables = np.repeat(np.arange(len(orders.tables)), orders.table_ticks).tolist()
        for tick, command_kw in enumerate(orders.command_kw.tolist()):
            kva = tracker(tick, orders.tables[tables[tick]], command_kw, meter_kw)
            applied_kva.append(np.concatenate([kind.follow(kva[ports]) for kind, ports in kinds]))
            meter_kw = self.feeder.flow(applied_kva[-1]) + errors_kw[tick]
        return applied_kva, {"tracker": tracker.memory, "meter_kw": meter_kw}

    def _with_ticks(self, report: Report, orders: TickOrders, kva: list[Complexes]) -> Report:
        scenario, step, timeline = self._scenario, self._step, self._scenario.timeline
        ticks, figures = report.tables["ticks"], dict(report.figures)
        actual_kw: Floats = np.array(ticks["actual_kw"])
        # A feeder that makes no offer is asked for nothing but what it does.
        command_kw = actual_kw if orders.command_kw is None else orders.command_kw
        centre_kw = actual_kw if orders.held else np.full(timeline.ticks, orders.centre_kw)
        miss_kw = np.abs(actual_kw - command_kw)
        figures |= {"miss_kw": float(miss_kw.mean()), "max_miss_kw": float(miss_kw.max())}
        figures["out_of_reach_kw"] = _out_of_reach_kw(orders)
        figures["part_time_vehicles"] = part_time_vehicles(scenario.fleet, step)
        if orders.command_kvar is not None:
            miss_kvar = np.array(ticks["actual_kvar"]) - orders.command_kvar
            figures["miss_kvar"] = float(np.abs(miss_kvar).mean())
        figures["pv_available_kw"] = self._kinds["pv"].available_kw if "pv" in self._kinds else 0.0
        signal = np.full(timeline.ticks, np.nan)
        if scenario.settings.operator.policy == "signal":
            signal = scenario.at_ticks("operator.signal", step)
        asked = {"signal": signal, "centre_kw": centre_kw, "command_kw": command_kw}
        second = ((step * timeline.ticks + np.arange(timeline.ticks)) * timeline.tick_s).round(6)
        tables = report.tables | {
            "ticks": {k: v.tolist() for k, v in ({"second": second} | asked).items()} | ticks,
            "tick_setpoints": {"kva": [packed(np.array(kva), "complex64")]},
        }
        return replace(
            report, figures=figures, tables=tables, memory=report.memory | {_WITHIN: self._memory}
        )


def _out_of_reach_kw(orders: TickOrders) -> float:
    """The mean distance of the ticks' commands from what their tables can give."""
    if orders.command_kw is None:
        return 0.0
    ends_kw = np.repeat([one.import_kw[[0, -1]] for one in orders.tables], orders.table_ticks, 0)
    return float(np.abs(orders.command_kw - np.clip(orders.command_kw, *ends_kw.T)).mean())


class TickedTwin(PassiveFeeder):
    """It meets the same load and weather as the plant, at the same rate."""

    _feeder: TickedFeeder
    feeder_class = TickedFeeder

    def __init__(self, scenario: Scenario, memory: Mapping[str, Any] | None = None) -> None:
        super().__init__(scenario, memory)
        self._ticked = {k: TickedKind(scenario, k, kind) for k, kind in self._kinds.items()}

    def step(self, step: int, loading: Loading) -> Report:
        report = super().step(step, loading)
        return replace(report, tables={"ticks": {"passive_kw": self._import_kva.real.tolist()}})

    def _move_devices(self, step: int) -> None:
        parts = [np.zeros((self._scenario.timeline.ticks, 0), complex)]
        for name, kind in self._ticked.items():
            kind.begin(step, self._states[name])
            parts.append(np.array([kind.idle() for _ in parts[0]]))
            self._outcomes[name] = kind.outcome()
        self._kva_by_tick = np.hstack(parts)

    def _meter(self) -> tuple[complex, bool]:
        self._feeder.begin()
        self._import_kva, broken = self._feeder.passed(self._kva_by_tick)
        return complex(self._import_kva.mean()), broken
