"""Dispatchable PV: equation (4)."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats, Indices
from cosim.devices.base import (
    MAX_RATING,
    DeviceKind,
    DeviceModel,
    DeviceSpec,
    Outcome,
    Outlook,
    State,
    Trajectory,
    scaled,
)
from cosim.devices.inverter import InverterSpec, capacity_circle, within_circle
from cosim.readers.series import Series
from cosim.section import key_error


class PvSpec(InverterSpec):
    available: Series | None = None
    """Its own available share of `kw`, in place of `weather.pv`. `{name}` stands for its name."""
    limit_kw: float | None = Field(None, ge=0, le=MAX_RATING)
    """The most that it may inject, like OpenDSS's %Pmpp. What lies above is not available."""
    passive_power_factor: float = Field(1.0, ge=-1, le=1)
    """When it is left alone. A negative one absorbs kvar, as in OpenDSS."""
    passive_kvar: float = Field(0.0, ge=-MAX_RATING, le=MAX_RATING)
    """Or what it then injects at any power."""
    generation_cost_per_mwh: float = 0.0
    """The cost of each MWh generated: the paper's c1."""
    curtailment_cost_per_mwh: float = Field(10.0, ge=0)
    """The cost of a curtailed MWh when all of `kw` is curtailed; it grows with the square (c2)."""

    @model_validator(mode="after")
    def _check_passive(self) -> Self:
        if not self.passive_power_factor:
            raise key_error("passive_power_factor", "cannot be 0. Give passive_kvar in its place.")
        if self.passive_kvar and abs(self.passive_power_factor) < 1:
            raise key_error("passive_kvar", "cannot go with passive_power_factor. Remove one.")
        return self


class Arrays(DeviceKind[PvSpec]):
    spec = PvSpec
    weather = ("pv",)
    free_reactive_power = True

    @property
    def port_kva(self) -> Floats:
        return self.per_port("capacity_kva")

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        return {"available_kw": self.available_kw(outlook)}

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
        available_kw = self.available_kw(now)[0]
        p_kw, q_kvar = within_circle(np.clip(p_kw, 0, available_kw), q_kvar, self.port_kva)
        per_kw, per_kw2 = self._cost_factors()
        costs = per_kw * self.totals(p_kw) + per_kw2 * self.totals(available_kw - p_kw) ** 2
        unused_kw = np.maximum(np.minimum(available_kw, self.port_kva) - p_kw, 0)
        return Outcome(
            p_kw,
            q_kvar,
            float(costs.sum()),
            curtailed_kw=float(unused_kw.sum()),
            device_costs=costs,
            device_curtailed_kw=self.totals(unused_kw),
        )

    def cost_slopes(self, p_kw: Floats, now: Outlook) -> Floats:
        """What a kW more costs each device."""
        per_kw, per_kw2 = self._cost_factors()
        return np.asarray(per_kw - 2 * per_kw2 * self.totals(self.available_kw(now)[0] - p_kw))

    def passive_kw(self, state: State, now: Outlook) -> Floats:
        """Reactive power has priority, as it has by default in OpenDSS."""
        kvar = self.passive_kvar(state, now)
        room_kw = np.sqrt(self.port_kva**2 - kvar**2)
        return np.where(kvar == 0, self.per_port("kw"), room_kw)

    def passive_kvar(self, state: State, now: Outlook) -> Floats:
        factor = self.values("passive_power_factor")[self.device_of_port]
        kvar = self.available_kw(now)[0] * np.sqrt(1 - factor**2) / factor
        return np.asarray(
            np.clip(kvar + self.per_port("passive_kvar"), -self.port_kva, self.port_kva)
        )

    def available_kw(self, outlook: Outlook) -> Floats:
        """Steps by ports."""
        shares = np.repeat(outlook.pv[:, None], len(self.specs), axis=1)
        steps = slice(outlook.first_step, outlook.first_step + outlook.steps)
        for series, devices in self._own_sunshine:
            own = (series[steps] if series.ndim else series) * outlook.own_pv_ratio
            shares[:, devices] = np.reshape(own, (-1, 1))
        kw = np.clip(shares, 0, 1)[:, self.device_of_port] * self.per_port("kw")
        return np.asarray(np.fmin(kw, self.per_port("limit_kw")))

    @cached_property
    def _own_sunshine(self) -> list[tuple[Floats, Indices]]:
        """Each series once, with the devices that follow it. A scenario has read them by now."""
        followers: dict[int, list[int]] = {}
        for device, spec in enumerate(self.specs):
            if spec.available is not None:
                followers.setdefault(id(spec.available), []).append(device)
        return [
            (np.array(self.specs[devices[0]].available, float), np.array(devices))
            for devices in followers.values()
        ]

    def _cost_factors(self) -> tuple[Floats, Floats]:
        mwh_per_kw = self.step_h / 1e3
        return (
            self.values("generation_cost_per_mwh") * mwh_per_kw,
            self.values("curtailment_cost_per_mwh") * mwh_per_kw / self.values("kw"),
        )


def reads_weather(spec: DeviceSpec, key: str) -> bool:
    """Whether this device needs a key of `[weather]` that its kind reads."""
    return not (key == "pv" and isinstance(spec, PvSpec) and spec.available is not None)


def series_keys(spec: DeviceSpec) -> set[str]:
    """Those that a table of devices leaves out."""
    return {"available"} if isinstance(spec, PvSpec) else set()
