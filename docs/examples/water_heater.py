"""A device kind of one's own: an electric water heater with a steady draw of hot water."""

import cvxpy as cp
import numpy as np
from pydantic import Field

from cosim.devices.base import DeviceKind, DeviceModel, DeviceSpec, Outcome, each_step, previous


class WaterHeaterSpec(DeviceSpec):
    kw: float = Field(gt=0)
    """The element's rating."""
    tank_kwh: float = Field(gt=0)
    """The heat between the coldest water allowed and the hottest. It starts half full."""
    draw_kw: float = Field(ge=0)
    """The heat that leaves with the water used."""


class WaterHeaters(DeviceKind):
    spec = WaterHeaterSpec
    has_memory = True

    @property
    def port_kva(self):
        return self.per_port("kw")

    def initial_state(self):
        return {"heat_kwh": self.values("tank_kwh") / 2}

    def inputs(self, state, outlook):
        return {"heat_kwh": state["heat_kwh"]}

    def model(self, power, given):
        heat, shortfall = cp.Variable(power.total_kw.shape), cp.Variable(power.total_kw.shape)
        gain_kw = -power.total_kw - each_step(self.values("draw_kw"), heat)
        constraints = [
            power.p_kw <= 0,
            power.p_kw >= -each_step(self.port_kva, power.p_kw),
            power.q_kvar == 0,
            heat == previous(given["heat_kwh"], heat) + self.step_h * gain_kw,
            heat <= each_step(self.values("tank_kwh"), heat),
            heat >= -shortfall,  # a cold shower is unpleasant, but possible
            shortfall >= 0,
        ]
        return DeviceModel(constraints, shortfall_kwh=shortfall, state=heat)

    def passive_kw(self, state, now):
        return -self.per_port("draw_kw")  # left alone, it replaces the heat that leaves

    def apply(self, state, p_kw, q_kvar, now):
        idle_kwh = state["heat_kwh"] - self.step_h * self.values("draw_kw")
        p_kw = np.clip(p_kw, -self.port_kva, 0)
        # The thermostat cuts what the tank has no room for.
        asked_kwh = -self.step_h * self.totals(p_kw)
        taken_kwh = np.minimum(asked_kwh, self.values("tank_kwh") - idle_kwh)
        p_kw = p_kw * (taken_kwh / np.maximum(asked_kwh, 1e-12))[self.device_of_port]
        state = {"heat_kwh": idle_kwh + taken_kwh}
        cold_kwh = np.maximum(-state["heat_kwh"], 0)
        # With stored_kwh, the benefit is charged for a tank that ends colder than its twin's.
        recorded = state | {"stored_kwh": state["heat_kwh"]}
        q_kvar = np.zeros_like(p_kw)
        return Outcome(p_kw, q_kvar, state=state, recorded=recorded, discomfort=cold_kwh)
