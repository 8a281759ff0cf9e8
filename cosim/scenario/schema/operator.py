"""The `[operator]` table of a scenario file."""

from collections import Counter
from contextlib import suppress
from datetime import datetime
from typing import Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, field_validator, model_validator

from cosim.errors import did_you_mean
from cosim.readers.series import Series
from cosim.scenario.schema.grid_series import DemandSection, UnitsSection
from cosim.scenario.user_code import Code
from cosim.section import Section, key_error

POLICIES = ("gaussian", "base", "uniform", "upper", "lower", "corners", "signal", "dispatch")
ONLY_BUS = "system"
MAX_MW = 1e6
MAX_COPIES = 1_000_000
MAX_BUSES = 100_000
CONNECTION_KEYS = ("bus", "copies", "replaces_demand", "tap")
"""The keys that differ between the feeders of a system."""


class _Named(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)


class Generator(_Named):
    name: str = Field(min_length=1, max_length=200)
    """Its name in events and results."""
    bus: str | None = None
    """Where it connects. Needed with lines."""
    max_mw: float = Field(gt=0, le=MAX_MW)
    """The most it gives."""
    min_mw: float = Field(default=0.0, ge=0)
    """The least it gives while in service."""
    cost_per_mwh: float
    """The linear cost."""
    cost_per_mw2h: float = Field(default=0.0, ge=0)
    """The quadratic cost: an hour at P MW costs `cost_per_mwh` P + this P²."""
    ramp_mw_per_hour: float | None = Field(default=None, ge=0)
    """How fast its output may change, up or down. Default: at once."""
    initial_mw: float | None = None
    """Its output in the step before the first. Default: the first step is free of the ramp."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_mw > self.max_mw:
            raise key_error("min_mw", f"is above max_mw ({self.max_mw:g}). Swap them.")
        if self.initial_mw is not None and not self.min_mw <= self.initial_mw <= self.max_mw:
            raise key_error("initial_mw", "must lie between min_mw and max_mw.")
        return self


class Line(_Named):
    name: str = Field(min_length=1, max_length=200)
    """Its name in events and results."""
    from_bus: str = Field(min_length=1)
    """Flow is positive away from this bus."""
    to_bus: str = Field(min_length=1)
    """The other end."""
    reactance_pu: float = Field(default=0.1, ge=1e-6, le=1e3)
    """On any base that all lines share. It matters only in a loop."""
    max_mw: float | None = Field(default=None, gt=0, le=MAX_MW)
    """The limit in either direction. Default: none."""

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.from_bus == self.to_bus:
            raise key_error("to_bus", "is the same as from_bus. Name the other end.")
        return self


class Event(_Named):
    generator: str | None = None
    """The name of the generator that trips or is derated."""
    line: str | None = None
    """Or that of the line."""
    start: datetime
    """When it begins. It holds in every step that it overlaps."""
    end: datetime | None = None
    """When it is over. Default: never."""
    available: float = Field(default=0.0, ge=0, le=1)
    """The share of `max_mw` that remains."""
    planned: bool = False
    """Whether the operator sees it coming."""

    @field_validator("start", "end", mode="before")
    @classmethod
    def _parse_instant(cls, given: Any) -> datetime | None:
        if given is None:
            return None
        with suppress(ValueError):
            if 1700 < (instant := datetime.fromisoformat(str(given))).year < 2250:
                return instant
        raise ValueError(f'write it as "2023-07-17 18:00", not "{given}".')

    @model_validator(mode="after")
    def _check_subject(self) -> Self:
        if (self.generator is None) == (self.line is None):
            raise key_error("generator", "name either a generator or a line.")
        return self


class OperatorSection(_Named):
    policy: Code = "gaussian"
    """`gaussian`, `base`, `uniform`, `upper`, `lower`, `corners`, `signal`, `dispatch`, or your
    own function, as `policy.py:name`."""
    spread: float = Field(default=0.25, ge=0)
    """For `gaussian`: the standard deviation around the base, as a share of the interval."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """For your own policy: its keyword arguments."""
    signal: Series | None = None
    """For `signal`: +1 commands the lower bound (regulation up), and -1 the upper."""
    signal_centre: Literal["base", "middle"] = "base"
    """For `signal`: the point of the interval that 0 commands."""
    offers: Literal["interval", "schedules"] = "interval"
    """For `dispatch`: go by the feeders' intervals alone, or exchange schedules with them."""
    max_rounds: int = Field(default=40, ge=2, le=10_000)
    """With `schedules`: the most trial prices in one step."""
    gap_tolerance: float = Field(default=1e-3, ge=1e-7, le=1)
    """With `schedules`: the exchange stops when further rounds could save at most this share of
    the value of the energy by which the feeders' schedules differ."""
    case: str | None = Field(default=None, min_length=1)
    """A MATPOWER `.m` or `.mat` file, or a published case such as `case14_ieee`."""
    demand: Series | None = None
    """With a case: multiplies its loads, both MW and Mvar. Default: 1."""
    power_flow: Literal["dc", "ac"] = "dc"
    """With `ac`, which needs a case, feeders and transmission voltages move each other."""
    demand_mw: Series | None = None
    """With `generators`: the system's demand, without the feeders."""
    demand_shares: dict[str, float] = Field(default_factory=dict)
    """With lines: each bus's share of the demand. The shares add up to 1."""
    bus: str | None = None
    """With lines or a case: the bus at which the feeder connects."""
    copies: int = Field(default=1, ge=1, le=MAX_COPIES)
    """The feeder stands for this many equal ones."""
    replaces_demand: bool = False
    """Whether the feeder takes the place of its bus's own load."""
    tap: float = Field(default=1.0, ge=0.5, le=1.5)
    """With `ac`: the feeder's `source_pu` is its bus's voltage times this."""
    lost_load_cost_per_mwh: float = Field(default=5000.0, gt=0, le=1e6)
    """The value of lost load, which is the price during a shortfall."""
    surplus_cost_per_mwh: float = Field(default=100.0, gt=0, le=1e6)
    """The cost of generation that nobody takes."""
    activation_cost_per_mwh: float = Field(default=10.0, gt=0)
    """With `interval`: the least gain for which the operator moves a feeder off its base."""
    refill_cost_per_mwh: float | None = None
    """The price of energy missing from devices at the end. Default: the median price
    of the passive system, or for `benefit` the median of `market.energy_price`."""
    commitment: Literal["fixed", "relaxed"] = "fixed"
    """With `relaxed`, a unit without an `on` series may be [partly
    on](renewables.md#commitment)."""
    reserve_up_mw: Series | None = None
    """The reserve that generators and feeders must hold together, to give more or draw less."""
    reserve_down_mw: Series | None = None
    """The same, to give less or draw more."""
    reserve_shortfall_cost_per_mwh: float = Field(default=1000.0, gt=0, le=1e6)
    """The cost of a MW of reserve that is missing for an hour."""
    generators: list[Generator] = Field(default_factory=list)
    """A power system without a case: one `[[operator.generators]]` each."""
    lines: list[Line] = Field(default_factory=list)
    """A DC network, whose buses are the ends of these. Default: one bus."""
    events: list[Event] = Field(default_factory=list)
    """Trips and deratings."""
    units: list[UnitsSection] = Field(default_factory=list)
    """Series and emissions for generators. Where two tables give a key, the later one counts."""
    loads: list[DemandSection] = Field(default_factory=list)
    """Demand in place of an area's or a bus's own. Where two name a bus, the later one counts."""

    @property
    def has_grid(self) -> bool:
        """Whether the operator balances a power system in each step, beside a passive twin."""
        is_placed = self.bus is not None or not self.lines
        is_typed = bool(self.generators) and self.demand_mw is not None and is_placed
        return self.policy == "dispatch" or self.case is not None or is_typed

    @property
    def requires_reserve(self) -> bool:
        required: tuple[Any, ...] = (self.reserve_up_mw, self.reserve_down_mw)
        return self.has_grid and any(np.any(mw) for mw in required)

    @property
    def started(self) -> tuple[str, ...]:
        """The names and patterns of the units that a series puts in service."""
        given = (t for t in self.units if t.available_mw is not None or t.on is not None)
        return tuple(name for table in given for name in table.name)

    @property
    def buses(self) -> list[str]:
        ends = (bus for line in self.lines for bus in (line.from_bus, line.to_bus))
        return list(dict.fromkeys(ends)) or [ONLY_BUS]

    @field_validator("policy")
    @classmethod
    def _check_policy(cls, policy: str) -> str:
        if policy not in POLICIES and ":" not in policy:
            raise ValueError(
                f'no policy "{policy}".{did_you_mean(policy, POLICIES)} Choose from '
                f'{", ".join(POLICIES)}, or name your own as "policy.py:function".'
            )
        return policy

    @model_validator(mode="after")
    def _check_needs(self) -> Self:
        needs = {"signal": ("signal",), "dispatch": ("demand_mw", "generators")}
        if self.case is not None:
            del needs["dispatch"]
        self._check_case_keys()
        for key in needs.get(self.policy, ()):
            if getattr(self, key) in (None, []):
                raise key_error(key, f'missing, and the policy "{self.policy}" needs it. Add it.')
        if (buses := len(self.buses)) > MAX_BUSES:
            raise key_error("lines", f"join {buses:,} buses; the limit is {MAX_BUSES:,}.")
        for key, items in (("generators", self.generators), ("lines", self.lines)):
            for name, count in Counter(item.name for item in items).items():
                if count > 1:
                    raise key_error(key, f'{count} are named "{name}". Rename one.')
        if self.case is None:  # a case's names are known once it is read
            self._check_events()
        if self.lines:
            self._check_places()
        return self

    def _check_case_keys(self) -> None:
        if self.case is not None:
            for key in ("generators", "lines", "demand_mw", "demand_shares"):
                if getattr(self, key) not in (None, [], {}):
                    scaling = " `demand` multiplies the case's loads." * key.startswith("demand")
                    raise key_error(key, f"cannot go with a case. Remove one.{scaling}")
        elif self.demand is not None:
            raise key_error("demand", "multiplies a case's loads. Add `case`, or use demand_mw.")
        elif self.power_flow == "ac":
            raise key_error("power_flow", '"ac" needs a MATPOWER case. Add `case`.')
        elif self.replaces_demand and not self.lines:
            raise key_error("replaces_demand", "needs buses. Add a case or lines.")

    def _check_events(self) -> None:
        limited = {line.name: line.max_mw is not None for line in self.lines}
        for index, event in enumerate(self.events):
            key = f"events[{index}]"
            if event.line is None:
                names = [unit.name for unit in self.generators]
                check_name(f"{key}.generator", event.generator, names)
            else:
                check_name(f"{key}.line", event.line, list(limited))
                if event.available and not limited[event.line]:
                    raise key_error(f"{key}.available", "needs a max_mw on the line. Add one.")

    def _check_places(self) -> None:
        for index, unit in enumerate(self.generators):
            check_name(f"generators[{index}].bus", unit.bus, self.buses)
        for bus in self.demand_shares:
            check_name("demand_shares", bus, self.buses)
        shares = self.demand_shares.values()
        if abs(sum(shares) - 1) > 1e-3 or min(shares) < 0:
            raise key_error(
                "demand_shares",
                f"must be positive and add up to 1, not {sum(shares):g}, as in "
                f"{{ {self.buses[0]} = 0.4, {self.buses[1]} = 0.6 }}.",
            )


def name_problem(name: str | None, names: list[str]) -> str:
    """What is wrong with a reference to a bus, generator or line; empty if nothing is."""
    choices = f" Choose from {', '.join(names)}." if names else " Add it first."
    if name is None:
        return f"missing.{choices}"
    return "" if name in names else f'there is no "{name}".{did_you_mean(name, names) or choices}'


def check_name(key: str, name: str | None, names: list[str]) -> None:
    if problem := name_problem(name, names):
        raise key_error(key, problem)
