"""The real feeder: its load, its regulators and capacitors, and its nonlinear power flow."""

from typing import Any

import numpy as np

from cosim.grid.limits import CURRENT_WEIGHT
from cosim.grid.linear import OperatingPoint
from cosim.grid.network import Loading
from cosim.messages import FeederMeasurement, Injections, Report
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed


class FeederPlant:
    def __init__(self, scenario: Scenario, memory: dict[str, Any] | None = None) -> None:
        self._scenario, self._stated = scenario, scenario.settings.feeder
        self._feeder = scenario.open_feeder()
        self._limits = scenario.stated_limits(self._feeder)
        self._loading = Loading()
        if memory:
            self._feeder.hold(tuple((element, setting) for element, setting in memory["settings"]))

    @timed("plant")
    def measure(self, step: int, loading: Loading | None = None) -> FeederMeasurement:
        """Begin a step. `loading` replaces the scenario's."""
        self._loading = loading or self._scenario.loading(step)
        before_plan = self._scenario.commitment_at(step) > 0
        if step == 0 or (before_plan and self._stated.controls != "frozen"):
            self._feeder.settle(self._loading)
        return FeederMeasurement(step, self._feeder.settings, self._loading)

    @timed("plant")
    def solve(self, injections: Injections) -> Report:
        """The power flow of the step last measured."""
        feeder, kva = self._feeder, injections.p_kw + 1j * injections.q_kvar
        if self._stated.controls == "live":
            feeder.settle(self._loading, kva)
        idle = feeder.solve(self._loading)
        return self._report(idle, feeder.solve(self._loading, kva, idle.volts))

    def _report(self, idle: OperatingPoint, point: OperatingPoint) -> Report:
        no_worse = self._stated.limits == "no_worse"
        limits = self._limits.admitting(idle.reading) if no_worse else self._limits
        reading, settings = point.reading, self._feeder.settings
        voltage_pu, current_pu = np.split(limits.excess_pu(reading), [2 * len(reading.voltage_pu)])
        figures = {
            "load_scale": self._loading.scale,
            "actual_kw": reading.import_kw,
            "idle_kw": idle.reading.import_kw,
            "v_min_pu": reading.voltage_pu.min(),
            "v_max_pu": reading.voltage_pu.max(),
            "voltage_excess_pu": voltage_pu.max(initial=0),
            "current_excess": current_pu.max(initial=0) / CURRENT_WEIGHT,
        }
        widened = int((self._limits.excess_pu(idle.reading) > 0).sum()) if no_worse else 0
        tables: dict[str, dict[str, list[Any]]] = {
            "nodes": {"voltage_pu": reading.voltage_pu.tolist()},
            "lines": {"current_a": np.abs(reading.phasors[self._feeder.watch.lines]).tolist()},
            "controls": {"element": [e for e, _ in settings], "setting": [s for _, s in settings]},
        }
        if self._loading.source_pu is not None:
            figures["source_pu"] = self._loading.source_pu
        return Report(
            {name: float(value) for name, value in figures.items()} | {"widened_limits": widened},
            tables=tables,
            memory={"settings": settings},
        )
