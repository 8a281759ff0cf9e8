"""What the energy in devices is worth after the last step, to the summary and to plans alike."""

from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import DeviceKind
from cosim.devices.storage import Batteries, decay_and_hours
from cosim.scenario.resolved import Scenario


def end_price_per_mwh(scenario: Scenario, prices: Floats | None = None) -> float:
    """The stated price, or else the median of the run's `prices`, by default the market's.

    `flexibility_value` takes the prices of the passive system.
    """
    if (stated := scenario.settings.operator.refill_cost_per_mwh) is not None:
        return stated
    if prices is None:
        prices = scenario.values("market.energy_price", 0, scenario.timeline.steps)
    return float(np.median(prices))


def priced_kwh(kind: DeviceKind[Any], stored_kwh: cp.Expression) -> cp.Expression:
    """What that price applies to, up to a constant, from a model's `stored_kwh`. It is concave.

    A lossy battery that ends below its passive twin must buy more than it lacks, and one that ends
    above can sell less than it has. Every other `stored_kwh` is already an import.
    """
    if not isinstance(kind, Batteries):
        return stored_kwh
    charging, discharging = kind.values("charge_efficiency"), kind.values("discharge_efficiency")
    if (charging * discharging == 1).all():
        return stored_kwh
    hours = kind.timeline.steps * kind.step_h
    kept, _ = decay_and_hours(kind.values("self_discharge_per_hour"), hours)
    surplus_kwh = stored_kwh - kept * kind.values("initial_soc") * kind.values("kwh")
    return cp.minimum(cp.multiply(1 / charging, surplus_kwh), cp.multiply(discharging, surplus_kwh))
