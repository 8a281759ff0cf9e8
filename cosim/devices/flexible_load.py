"""Directly controllable loads: equation (6), with a preferred power and an energy for each day."""

from collections.abc import Mapping, Sequence
from typing import Self

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, model_validator

from cosim.arrays import Flags, Floats
from cosim.devices.base import (
    MAX_RATING,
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
from cosim.devices.load import LoadSpec, load_constraints, load_injection
from cosim.section import key_error
from cosim.timeline import Timeline

_DAY_H = 24


class FlexibleLoadSpec(LoadSpec):
    min_kw: float = Field(0.0, ge=0, le=MAX_RATING)
    """The least it draws, in total over its phases."""
    max_kw: float = Field(gt=0, le=MAX_RATING)
    """The most it draws."""
    preferred_kw: float | None = Field(None, ge=0)
    """What it draws when left alone. Default: `daily_kwh` spread over the day, or `min_kw`."""
    deviation_cost_per_mwh: float | None = Field(None, ge=0)
    """The cost of each MWh above or below that power. Default: 100 with `preferred_kw`, else 0."""
    daily_kwh: float = Field(0.0, ge=0)
    """The least energy that it draws from each midnight to the next."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_kw > self.max_kw:
            raise key_error("min_kw", f"is above max_kw ({self.max_kw:g}). Swap them.")
        if self.daily_kwh > _DAY_H * self.max_kw:
            most = f"{_DAY_H * self.max_kw:g} kWh"
            raise key_error("daily_kwh", f"is out of reach: a day at max_kw is {most}. Lower it.")
        if not self.min_kw <= self.usual_kw <= self.max_kw:
            limits = f"min_kw ({self.min_kw:g}) and max_kw ({self.max_kw:g})"
            raise key_error("preferred_kw", f"must lie between {limits}.")
        return self

    @property
    def usual_kw(self) -> float:
        spread_kw = max(self.daily_kwh / _DAY_H, self.min_kw)
        return spread_kw if self.preferred_kw is None else self.preferred_kw

    @property
    def cost_per_mwh(self) -> float:
        default = 0.0 if self.preferred_kw is None else 100.0
        return default if self.deviation_cost_per_mwh is None else self.deviation_cost_per_mwh


class FlexibleLoads(DeviceKind[FlexibleLoadSpec]):
    """With `daily_kwh`, the state is the energy drawn today. A step is of the day it begins in."""

    spec = FlexibleLoadSpec

    def __init__(
        self, specs: Sequence[FlexibleLoadSpec], port_counts: Sequence[int], timeline: Timeline
    ) -> None:
        super().__init__(specs, port_counts, timeline)
        self.has_memory = bool(self.values("daily_kwh").any())
        self._cost_per_kw = self.values("cost_per_mwh") * self.step_h / 1e3
        self._known_days: tuple[int, NDArray[np.datetime64]] = 0, np.zeros(0, "datetime64[D]")

    @property
    def port_kva(self) -> Floats:
        return self.per_port("max_kw")

    def initial_state(self) -> State:
        """Before the start, it has drawn its day's energy evenly."""
        if not self.has_memory:
            return {}
        left_h = self._hours_left(0, 1)[1][0] + self.step_h
        return {"drawn_kwh": self.values("daily_kwh") * max(1 - left_h / _DAY_H, 0)}

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        if not self.has_memory:
            return {}
        begins, left_h = self._hours_left(outlook.first_step, outlook.steps)
        floor_kwh, reach_kwh = self._floor_kwh(left_h), state["drawn_kwh"]
        for step in range(outlook.steps):  # a short day must not make plans infeasible
            reach_kwh = reach_kwh * ~begins[step] + self.step_h * self.values("max_kw")
            floor_kwh[step] = np.minimum(floor_kwh[step], reach_kwh)
        return {
            "initial_kwh": np.minimum(state["drawn_kwh"], self.values("daily_kwh")),
            "min_kwh": floor_kwh,
            "start_at_most_kwh": np.outer(~begins, self.values("daily_kwh")),
            "wanted_kwh": self.values("daily_kwh") * (left_h[-1] > 0),
        }

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        constraints = load_constraints(power, *self._range())
        cost: cp.Expression | float = 0.0
        if self._cost_per_kw.any():
            usual_kw = each_step(self.values("usual_kw"), power.total_kw)
            cost = cp.sum(scaled(self._cost_per_kw, cp.abs(power.total_kw + usual_kw)))
        if not self.has_memory:
            return DeviceModel(constraints, cost)
        # Only a lower bound on the day's energy is needed, and midnight cuts it to zero.
        start = cp.Variable(power.total_kw.shape)
        drawn = start - self.step_h * power.total_kw
        constraints += [
            start <= previous(given["initial_kwh"], drawn),
            start <= given["start_at_most_kwh"],
            start >= 0,
            drawn >= given["min_kwh"],
        ]
        return DeviceModel(constraints, cost, stored_kwh=cp.minimum(drawn[-1], given["wanted_kwh"]))

    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        """It overrides any set-point that would put its day's energy out of reach."""
        p_kw, q_kvar = load_injection(p_kw, *self._range())
        recorded: State = {}
        if self.has_memory:
            begins, left_h = self._hours_left(now.first_step, 1)
            start_kwh = state["drawn_kwh"] * ~begins[0]
            needed_kw = (self._floor_kwh(left_h)[0] - start_kwh) / self.step_h
            room_kw = self.per_port("max_kw") + p_kw
            share = (needed_kw + self.totals(p_kw)) / np.maximum(self.totals(room_kw), 1e-9)
            raised_kw = p_kw - np.clip(share, 0, 1)[self.device_of_port] * room_kw
            p_kw, q_kvar = load_injection(raised_kw, *self._range())
            state = {"drawn_kwh": start_kwh - self.step_h * self.totals(p_kw)}
            recorded = {"stored_kwh": np.minimum(state["drawn_kwh"], self.values("daily_kwh"))}
        costs = self._cost_per_kw * np.abs(self.totals(p_kw) + self.values("usual_kw"))
        return Outcome(p_kw, q_kvar, float(costs.sum()), state, recorded, device_costs=costs)

    def passive_kw(self, state: State, now: Outlook) -> Floats:
        return -self.per_port("usual_kw")

    def _range(self) -> tuple[Floats, Floats, Floats]:
        kvar_per_kw = self.values("kvar_per_kw")[self.device_of_port]
        return self.per_port("min_kw"), self.per_port("max_kw"), kvar_per_kw

    def _hours_left(self, first_step: int, steps: int) -> tuple[Flags, Floats]:
        """For each step, whether it begins a day, and the hours of that day's later steps."""
        reach = steps + int(np.ceil((_DAY_H + 1) / self.step_h)) + 1
        days = self._days(first_step - 1, reach + 1)
        own = np.arange(1, steps + 1)
        later = np.searchsorted(days, days[own], side="right") - 1 - own
        return days[own] != days[own - 1], later * self.step_h

    def _days(self, first_step: int, steps: int) -> NDArray[np.datetime64]:
        """The date of each step. Twice as many are kept, since each tick asks for a whole day."""
        known_from, days = self._known_days
        if not known_from <= first_step <= known_from + len(days) - steps:
            start = self.timeline.time_of(first_step)
            times = pd.date_range(start, periods=2 * steps, freq=self.timeline.step)
            known_from, days = (
                first_step,
                times.tz_localize(None).to_numpy().astype("datetime64[D]"),
            )
            self._known_days = known_from, days
        return days[first_step - known_from :][:steps]

    def _floor_kwh(self, left_h: Floats) -> Floats:
        """The least energy at each step's end from which `daily_kwh` can still be reached."""
        later_kwh = np.outer(left_h, self.values("max_kw"))
        return np.asarray(np.maximum(self.values("daily_kwh") - later_kwh, 0))
