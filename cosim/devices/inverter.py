"""The capacity circle that PV and storage share: equations (4b) and (5b)."""

from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.devices.base import MAX_RATING, DeviceSpec, Trajectory, each_step
from cosim.section import key_error


class InverterSpec(DeviceSpec):
    kw: float = Field(gt=0, le=MAX_RATING)
    """Rated active power, in total over its phases."""
    kva: float | None = Field(None, gt=0, le=MAX_RATING)
    """The inverter's capacity. Default: `kw`."""

    @model_validator(mode="after")
    def _check_capacity(self) -> Self:
        if self.capacity_kva < self.kw / 10:
            raise key_error("kva", f"is under a tenth of kw ({self.kw:g}). Give it in kVA.")
        return self

    @property
    def capacity_kva(self) -> float:
        return self.kva or self.kw


def capacity_circle(power: Trajectory, port_kva: Floats) -> cp.Constraint:
    both = cp.vstack([cp.vec(power.p_kw, order="C"), cp.vec(power.q_kvar, order="C")])
    return cp.SOC(cp.Constant(each_step(port_kva, power.p_kw).ravel()), both)


def within_circle(p_kw: Floats, q_kvar: Floats, port_kva: Floats) -> tuple[Floats, Floats]:
    """Set-points outside the circle, pulled straight back onto it."""
    share = port_kva / np.maximum(np.hypot(p_kw, q_kvar), port_kva)
    return p_kw * share, q_kvar * share
