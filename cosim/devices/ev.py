"""Electric vehicles: a battery that comes and goes, and must leave with the energy due."""

from collections.abc import Mapping, Sequence
from datetime import datetime, time
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from cosim.arrays import Flags, Floats
from cosim.devices.base import (
    MAX_RATING,
    DeviceKind,
    DeviceModel,
    Holdable,
    Outcome,
    Outlook,
    State,
    Trajectory,
    previous,
    scaled,
)
from cosim.devices.energy import EnergySpec, loss_lines, released_kwh, wear_per_kw2
from cosim.devices.load import LoadSpec
from cosim.errors import InputError
from cosim.section import key_error
from cosim.timeline import Timeline

_DAY = pd.Timedelta(days=1)
_ROUNDING = 1e-9
_TICK_DECIMALS = 6  # an arrival on a tick's edge must not leave a sliver of the tick before


class EvSpec(EnergySpec, LoadSpec):
    kw: float = Field(gt=0, le=MAX_RATING)
    """The most it draws, in total over its phases."""
    discharge_kw: float = Field(0.0, ge=0, le=MAX_RATING)
    """The most it feeds back."""
    power_factor: float = Field(1.0, gt=0, le=1)
    """Lagging when it charges, and the same at any power."""
    arrival: datetime | time
    """When it plugs in: `"2023-07-17 18:00"` once, or `"18:00"` every day."""
    departure: datetime | time
    """When it leaves, written like `arrival`. An earlier clock time is on the next day."""
    arrival_kwh: float = Field(ge=0)
    """The energy in its battery when it arrives."""
    due_kwh: float = Field(ge=0)
    """The least energy in its battery when it leaves."""

    @field_validator("arrival", "departure", mode="before")
    @classmethod
    def _parse_moment(cls, given: Any) -> datetime | time:
        text = given.isoformat() if isinstance(given, datetime | time) else str(given).strip()
        try:
            if text.find(":") > 2:
                instant = datetime.fromisoformat(text)
                if 1700 < instant.year < 2250:
                    return instant
            elif ":" in text:
                hour, _, rest = text.partition(":")
                clock = time.fromisoformat(f"{'00' if hour == '24' else hour:0>2}:{rest}")
                if clock.tzinfo is None and (hour != "24" or clock == time()):
                    return clock
        except ValueError:
            pass
        raise ValueError(f'write "2023-07-17 18:00", or "18:00" for every day, not "{text}".')

    @model_validator(mode="after")
    def _check_stay(self) -> Self:
        if self.daily != isinstance(self.departure, time):
            raise key_error("departure", "must be written like arrival: both with a date, or none.")
        if self.arrival_kwh > self.kwh:
            raise key_error("arrival_kwh", f"is above kwh ({self.kwh:g}). Lower it.")
        if self.due_kwh > (full_kwh := self.max_soc * self.kwh) * (1 + _ROUNDING):
            raise key_error("due_kwh", f"is above max_soc of kwh ({full_kwh:g} kWh). Lower it.")
        return self

    @property
    def daily(self) -> bool:
        return isinstance(self.arrival, time)

    @property
    def least_kwh(self) -> float:
        """One that arrives outside its limits may stay there, but go no further."""
        return min(self.min_soc * self.kwh, self.arrival_kwh)

    @property
    def most_kwh(self) -> float:
        return max(self.max_soc * self.kwh, self.arrival_kwh)


class Presence(NamedTuple):
    """Steps by vehicles."""

    share: Floats
    """The part of the step spent plugged in."""
    arrives: Flags
    floor_kwh: Floats
    """The least energy at the step's end from which the energy due can still be reached."""


