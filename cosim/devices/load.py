"""What flexible loads and HVAC share: a range of power at a fixed power factor."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from pydantic import Field

from cosim.arrays import Floats
from cosim.devices.base import DeviceKind, DeviceSpec, Outlook, State, Trajectory, each_step, scaled

_BISECTIONS = 30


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


def least_draw_kw(
    kind: DeviceKind[Any], state: State, now: Outlook, short_of: Callable[[State], Floats]
) -> Floats:
    """The least draw, up to `kw`, that leaves each device no longer short of its target."""
    full_kw, low, high = -kind.per_port("kw"), *np.outer([0, 1], np.ones(len(kind.specs)))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        after = kind.apply(state, middle[kind.device_of_port] * full_kw, 0 * full_kw, now)
        short = short_of(after.state) > 0
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray(high[kind.device_of_port] * full_kw)
