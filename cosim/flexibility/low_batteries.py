"""Batteries that start below `min_soc`, in a plan that is followed to its end.

Such a battery may discharge only once it has charged above `min_soc`, and then only down to it.
That set of schedules is not convex, so a plan for a whole period keeps to one of two convex parts.
"""

from collections.abc import Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import DeviceModel, Outlook, State, Trajectory
from cosim.devices.storage import Batteries
from cosim.scenario.resolved import Scenario


class ChargingOnly(Batteries):
    """It never discharges. An envelope loses nothing by that: its lower bound would not charge."""

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        model = super().model(power, given)
        low = np.flatnonzero(self.values("initial_soc") < self.values("min_soc"))
        return replace(model, constraints=[*model.constraints, power.total_kw[:, low] <= 0])


class RecoveringFirst(Batteries):
    """It charges to `min_soc` as fast as it can, and is an ordinary battery from then on."""

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        inputs = super().inputs(state, outlook)
        reach_kwh = self._at_full_charge_kwh(inputs["initial_kwh"], np.arange(outlook.steps) + 1)
        floor_kwh = np.minimum(self.values("min_soc") * self.values("kwh"), reach_kwh)
        return inputs | {"min_kwh": np.maximum(inputs["min_kwh"], floor_kwh)}


def with_low_batteries_as(kind: type[Batteries], scenario: Scenario) -> Scenario:
    fleet = scenario.fleet
    if "storage" not in fleet.by_kind or fleet.kinds["storage"] is not Batteries:
        return scenario
    batteries = fleet.as_modelled("storage")
    if (batteries.values("initial_soc") >= batteries.values("min_soc")).all():
        return scenario
    return replace(scenario, fleet=replace(fleet, kinds={**fleet.kinds, "storage": kind}))