class Vehicles(DeviceKind[EvSpec]):
    """A step's power is its mean, so a vehicle that is there for half a step has half its kw."""

    spec = EvSpec
    has_memory = True

    def __init__(self, specs: Sequence[EvSpec], port_counts: Sequence[int], timeline: Timeline):
        super().__init__(specs, port_counts, timeline)
        self._charging_h, self._discharging_h = loss_lines(self, self.step_h)
        self._kwh_per_step = self.values("kw") * self._charging_h
        self._daily = np.array([spec.daily for spec in specs])
        self._once = np.array(
            [[_step_of(spec, key, timeline) for spec in specs] for key in ("arrival", "departure")]
        )
        self._clock = np.array([_clock_times(spec) for spec in specs], "timedelta64[us]").T
        self._stays_by_days: dict[tuple[Any, Any], Floats] = {}
        self._check_stays()

    @property
    def port_kva(self) -> Floats:
        return np.maximum(self.per_port("kw"), self.per_port("discharge_kw"))

    @property
    def discharge_loss_h(self) -> Floats | None:
        loss_h = (self._discharging_h - self._charging_h) * (self.values("discharge_kw") > 0)
        return loss_h if loss_h.any() else None

    def headroom_kwh(self, given: State, total_kw: Floats, lost_kwh: Floats) -> Floats:
        energy_kwh = [given["initial_kwh"]]
        for step, released in enumerate(self._charging_h * total_kw + lost_kwh):
            kept_kwh = energy_kwh[-1] - given["forgotten_kwh"][step]
            energy_kwh.append(np.maximum(kept_kwh, given["start_at_least_kwh"][step]) - released)
        return np.asarray(given["max_kwh"] - energy_kwh[1:])

    def initial_state(self) -> State:
        """A vehicle that arrived before the start has charged evenly since."""
        arrival, departure = self._stays(0, 1)
        under_way = (arrival < 0) & (departure > 0)
        elapsed = (under_way * arrival / np.where(under_way, arrival - departure, 1)).sum(axis=0)
        return {"energy_kwh": self.values("arrival_kwh") + elapsed * self._needed_kwh}

    def inputs(self, state: State, outlook: Outlook) -> dict[str, Floats]:
        share, arrives, floor_kwh = self._presence(outlook.first_step, outlook.steps)
        energy_kwh = reach_kwh = state["energy_kwh"]
        for step in range(outlook.steps):  # a plant unlike its model must not make plans infeasible
            start_kwh = np.where(arrives[step], self.values("arrival_kwh"), reach_kwh)
            reach_kwh = start_kwh + share[step] * self._kwh_per_step
            floor_kwh[step] = np.minimum(floor_kwh[step], reach_kwh)
        max_kwh = np.maximum(self.values("most_kwh"), energy_kwh)
        port_share = share[:, self.device_of_port]
        after = self._presence(outlook.first_step + outlook.steps, 1)
        stays = (after.share[0] > 0) & ~after.arrives[0]
        return {
            "initial_kwh": energy_kwh,
            "wanted_kwh": stays * self.values("due_kwh"),
            "min_kwh": floor_kwh,
            "max_kwh": np.broadcast_to(max_kwh, share.shape),
            "charge_kw": port_share * self.per_port("kw"),
            "discharge_kw": port_share * self.per_port("discharge_kw"),
            "forgotten_kwh": arrives * max_kwh,
            "start_at_least_kwh": arrives * self.values("arrival_kwh"),
            "start_at_most_kwh": np.where(arrives, self.values("arrival_kwh"), max_kwh),
        }

    def model(self, power: Trajectory, given: Mapping[str, cp.Expression]) -> DeviceModel:
        """As for a battery, two bounds enclose the energy. An arrival cuts both from their past."""
        most_start, least_start, least = (cp.Variable(power.total_kw.shape) for _ in range(3))
        most = most_start - scaled(self._charging_h, power.total_kw)
        if power.lost_kwh is not None:
            most = most - power.lost_kwh
        lines = [self._charging_h]
        if self.values("discharge_kw").any():
            lines.append(self._discharging_h)
        constraints = [
            most_start >= previous(given["initial_kwh"], most) - given["forgotten_kwh"],
            most_start >= given["start_at_least_kwh"],
            most <= given["max_kwh"],
            least_start <= previous(given["initial_kwh"], least) + given["forgotten_kwh"],
            least_start <= given["start_at_most_kwh"],
            *(least <= least_start - scaled(hours, power.total_kw) for hours in lines),
            least >= given["min_kwh"],
            power.p_kw >= -given["charge_kw"],
            power.p_kw <= given["discharge_kw"],
            power.q_kvar == scaled(self.values("kvar_per_kw")[self.device_of_port], power.p_kw),
        ]
        if power.lost_kwh is not None:
            constraints.append(least <= given["max_kwh"])
        wear = cp.sum(scaled(wear_per_kw2(self), cp.square(power.total_kw)))

        def holdable(hours: float) -> Holdable:
            filling_h, draining_h = loss_lines(self, hours)
            room, spare = most_start - given["max_kwh"], least_start - given["min_kwh"]
            return Holdable(
                [-given["charge_kw"] @ self.port_sum, scaled(1 / filling_h, room)],
                [given["discharge_kw"] @ self.port_sum, scaled(1 / draining_h, spare)],
            )

        # Energy beyond what is due drives away with the vehicle, and so has no value.
        wanted_kwh = cp.minimum(least[-1], given["wanted_kwh"])
        return DeviceModel(
            constraints,
            wear,
            state=cp.minimum(least, most),
            stored_kwh=cp.multiply(1 / self.values("charge_efficiency"), wanted_kwh),
            holdable=holdable,
        )

    def apply(self, state: State, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Outcome:
        """The charger overrides any set-point that would put the energy due out of reach."""
        share, arrives, floor_kwh = (rows[0] for rows in self._presence(now.first_step, 1))
        ports, lines = self.device_of_port, (self._charging_h, self._discharging_h)
        low_kw = -share[ports] * self.per_port("kw")
        high_kw = share[ports] * self.per_port("discharge_kw")
        p_kw = np.clip(p_kw, low_kw, high_kw)
        start_kwh = np.where(arrives, self.values("arrival_kwh"), state["energy_kwh"])
        spare_kwh = start_kwh - np.stack([self.values("most_kwh"), floor_kwh])
        allowed_kw = np.minimum(*(spare_kwh / hours for hours in lines))
        asked_kw = self.totals(p_kw)
        change_kw = np.clip(asked_kw, *allowed_kw) - asked_kw
        room_kw = np.where(change_kw[ports] < 0, low_kw, high_kw) - p_kw
        all_room_kw = self.totals(room_kw)
        moved = np.minimum(change_kw / np.where(all_room_kw == 0, 1, all_room_kw), 1)
        p_kw = p_kw + room_kw * moved[ports]
        total_kw = self.totals(p_kw)
        energy_kwh = start_kwh - released_kwh(total_kw, *lines)
        return Outcome(
            p_kw,
            self.values("kvar_per_kw")[ports] * p_kw,
            cost=float(wear_per_kw2(self) @ total_kw**2),
            device_costs=wear_per_kw2(self) * total_kw**2,
            state={"energy_kwh": energy_kwh},
            recorded={"energy_kwh": energy_kwh, "plugged_share": share},
            discomfort=np.maximum(floor_kwh - energy_kwh, 0),
        )

    def passive_kw(self, state: State, now: Outlook) -> Floats:
        """It charges at once, until it holds the energy due."""
        arrives = self._presence(now.first_step, 1).arrives[0]
        start_kwh = np.where(arrives, self.values("arrival_kwh"), state["energy_kwh"])
        share = np.clip((self.values("due_kwh") - start_kwh) / self._kwh_per_step, 0, 1)
        return np.asarray(-share[self.device_of_port] * self.per_port("kw"))

    def plugged_by_tick(self, step: int) -> Floats:
        """Ticks by ports: the part of each tick of a step that is spent plugged in."""
        ticks = self.timeline.ticks
        starts = np.arange(ticks)[:, None, None]
        arrival, departure = ((self._stays(step, 1) - step) * ticks).round(_TICK_DECIMALS)
        overlap = np.minimum(departure, starts + 1) - np.maximum(arrival, starts)
        return np.asarray(np.maximum(overlap, 0).sum(axis=1)[:, self.device_of_port])

    @property
    def _needed_kwh(self) -> Floats:
        return np.maximum(self.values("due_kwh") - self.values("arrival_kwh"), 0)

    def _presence(self, first_step: int, steps: int) -> Presence:
        starts = np.arange(first_step, first_step + steps)[:, None]
        shape = (steps, len(self.specs))
        share, arrives, floor_kwh = np.zeros(shape), np.zeros(shape, bool), np.zeros(shape)
        for arrival, departure in zip(*self._stays(first_step, steps), strict=True):
            overlap = np.minimum(departure, starts + 1) - np.maximum(arrival, starts)
            here = (overlap > 0) & (share == 0)
            later_kwh = np.maximum(departure - (starts + 1), 0) * self._kwh_per_step
            needed_kwh = np.maximum(self.values("due_kwh") - later_kwh, self.values("least_kwh"))
            share[here], floor_kwh[here] = overlap[here], needed_kwh[here]
            arrives |= here & (arrival >= starts)
        return Presence(share, arrives, floor_kwh)

    def _stays(self, first_step: int, steps: int) -> Floats:
        """Arrivals and departures around some steps, counted in steps: (2, days, vehicles)."""
        ends = (self.timeline.time_of(step) for step in (first_step, first_step + steps))
        first, last = (end.tz_localize(None).normalize() for end in ends)
        if (first, last) not in self._stays_by_days:
            midnights = pd.date_range(first - _DAY, last).to_numpy()[:, None]
            stays = np.stack([self._in_steps(midnights + clock) for clock in self._clock])
            stays[:, :, ~self._daily] = np.array([-2, -1])[:, None, None]  # long over
            stays[:, 0, ~self._daily] = self._once[:, ~self._daily]
            self._stays_by_days[first, last] = stays
        return self._stays_by_days[first, last]

    def _in_steps(self, wall_clock: Any) -> Floats:
        """A time that the clock repeats is its first; one that it skips is the change itself."""
        start, times = self.timeline.start, pd.DatetimeIndex(wall_clock.ravel())
        first = np.ones(len(times), bool)
        times = times.tz_localize(start.tz, ambiguous=first, nonexistent="shift_forward")
        return np.reshape(np.asarray((times - start) / self.timeline.step), wall_clock.shape)

    def _check_stays(self) -> None:
        is_over = (self._once[0] < 0) & (self._once[1] <= 0)
        outside = is_over | (self._once >= self.timeline.steps).all(axis=0)
        if (self._once[1] <= self._once[0])[~self._daily & ~outside].any():
            raise InputError("departure: must be after arrival.")
        arrival, departure = self._stays(0, self.timeline.steps)
        in_run = (departure > 0) & (arrival < self.timeline.steps)
        if (in_run[:-1] & in_run[1:] & (np.ceil(departure[:-1]) > arrival[1:])).any():
            raise InputError(
                "arrival: falls in the same step as the departure before it. Move one of them, "
                "or shorten time.step_minutes."
            )
        gain_kwh = (departure - arrival) * self._kwh_per_step
        short = in_run & (self._needed_kwh > gain_kwh * (1 + _ROUNDING))
        for day, vehicle in np.argwhere(short)[:1]:
            spec, when = self.specs[vehicle], self.timeline.time_of(departure[day, vehicle])
            raise InputError(
                f"due_kwh: {spec.due_kwh:g} is out of reach: at {spec.kw:g} kW it holds at most "
                f"{spec.arrival_kwh + gain_kwh[day, vehicle]:.6g} kWh when it leaves at "
                f"{when.round('s'):%Y-%m-%d %H:%M}. Lower it, raise kw, or lengthen the stay."
            )


def _clock_times(spec: EvSpec) -> tuple[pd.Timedelta, pd.Timedelta]:
    """The daily arrival and departure, from the midnight before the arrival."""
    if not spec.daily:
        return _DAY, _DAY
    arrival, departure = (pd.Timedelta(t.isoformat()) for t in (spec.arrival, spec.departure))
    return arrival, departure if departure > arrival else departure + _DAY


def _step_of(spec: EvSpec, key: str, timeline: Timeline) -> float:
    """A single arrival or departure, counted in steps from the start."""
    if spec.daily:
        return np.nan
    instant, zone = pd.Timestamp(getattr(spec, key)), timeline.start.tz
    if instant.tz is not None and zone is None:
        raise InputError(f"{key}: has an offset, and time.start has none. Set time.zone.")
    earliest, latest = timeline.steps_at(instant)
    stay = [step for end in (spec.arrival, spec.departure) for step in _steps_at(end, timeline)]
    if earliest != latest and max(stay) > 0 and min(stay) < timeline.steps:
        raise InputError(
            f"{key}: the clock change in {zone} skips or repeats this time. Add the offset, as in "
            '"2023-11-05 01:00-05:00".'
        )
    return earliest


def _steps_at(written: object, timeline: Timeline) -> tuple[float, ...]:
    """Where a moment may lie, in steps; nowhere if it has no date or cannot be placed."""
    try:
        moment = EvSpec._parse_moment(written)
    except ValueError:
        return ()
    if isinstance(moment, time) or (moment.tzinfo and not timeline.start.tz):
        return ()
    return timeline.steps_at(pd.Timestamp(moment))


def stays_outside(keys: Mapping[str, object], timeline: Timeline, steps: int) -> bool:
    """Whether a session ends before the start or begins after `steps`, whatever else it says."""
    arrival, departure = (_steps_at(keys.get(key), timeline) for key in ("arrival", "departure"))
    is_over = bool(departure) and max(departure) <= 0 and max(arrival, default=-1) < 0
    return is_over or (bool(arrival) and min(arrival + departure) >= steps)
