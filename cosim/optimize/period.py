"""The feeder over a whole period, with regulators and capacitors where each step has them."""

from collections.abc import Iterator

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.blame import MODEL, power_flows_of
from cosim.grid.feeder import Feeder
from cosim.grid.linear import along
from cosim.grid.opendss.controls import Settings
from cosim.grid.watch import Reading
from cosim.optimize.grid_model import GridModel, PowerFlowCheck, StepGrid
from cosim.scenario.resolved import Scenario


def idle_positions(scenario: Scenario, feeder: Feeder, steps: int) -> Iterator[Settings]:
    """Move a new feeder's controls step by step, as the plant would with every device at zero."""
    controls = scenario.settings.feeder.controls
    for step in range(steps):
        before_plan = controls == "between_steps" and scenario.commitment_at(step) > 0
        if step == 0 or before_plan or controls == "live":
            with power_flows_of(MODEL, scenario.name, step):
                feeder.settle(scenario.loading(step))
        yield feeder.settings


def import_of(check: PowerFlowCheck, kva: Complexes, phase: int | None) -> float:
    if phase is None:
        return check.reading.import_kw
    model = check.model
    change_kw = along(model.phase_import_gradients(), kva - model.point.kva)
    return float((model.phase_import_kw() + change_kw)[phase - 1])


class Reach:
    """How far each watched quantity gets at each step, over many dispatches."""

    def __init__(self) -> None:
        self.readings: dict[int, tuple[Reading, Reading]] = {}
        """By step: with the lowest voltages, and with the highest; both with the most current."""

    def include(self, step: int, reading: Reading) -> None:
        low, high = self.readings.get(step, (reading, reading))
        largest = np.maximum(np.abs(low.phasors), np.abs(reading.phasors)).astype(complex)
        self.readings[step] = (
            Reading(np.minimum(low.voltage_pu, reading.voltage_pu), largest, np.nan),
            Reading(np.maximum(high.voltage_pu, reading.voltage_pu), largest, np.nan),
        )


class PeriodModel(GridModel):
    """Live controls are held too, because their positions would depend on every earlier command."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.is_live = False
        self.inverters = scenario.fleet.free_reactive
        self.grids: list[StepGrid] = []
        positions = idle_positions(scenario, self.feeder, scenario.timeline.steps)
        for step, settings in enumerate(positions):
            self.positions = settings
            with power_flows_of(MODEL, scenario.name, step):
                self.grids += self.steps(step, [scenario.loading(step)])
