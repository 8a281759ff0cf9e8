"""Dispatchable PV: equation (4)."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
from pydantic import Field

from cosim.arrays import Floats
from cosim.devices.base import (
    DeviceKind,
    DeviceModel,
    Outcome,
    Outlook,
    State,
    Trajectory,
    scaled,
)
from cosim.devices.inverter import InverterSpec, capacity_circle, within_circle


class PvSpec(InverterSpec):
    generation_cost_per_mwh: float = 0.0
    """The cost of each MWh generated: the paper's c1."""
    curtailment_cost_per_mwh: float = Field(10.0, ge=0)
    """The cost of a curtailed MWh when all of `kw` is curtailed; it grows with the square (c2)."""


class Arrays(DeviceKind[PvSpec]):
    spec = PvSpec
    weather = ("pv",)
    free_reactive_power = True

    @property
    def port_kva(self) -> Floats:
        return self.per_port("capacity_kva")

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        return {"available_kw": self._available_kw(outlook)}

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        curtailed_kw = given["available_kw"] @ self.port_sum - power.total_kw
        per_kw, per_kw2 = self._cost_factors()
        return DeviceModel(
            constraints=[
                power.p_kw >= 0,
                power.p_kw <= given["available_kw"],
                capacity_circle(power, self.port_kva),
            ],
            cost=cp.sum(power.total_kw @ per_kw) + cp.sum(scaled(per_kw2, cp.square(curtailed_kw))),
        )

    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        available_kw = self._available_kw(now)[0]
        p_kw, q_kvar = within_circle(np.clip(p_kw, 0, available_kw), q_kvar, self.port_kva)
        per_kw, per_kw2 = self._cost_factors()
        cost = per_kw @ self.totals(p_kw) + per_kw2 @ self.totals(available_kw - p_kw) ** 2
        unused_kw = np.maximum(np.minimum(available_kw, self.port_kva) - p_kw, 0)
        return Outcome(p_kw, q_kvar, float(cost), curtailed_kw=float(unused_kw.sum()))

    def passive_kw(self, state: State, now: Outlook) -> Floats:
        return self.per_port("kw")

    def _available_kw(self, outlook: Outlook) -> Floats:
        return np.outer(np.clip(outlook.pv, 0, 1), self.per_port("kw"))

    def _cost_factors(self) -> tuple[Floats, Floats]:
        mwh_per_kw = self.step_h / 1e3
        return (
            self.values("generation_cost_per_mwh") * mwh_per_kw,
            self.values("curtailment_cost_per_mwh") * mwh_per_kw / self.values("kw"),
        )
