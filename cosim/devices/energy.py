"""What batteries and vehicles share: stored energy with losses and wear."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.devices.base import MAX_RATING, DeviceKind, DeviceSpec
from cosim.section import key_error


class EnergySpec(DeviceSpec):
    kwh: float = Field(gt=0, le=MAX_RATING)
    """Energy capacity."""
    min_soc: float = Field(0.1, ge=0, le=1)
    """The least share of `kwh` to hold."""
    max_soc: float = Field(1.0, ge=0, le=1)
    """The greatest share of `kwh` to hold."""
    charge_efficiency: float = Field(1.0, gt=0, le=1)
    """The share of the power drawn that is stored."""
    discharge_efficiency: float = Field(1.0, gt=0, le=1)
    """The share of the energy released that reaches the feeder."""
    wear_cost_per_mwh: float = Field(10.0, ge=0)
    """The cost of a MWh in or out at full power; it grows with the square (the paper's c_e)."""

    @model_validator(mode="after")
    def _check_soc_order(self) -> Self:
        if self.min_soc > self.max_soc:
            raise key_error("min_soc", f"is above max_soc ({self.max_soc:g}). Swap them.")
        return self


def loss_lines(kind: DeviceKind[Any], hours: Floats | float) -> tuple[Floats, Floats]:
    """The kWh that one kW moves in `hours`, when charging and when discharging."""
    return hours * kind.values("charge_efficiency"), hours / kind.values("discharge_efficiency")


def released_kwh(total_kw: Floats, charging_h: Floats, discharging_h: Floats) -> Floats:
    """By how much an injection lowers the stored energy."""
    return np.maximum(charging_h * total_kw, discharging_h * total_kw)


def wear_per_kw2(kind: DeviceKind[Any]) -> Floats:
    """The cost of one step, for each square of the power."""
    return kind.values("wear_cost_per_mwh") * kind.step_h / 1e3 / kind.values("kw")
