"""The feeder and its devices together, for stepping a closed loop by hand."""

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.messages import DeviceMeasurement, FeederMeasurement, Injections
from cosim.plant.devices import DevicePlant
from cosim.plant.feeder import FeederPlant
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import require_one_feeder


class Plant:
    """The simulated feeder and its devices. At each step, call `measure`, then `apply`."""

    def __init__(self, scenario: Scenario) -> None:
        require_one_feeder(scenario, "Plant")
        self.step = 0
        self._steps, self._ports = scenario.timeline.steps, len(scenario.fleet.ports)
        self._slices = scenario.fleet.port_slices
        self._feeder = FeederPlant(scenario)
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

    def apply(self, setpoints: Injections) -> "pd.Series[float]":
        """Run the present step, and return its figures, `actual_kw` among them."""
        self.measure()
        for values in (setpoints.p_kw, setpoints.q_kvar):
            if np.shape(values) != (self._ports,) or not np.isfinite(values).all():
                raise InputError(f"set-points must be {self._ports} finite numbers, one a port.")
        applied, reports = zip(
            *(
                plant.apply(self.step, setpoints.at(self._slices[kind]))
                for kind, plant in self._devices.items()
            ),
            strict=True,
        )
        flow = self._feeder.solve(Injections.joined(applied))
        figures = pd.DataFrame([report.figures for report in (flow, *reports)]).sum()
        figures.name, self.step, self._measured = self.step, self.step + 1, None
        return figures
