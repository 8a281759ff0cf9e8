"""Batteries: equation (5), with charge and discharge losses."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator
from scipy.special import exprel

from cosim.arrays import Floats
from cosim.devices.base import (
    DeviceKind,
    DeviceModel,
    Outcome,
    Outlook,
    State,
    Trajectory,
    each_step,
    previous,
    scaled,
)
from cosim.devices.energy import EnergySpec, loss_lines, released_kwh, wear_per_kw2
from cosim.devices.inverter import InverterSpec, capacity_circle, within_circle
from cosim.section import key_error


class StorageSpec(EnergySpec, InverterSpec):
    initial_soc: float = Field(0.5, ge=0, le=1)
    """The share of `kwh` held at the start."""
    self_discharge_per_hour: float = Field(0.0, ge=0, lt=1)
    """The share of its energy lost in an idle hour."""

    @model_validator(mode="after")
    def _check_energy_limits(self) -> Self:
        if not self.min_soc <= self.initial_soc <= self.max_soc:
            limits = f"min_soc ({self.min_soc:g}) and max_soc ({self.max_soc:g})"
            raise key_error(
                "initial_soc", f"is {self.initial_soc:g}; it must lie between {limits}."
            )
        leak_kw = -np.log1p(-self.self_discharge_per_hour) * self.min_soc * self.kwh
        if leak_kw > self.charge_efficiency * min(self.kw, self.capacity_kva):
            problem = f"loses {leak_kw:.3g} kW at min_soc, more than it can charge. Lower it."
            raise key_error("self_discharge_per_hour", problem)
        return self


def decay_and_hours(loss_per_hour: Floats, step_h: float) -> tuple[Floats, Floats]:
    """Exact for constant power over a step: energy = decay * energy - hours * power."""
    exponent = np.log1p(-loss_per_hour) * step_h
    return np.exp(exponent), step_h * exprel(exponent)


class Batteries(DeviceKind[StorageSpec]):
    spec = StorageSpec
    free_reactive_power = True
    has_memory = True

    @property
    def port_kva(self) -> Floats:
        return self.per_port("capacity_kva")

    def initial_state(self) -> State:
        return {"soc": self.values("initial_soc")}

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        soc, kwh = state["soc"], self.values("kwh")
        # A battery found outside its limits may stay there, but go no further.
        rows = np.ones((outlook.steps, 1))
        return {
            "initial_kwh": soc * kwh,
            "min_kwh": rows * np.minimum(self.values("min_soc"), soc) * kwh,
            "max_kwh": rows * np.maximum(self.values("max_soc"), soc) * kwh,
        }

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        decay, charging_h, discharging_h = self._dynamics

        def after(energy_kwh: cp.Variable, hours: Floats) -> cp.Expression:
            start_kwh = previous(given["initial_kwh"], energy_kwh)
            end_kwh: cp.Expression = scaled(decay, start_kwh) - scaled(hours, power.total_kw)
            return end_kwh

        # The true energy follows the lower of two lines. The charging line alone bounds it from
        # above, so no plan can gain by charging and discharging at once.
        most_kwh = least_kwh = cp.Variable(power.total_kw.shape)
        constraints = [most_kwh == after(most_kwh, charging_h)]
        if (charging_h != discharging_h).any():
            least_kwh = cp.Variable(power.total_kw.shape)
            constraints += [least_kwh <= after(least_kwh, h) for h in (charging_h, discharging_h)]
        constraints += [
            most_kwh <= given["max_kwh"],
            least_kwh >= given["min_kwh"],
            capacity_circle(power, self.port_kva),
        ]
        if (self.per_port("kw") < self.port_kva).any():
            limit_kw = each_step(self.per_port("kw"), power.p_kw)
            constraints += [power.p_kw <= limit_kw, power.p_kw >= -limit_kw]
        return DeviceModel(
            constraints, cp.sum(scaled(wear_per_kw2(self), cp.square(power.total_kw)))
        )

    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        decay, charging_h, discharging_h = self._dynamics
        kwh, limit_kw = self.values("kwh"), self.per_port("kw")
        p_kw, q_kvar = within_circle(np.clip(p_kw, -limit_kw, limit_kw), q_kvar, self.port_kva)
        idle_kwh = decay * state["soc"] * kwh
        asked_kw = self.totals(p_kw)
        total_kw = np.clip(
            asked_kw,
            np.minimum(idle_kwh - self.values("max_soc") * kwh, 0) / charging_h,
            np.maximum(idle_kwh - self.values("min_soc") * kwh, 0) / discharging_h,
        )
        # Only the ports that push past the limit give way; the others may be balancing phases.
        pushing_kw = p_kw * (p_kw * asked_kw[self.device_of_port] > 0)
        pushing_total_kw = self.totals(pushing_kw)
        cut = (asked_kw - total_kw) / np.where(pushing_total_kw == 0, 1, pushing_total_kw)
        energy_kwh = idle_kwh - released_kwh(total_kw, charging_h, discharging_h)
        return Outcome(
            p_kw - pushing_kw * cut[self.device_of_port],
            q_kvar,
            cost=float(wear_per_kw2(self) @ total_kw**2),
            state={"soc": energy_kwh / kwh},
            recorded={"energy_kwh": energy_kwh},
        )

    @cached_property
    def _dynamics(self) -> tuple[Floats, Floats, Floats]:
        """The paper's kappa, and the kWh that one kW moves when charging and discharging."""
        decay, hours = decay_and_hours(self.values("self_discharge_per_hour"), self.step_h)
        return decay, *loss_lines(self, hours)
