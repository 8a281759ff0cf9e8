"""The real feeder: its load, its regulators and capacitors, and its nonlinear power flow."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.blame import PLANT, power_flows_of
from cosim.grid.feeder import Feeder
from cosim.grid.limits import PROMISE_PU, Limits
from cosim.grid.linear import OperatingPoint
from cosim.grid.network import Loading
from cosim.grid.opendss.controls import Settings
from cosim.messages import FeederMeasurement, Injections, Report
from cosim.plant.meters import excess_figures, extremes, loading_figures
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed


class FeederPlant:
    """A step may be measured and solved again, as when the source's voltage has moved."""

    def __init__(
        self, scenario: Scenario, memory: dict[str, Any] | None = None, engine: Feeder | None = None
    ) -> None:
        self._scenario, self._stated = scenario, scenario.settings.feeder
        self._feeder = engine or scenario.open_feeder()
        self._limits = scenario.stated_limits(self._feeder)
        self._step, self._loading = -1, Loading()
        self._reads_voltages = scenario.settings.controller.is_users
        self._kva = self._earlier_kva = self._feeder.no_injection
        if memory and "kva" in memory:
            self._kva = np.array(memory["kva"], float).view(complex)
        if memory:
            self._feeder.hold(tuple((element, setting) for element, setting in memory["settings"]))
        self._last_step_left: Settings = self._feeder.settings
        self._measured: Settings = self._feeder.settings

    @property
    def memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = {"settings": self._feeder.settings}
        return memory | ({"kva": self._kva.view(float).tolist()} if self._reads_voltages else {})

    @timed("plant")
    def measure(self, step: int, loading: Loading | None = None) -> FeederMeasurement:
        """Begin a step. `loading` replaces the scenario's."""
        with power_flows_of(PLANT, self._scenario.name, step):
            return self._measure(step, loading)

    def _measure(self, step: int, loading: Loading | None) -> FeederMeasurement:
        self._loading, feeder = loading or self._scenario.loading(step), self._feeder
        if step != self._step:
            self._step, left, self._earlier_kva = step, feeder.settings, self._kva
            before_plan = self._scenario.commitment_at(step) > 0
            if step == 0 or (before_plan and self._stated.controls != "frozen"):
                feeder.settle(self._loading)
            self._measured = feeder.settings
            self._last_step_left = left if step else self._measured
        voltage_pu = None
        if self._reads_voltages:
            feeder.hold(self._measured)
            voltage_pu = feeder.solve(self._loading, self._earlier_kva).reading.voltage_pu
        return FeederMeasurement(step, self._measured, self._loading, voltage_pu)

    @timed("plant")
    def solve(self, injections: Injections) -> Report:
        """The power flow of the step last measured."""
        with power_flows_of(PLANT, self._scenario.name, self._step):
            kva = self._let_controls_act(injections)
            idle = self._feeder.solve(self._loading)
            return self._report(idle, self._feeder.solve(self._loading, kva, idle.volts))

    @timed("plant")
    def meter(self, injections: Injections) -> tuple[complex, bool]:
        """Only the import in kW + j kvar, and whether a limit is broken."""
        kva = self._let_controls_act(injections)
        reading = self._feeder.solve(self._loading, kva).reading
        broken = self._in_step(self._limits).excess_pu(reading).max() > PROMISE_PU
        if broken and self._stated.limits == "no_worse":
            limits = self._enforced(self._feeder.solve(self._loading))
            broken = limits.excess_pu(reading).max() > PROMISE_PU
        return complex(reading.import_kw, reading.import_kvar), bool(broken)

    def _let_controls_act(self, injections: Injections) -> Complexes:
        self._kva = kva = injections.p_kw + 1j * injections.q_kvar
        if self._stated.controls == "live":
            self._feeder.hold(self._measured)
            self._feeder.settle(self._loading, kva)
        return kva

    def _in_step(self, limits: Limits) -> Limits:
        return replace(limits, import_range_kw=self._scenario.import_range_kw(self._step))

    def _enforced(self, idle: OperatingPoint) -> Limits:
        no_worse = self._stated.limits == "no_worse"
        return self._in_step(self._limits.admitting(idle.reading) if no_worse else self._limits)

    def _report(self, idle: OperatingPoint, point: OperatingPoint) -> Report:
        """`point` is the power flow that was solved last."""
        reading, watch, enforced = point.reading, self._feeder.watch, self._enforced(idle)
        figures = {
            "load_scale": self._loading.scale,
            "actual_kw": reading.import_kw,
            "actual_kvar": reading.import_kvar,
            "idle_kw": idle.reading.import_kw,
            "losses_kw": self._feeder.losses_kw(point),
            **loading_figures(watch, reading),
            **excess_figures(watch, enforced, enforced.excess_pu(reading)),
        }
        if self._loading.source_pu is not None:
            figures["source_pu"] = self._loading.source_pu
        counts = self._counts(int((self._limits.excess_pu(idle.reading) > 0).sum()))
        amps = np.abs(reading.phasors)
        tables: dict[str, dict[str, list[Any]]] = {
            "nodes": {"voltage_pu": reading.voltage_pu.tolist()},
            "lines": {"current_a": amps[watch.lines].tolist()},
            "transformers": {"current_a": amps[watch.windings].tolist()},
            "extremes": extremes(watch, self._stated, idle.reading, reading),
            "controls": self._controls(),
        }
        plain = {name: float(value) for name, value in figures.items()}
        return Report(plain | counts, tables=tables, memory=self.memory)

    def _counts(self, broken_when_idle: float) -> dict[str, float]:
        """The regulators are judged by the power flow that was solved last."""
        are_held, feeder = self._stated.controls in ("between_steps", "frozen"), self._feeder
        return {
            "widened_limits": broken_when_idle if self._stated.limits == "no_worse" else 0,
            "tap_changes": feeder.taps_between(self._last_step_left, feeder.settings),
            "regulators_outside_band": feeder.regulators_outside_band() if are_held else 0,
        }

    def _controls(self) -> dict[str, list[Any]]:
        settings = self._feeder.settings
        return {"element": [e for e, _ in settings], "setting": [s for _, s in settings]}
