"""Directly controllable loads: equation (6)."""

from collections.abc import Mapping
from typing import Self

import cvxpy as cp
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.devices.base import (
    MAX_RATING,
    DeviceKind,
    DeviceModel,
    Outcome,
    Outlook,
    State,
    Trajectory,
)
from cosim.devices.load import LoadSpec, load_constraints, load_injection
from cosim.section import key_error


class FlexibleLoadSpec(LoadSpec):
    min_kw: float = Field(0.0, ge=0, le=MAX_RATING)
    """The least it draws, in total over its phases."""
    max_kw: float = Field(gt=0, le=MAX_RATING)
    """The most it draws."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_kw > self.max_kw:
            raise key_error("min_kw", f"is above max_kw ({self.max_kw:g}). Swap them.")
        return self


class FlexibleLoads(DeviceKind[FlexibleLoadSpec]):
    spec = FlexibleLoadSpec

    @property
    def port_kva(self) -> Floats:
        return self.per_port("max_kw")

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        return DeviceModel(load_constraints(power, *self._range()))

    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        return Outcome(*load_injection(p_kw, *self._range()))

    def _range(self) -> tuple[Floats, Floats, Floats]:
        kvar_per_kw = self.values("kvar_per_kw")[self.device_of_port]
        return self.per_port("min_kw"), self.per_port("max_kw"), kvar_per_kw
