"""Heated or cooled buildings: equation (7), integrated exactly over each step."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.devices.base import (
    MAX_RATING,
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
from cosim.devices.load import LoadSpec, load_constraints, load_injection
from cosim.section import key_error

Celsius = Annotated[float, Field(ge=-100, le=200)]


class HvacSpec(LoadSpec):
    kw: float = Field(gt=0, le=MAX_RATING)
    """Rated electric power, in total over its phases."""
    mode: Literal["cooling", "heating"] = "cooling"
    """Fixed for the whole run."""
    time_constant_h: float = Field(gt=0, le=1e6)
    """How slowly the building follows the outdoors: alpha = 1 - exp(-step / this)."""
    capacity_kwh_per_c: float = Field(gt=0, le=MAX_RATING)
    """The electric energy that moves the building by one degree: the paper's |beta|."""
    min_c: Celsius
    """The lowest comfortable temperature."""
    max_c: Celsius
    """The highest comfortable temperature."""
    comfort_c: Celsius | None = None
    """The preferred temperature. Default: midway."""
    initial_c: Celsius | None = None
    """The temperature at the start. Default: `comfort_c`."""
    discomfort_cost_per_c2: float = Field(10.0, ge=0)
    """The cost of an hour one degree from `comfort_c`, per MW of `kw`; it grows with the square."""

    @model_validator(mode="after")
    def _check_comfort(self) -> Self:
        if self.min_c > self.max_c:
            raise key_error("min_c", f"is above max_c ({self.max_c:g}). Swap them.")
        if not self.min_c <= self.preferred_c <= self.max_c:
            limits = f"min_c ({self.min_c:g}) and max_c ({self.max_c:g})"
            raise key_error("comfort_c", f"must lie between {limits}.")
        return self

    @property
    def preferred_c(self) -> float:
        return (self.min_c + self.max_c) / 2 if self.comfort_c is None else self.comfort_c

    @property
    def start_c(self) -> float:
        return self.preferred_c if self.initial_c is None else self.initial_c

    @property
    def heating_sign(self) -> float:
        return 1.0 if self.mode == "heating" else -1.0


class StepResponse(NamedTuple):
    """A first-order lag over one step at constant power."""

    alpha: Floats
    hours: Floats
    """The kWh of heat that one kW leaves at the step's end; the paper has the step's length."""
    end_weight: Floats
    """The mean temperature lies this share of the way from the start to the end."""
    spread: Floats
    """The temperature's variance, as a share of its change squared."""


def step_response(time_constant_h: Floats, step_h: float) -> StepResponse:
    ratio = step_h / time_constant_h
    alpha = -np.expm1(-ratio)
    end_weight = 1 / alpha - 1 / ratio
    spread = np.where(ratio < 1e-3, 1 / 12, (end_weight - 0.5) / ratio)
    return StepResponse(alpha, alpha * time_constant_h, end_weight, spread)


class Buildings(DeviceKind[HvacSpec]):
    """The model's state is heat above the preferred temperature, in kWh like a battery's."""

    spec = HvacSpec
    weather = ("outdoor_c",)
    has_memory = True

    @property
    def port_kva(self) -> Floats:
        return self.per_port("kw")

    def initial_state(self) -> State:
        return {"indoor_c": self.values("start_c")}

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        return {
            "initial_kwh": self._heat_kwh(state["indoor_c"]),
            "outdoor_kwh": self._heat_kwh(outlook.outdoor_c[:, None]),
        }

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        alpha, hours, end_weight, spread = self._response
        end, shortfall_kwh = cp.Variable(power.total_kw.shape), cp.Variable(power.total_kw.shape)
        start = previous(given["initial_kwh"], end)
        drive = scaled(hours * self.values("heating_sign"), -power.total_kw)
        mean_square = cp.square(start + scaled(end_weight, end - start)) + scaled(
            spread, cp.square(end - start)
        )

        def holdable(hours_held: float) -> Holdable:
            held = step_response(self.values("time_constant_h"), hours_held)
            drifted = start + scaled(held.alpha, given["outdoor_kwh"] - start)
            sign = self.values("heating_sign")
            low, high = (self._heat_kwh(self.values(key)) for key in ("min_c", "max_c"))
            at_least, at_most = (
                scaled(sign / held.hours, drifted - each_step(limit_kwh, end))
                for limit_kwh in (np.where(sign > 0, high, low), np.where(sign > 0, low, high))
            )
            rating_kw = each_step(self.values("kw"), end)
            return Holdable([-rating_kw, at_least], [0 * rating_kw, at_most])

        return DeviceModel(
            constraints=[
                *load_constraints(power, *self._range()),
                end == start + scaled(alpha, given["outdoor_kwh"] - start) + drive,
                end >= each_step(self._heat_kwh(self.values("min_c")), end) - shortfall_kwh,
                end <= each_step(self._heat_kwh(self.values("max_c")), end) + shortfall_kwh,
                shortfall_kwh >= 0,
            ],
            cost=cp.sum(scaled(self._cost_per_kwh2, mean_square)),
            shortfall_kwh=shortfall_kwh,
            state=scaled(1 / self.values("capacity_kwh_per_c"), end)
            + each_step(self.values("preferred_c"), end),
            stored_kwh=cp.multiply(self.values("heating_sign"), end[-1]),
            holdable=holdable,
        )

    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        alpha, hours, end_weight, spread = self._response
        p_kw, q_kvar = load_injection(p_kw, *self._range())
        start = self._heat_kwh(state["indoor_c"])
        drive = hours * self.values("heating_sign") * -self.totals(p_kw)
        change = alpha * (self._heat_kwh(now.outdoor_c[:1]) - start) + drive
        indoor_c = state["indoor_c"] + change / self.values("capacity_kwh_per_c")
        mean_square = (start + end_weight * change) ** 2 + spread * change**2
        comfortable_c = np.clip(indoor_c, self.values("min_c"), self.values("max_c"))
        return Outcome(
            p_kw,
            q_kvar,
            cost=float(self._cost_per_kwh2 @ mean_square),
            device_costs=self._cost_per_kwh2 * mean_square,
            state={"indoor_c": indoor_c},
            recorded={"indoor_c": indoor_c},
            discomfort=np.abs(indoor_c - comfortable_c),
        )

    def passive_kw(self, state: State, now: Outlook) -> Floats:
        """A thermostat that ends each step at `comfort_c`, as far as its rating lets it."""
        alpha, hours, *_ = self._response
        start = self._heat_kwh(state["indoor_c"])
        drifted = start + alpha * (self._heat_kwh(now.outdoor_c[:1]) - start)
        share = np.clip(-self.values("heating_sign") * drifted / hours / self.values("kw"), 0, 1)
        return np.asarray(-share[self.device_of_port] * self.per_port("kw"))

    def _heat_kwh(self, temperature_c: Floats) -> Floats:
        return (temperature_c - self.values("preferred_c")) * self.values("capacity_kwh_per_c")

    def _range(self) -> tuple[Floats, Floats, Floats]:
        max_kw = self.per_port("kw")
        return np.zeros_like(max_kw), max_kw, self.values("kvar_per_kw")[self.device_of_port]

    @cached_property
    def _response(self) -> StepResponse:
        return step_response(self.values("time_constant_h"), self.step_h)

    @cached_property
    def _cost_per_kwh2(self) -> Floats:
        per_c2 = self.values("discomfort_cost_per_c2") * self.values("kw") / 1e3 * self.step_h
        return per_c2 / self.values("capacity_kwh_per_c") ** 2
