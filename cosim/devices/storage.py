"""Batteries: equation (5), with charge and discharge losses."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator
from scipy.special import exprel

from cosim.arrays import Floats, Indices
from cosim.devices.base import (
    DeviceKind,
    DeviceModel,
    Holdable,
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
from cosim.errors import InputError
from cosim.section import key_error
from cosim.timeline import Timeline

_ROUNDING = 1e-9


class StorageSpec(EnergySpec, InverterSpec):
    initial_soc: float = Field(0.5, ge=0, le=1)
    """The share of `kwh` held at the start. Beyond `min_soc` or `max_soc`, it goes no further."""
    final_soc: float | None = Field(None, ge=0, le=1)
    """The least share of `kwh` to hold when the run ends, whatever is commanded."""
    self_discharge_per_hour: float = Field(0.0, ge=0, lt=1)
    """The share of its energy lost in an idle hour."""

    @model_validator(mode="after")
    def _check_energy_limits(self) -> Self:
        above = f"which is above max_soc ({self.max_soc:g})."
        if (self.final_soc or 0) > self.max_soc:
            raise key_error("final_soc", f"is {self.final_soc:g}, {above}")
        if self.initial_soc > self.max_soc and "initial_soc" not in self.model_fields_set:
            raise key_error("initial_soc", f"is {self.initial_soc:g} by default, {above} State it.")
        leak_kw = -np.log1p(-self.self_discharge_per_hour) * self.min_soc * self.kwh
        if leak_kw > self.charge_efficiency * min(self.kw, self.capacity_kva):
            problem = f"loses {leak_kw:.3g} kW at min_soc, more than it can charge. Lower it."
            raise key_error("self_discharge_per_hour", problem)
        return self

    def uncontrolled(self) -> Self:
        return self.model_copy(update={"final_soc": None})


def decay_and_hours(loss_per_hour: Floats, step_h: Floats | float) -> tuple[Floats, Floats]:
    """Exact for constant power over a step: energy = decay * energy - hours * power."""
    exponent = np.log1p(-loss_per_hour) * step_h
    return np.exp(exponent), step_h * exprel(exponent)


class Batteries(DeviceKind[StorageSpec]):
    spec = StorageSpec
    free_reactive_power = True
    has_memory = True

    def __init__(
        self, specs: Sequence[StorageSpec], port_counts: Sequence[int], timeline: Timeline
    ) -> None:
        super().__init__(specs, port_counts, timeline)
        self._most_kw = np.minimum(self.values("kw"), self.values("capacity_kva"))
        self._final_kwh = np.nan_to_num(self.values("final_soc")) * self.values("kwh")
        soc, low, high = (self.values(key) for key in ("initial_soc", "min_soc", "max_soc"))
        self._outside = np.flatnonzero((soc < low) | (soc > high))
        initial_kwh = self.values("initial_soc") * self.values("kwh")
        reach_kwh = self._at_full_charge_kwh(initial_kwh, np.array([timeline.steps]))[0]
        for short in np.flatnonzero(self._final_kwh > reach_kwh * (1 + _ROUNDING))[:1]:
            reach = math.floor(1e4 * reach_kwh[short] / specs[short].kwh + _ROUNDING) / 1e4
            raise InputError(
                f"final_soc: {specs[short].final_soc:g} is out of reach: charging at "
                f"{self._most_kw[short]:g} kW through the whole run reaches {reach:g}. Lower it, "
                "or raise kw or initial_soc."
            )

    @property
    def port_kva(self) -> Floats:
        return self.per_port("capacity_kva")

    def initial_state(self) -> State:
        return {"soc": self.values("initial_soc")}

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        soc, kwh = state["soc"], self.values("kwh")
        # A battery found outside its limits may stay there, but go no further.
        leads = np.arange(outlook.steps)[:, None]
        idle_soc = soc * self._dynamics[0] ** (leads + 1)
        floor_kwh = np.minimum(  # a plant unlike its model must not make plans infeasible
            self._floor_kwh(outlook.first_step, outlook.steps),
            self._at_full_charge_kwh(soc * kwh, np.arange(1, outlook.steps + 1)),
        )
        inputs = {
            "initial_kwh": soc * kwh,
            "min_kwh": np.maximum(floor_kwh, np.minimum(self.values("min_soc"), soc) * kwh),
            "max_kwh": np.maximum(self.values("max_soc"), idle_soc) * kwh,
        }
        return inputs | self._while_outside(inputs, outlook) if len(self._outside) else inputs

    def _while_outside(self, inputs: State, outlook: Outlook) -> State:
        """What a battery moves towards its limits, it cannot take back. That is not convex.

        So until a set step it moves only towards them, and from then on it keeps them.
        """
        (decay, *lines), kwh, rating_kw = self._dynamics, self.values("kwh"), self.values("kw")
        low_kwh, high_kwh = self.values("min_soc") * kwh, self.values("max_soc") * kwh
        energy_kwh = inputs["initial_kwh"]
        is_low, is_high = energy_kwh < low_kwh - _ROUNDING, energy_kwh > high_kwh + _ROUNDING
        total_kw = np.zeros(inputs["min_kwh"].shape)
        if outlook.storage_kw is not None:
            total_kw += np.clip(outlook.storage_kw, -self._most_kw, self._most_kw)
        min_kwh, max_kwh = inputs["min_kwh"].copy(), inputs["max_kwh"].copy()
        discharge_kw, charge_kw = np.ones((2, *total_kw.shape)) * rating_kw
        was_low, was_high = is_low, is_high
        for step in range(min(outlook.promised_steps or outlook.steps, outlook.steps)):
            discharge_kw[step, is_low] = charge_kw[step, is_high] = 0
            towards_kw = np.clip(total_kw[step], -charge_kw[step], discharge_kw[step])
            energy_kwh = decay * energy_kwh - released_kwh(towards_kw, *lines)
            is_low, is_high = is_low & (energy_kwh < low_kwh), is_high & (energy_kwh > high_kwh)
            min_kwh[step] = np.maximum(min_kwh[step], low_kwh * (was_low & ~is_low))
            max_kwh[step] = np.where(was_high & ~is_high, high_kwh, max_kwh[step])
        limits_kw = {"discharge_kw": discharge_kw, "charge_kw": charge_kw}
        outside = {key: kw[:, self._outside] for key, kw in limits_kw.items()}
        return outside | {"min_kwh": min_kwh, "max_kwh": max_kwh}

    @property
    def discharge_loss_h(self) -> Floats | None:
        _, charging_h, discharging_h = self._dynamics
        return discharging_h - charging_h if (discharging_h > charging_h).any() else None

    def headroom_kwh(self, given: State, total_kw: Floats, lost_kwh: Floats) -> Floats:
        (decay, charging_h, _), energy_kwh = self._dynamics, [given["initial_kwh"]]
        for released in charging_h * total_kw + lost_kwh:
            energy_kwh.append(decay * energy_kwh[-1] - released)
        return np.asarray(given["max_kwh"] - energy_kwh[1:])

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        decay, charging_h, discharging_h = self._dynamics

        def after(energy_kwh: cp.Variable, hours: Floats) -> cp.Expression:
            start_kwh = previous(given["initial_kwh"], energy_kwh)
            end_kwh: cp.Expression = scaled(decay, start_kwh) - scaled(hours, power.total_kw)
            return end_kwh

        # The true energy follows the lower of two lines. The charging line alone bounds it from
        # above, so no plan can gain by charging and discharging at once.
        most_kwh = least_kwh = cp.Variable(power.total_kw.shape)
        lost_kwh = 0 if power.lost_kwh is None else power.lost_kwh
        constraints = [most_kwh == after(most_kwh, charging_h) - lost_kwh]
        if (charging_h != discharging_h).any():
            least_kwh = cp.Variable(power.total_kw.shape)
            constraints += [least_kwh <= after(least_kwh, h) for h in (charging_h, discharging_h)]
        if power.lost_kwh is not None:
            constraints.append(least_kwh <= given["max_kwh"])
        constraints += [
            most_kwh <= given["max_kwh"],
            least_kwh >= given["min_kwh"],
            capacity_circle(power, self.port_kva),
        ]
        if len(self._outside):
            total_kw = power.total_kw[:, self._outside]
            constraints += [total_kw >= -given["charge_kw"], total_kw <= given["discharge_kw"]]
        if (self.per_port("kw") < self.port_kva).any():
            limit_kw = each_step(self.per_port("kw"), power.p_kw)
            constraints += [power.p_kw <= limit_kw, power.p_kw >= -limit_kw]

        def holdable(hours: float) -> Holdable:
            kept, hours_held = decay_and_hours(self.values("self_discharge_per_hour"), hours)
            filling_h, draining_h = loss_lines(self, hours_held)
            spare, room = (
                scaled(kept, previous(given["initial_kwh"], energy_kwh)) - given[limit]
                for energy_kwh, limit in ((least_kwh, "min_kwh"), (most_kwh, "max_kwh"))
            )
            most_kw = each_step(self._most_kw, spare)
            return Holdable(
                [-most_kw, scaled(1 / filling_h, room)], [most_kw, scaled(1 / draining_h, spare)]
            )

        return DeviceModel(
            constraints,
            cp.sum(scaled(wear_per_kw2(self), cp.square(power.total_kw))),
            state=most_kwh if least_kwh is most_kwh else cp.minimum(least_kwh, most_kwh),
            stored_kwh=least_kwh[-1],
            holdable=holdable,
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
            device_costs=wear_per_kw2(self) * total_kw**2,
            state={"soc": energy_kwh / kwh},
            recorded={"energy_kwh": energy_kwh},
            discomfort=np.maximum(self._final_kwh - energy_kwh, 0)
            * (now.first_step == self.timeline.steps - 1),
        )

    def _at_full_charge_kwh(self, start_kwh: Floats, steps: Indices) -> Floats:
        """The energy after each number of steps at full power, whatever `max_soc` is."""
        hours = self.step_h * steps[:, None]
        kept, charging_h = decay_and_hours(self.values("self_discharge_per_hour"), hours)
        return kept * start_kwh + charging_h * self.values("charge_efficiency") * self._most_kw

    def _floor_kwh(self, first_step: int, steps: int) -> Floats:
        """The least energy at each step's end from which `final_soc` can still be reached."""
        left = self.timeline.steps - 1 - np.arange(first_step, first_step + steps)
        gain_kwh = self._at_full_charge_kwh(0 * self._final_kwh, np.maximum(left, 0))
        hours = self.step_h * np.maximum(left, 0)[:, None]
        kept, _ = decay_and_hours(self.values("self_discharge_per_hour"), hours)
        floor_kwh = np.maximum(self._final_kwh - gain_kwh, 0) / np.maximum(kept, _ROUNDING)
        most_kwh = self.values("max_soc") * self.values("kwh")
        return np.asarray(np.minimum(floor_kwh, most_kwh) * (left >= 0)[:, None])

    @cached_property
    def _dynamics(self) -> tuple[Floats, Floats, Floats]:
        """The paper's kappa, and the kWh that one kW moves when charging and discharging."""
        decay, hours = decay_and_hours(self.values("self_discharge_per_hour"), self.step_h)
        return decay, *loss_lines(self, hours)
