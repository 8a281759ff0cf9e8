"""The feeder and its devices together, for stepping a closed loop without mosaik."""

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.grid.feeder import Feeder
from cosim.messages import DeviceMeasurement, FeederMeasurement, Injections, Report
from cosim.plant.devices import DevicePlant
from cosim.plant.feeder import FeederPlant
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import require_one_feeder
from cosim.scenario.tick_checks import refuse_ticks


class WholePlant:
    def __init__(self, scenario: Scenario, engine: Feeder | None = None) -> None:
        self.step = 0
        self._steps, self._slices = scenario.timeline.steps, scenario.fleet.port_slices
        self._feeder = FeederPlant(scenario, engine=engine)
        self._devices = {kind: DevicePlant(scenario, kind) for kind in self._slices}
        self._measured: FeederMeasurement | None = None

    def measure(self) -> tuple[FeederMeasurement, DeviceMeasurement]:
        """What the controller may know at the start of the present step."""
        if self.step >= self._steps:
            raise InputError(f"the scenario ends after {self._steps} steps. Raise time.steps.")
        if self._measured is None:
            self._measured = self._feeder.measure(self.step)
        devices = DeviceMeasurement({})
        for plant in self._devices.values():
            devices = devices.joined(plant.measure(self.step))
        return self._measured, devices

    def advance(self, setpoints: Injections) -> tuple[Report, dict[str, Report]]:
        """Run the step last measured. The reports are the feeder's, and each kind's."""
        applied, reports = {}, {}
        for kind, plant in self._devices.items():
            applied[kind], reports[kind] = plant.apply(self.step, setpoints.at(self._slices[kind]))
        flow = self._feeder.solve(Injections.joined(list(applied.values())))
        self.step, self._measured = self.step + 1, None
        return flow, reports


class Plant:
    """The simulated feeder and its devices. At each step, call `measure`, then `apply`."""

    def __init__(self, scenario: Scenario) -> None:
        self._plant = WholePlant(require_one_feeder(scenario, "Plant"))
        refuse_ticks(scenario, "a Plant that you step by hand")
        self._ports = len(scenario.fleet.ports)

    @property
    def step(self) -> int:
        """The present step."""
        return self._plant.step

    @step.setter
    def step(self, step: int) -> None:
        self._plant.step = step

    def measure(self) -> tuple[FeederMeasurement, DeviceMeasurement]:
        """What the controller may know at the start of the present step."""
        return self._plant.measure()

    def apply(self, setpoints: Injections) -> "pd.Series[float]":
        """Run the present step, and return its figures, `actual_kw` among them."""
        step = self.measure()[0].step
        for values in (setpoints.p_kw, setpoints.q_kvar):
            if np.shape(values) != (self._ports,) or not np.isfinite(values).all():
                raise InputError(f"set-points must be {self._ports} finite numbers, one a port.")
        flow, reports = self._plant.advance(setpoints)
        figures = pd.DataFrame([report.figures for report in (flow, *reports.values())]).sum()
        figures.name = step
        return figures
