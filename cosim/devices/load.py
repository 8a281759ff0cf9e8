"""What flexible loads and HVAC share: a range of power at a fixed power factor."""

import math

import cvxpy as cp
import numpy as np
from pydantic import Field

from cosim.arrays import Floats
from cosim.devices.base import DeviceSpec, Trajectory, each_step, scaled


class LoadSpec(DeviceSpec):
    power_factor: float = Field(0.95, gt=0, le=1)
    """Lagging, and the same at any power."""

    @property
    def kvar_per_kw(self) -> float:
        """The paper's eta."""
        return math.tan(math.acos(self.power_factor))


def load_constraints(
    power: Trajectory, min_kw: Floats, max_kw: Floats, kvar_per_kw: Floats
) -> list[cp.Constraint]:
    """Equations (6) and (7a, b). The limits are of consumption, a port each."""
    return [
        -power.p_kw >= each_step(min_kw, power.p_kw),
        -power.p_kw <= each_step(max_kw, power.p_kw),
        power.q_kvar == scaled(kvar_per_kw, power.p_kw),
    ]


def load_injection(
    p_kw: Floats, min_kw: Floats, max_kw: Floats, kvar_per_kw: Floats
) -> tuple[Floats, Floats]:
    p_kw = np.clip(p_kw, -max_kw, -min_kw)
    return p_kw, kvar_per_kw * p_kw
