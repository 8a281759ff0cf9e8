"""The top level of a scenario file, and its small tables."""

import math
import warnings
import zoneinfo
from datetime import date, datetime
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cosim.errors import CosimWarning, did_you_mean
from cosim.readers.series import Series
from cosim.scenario.schema.controller import MAX_HORIZON_STEPS, ControllerSection
from cosim.scenario.schema.feeder import FeederSection, LoadsSection
from cosim.scenario.schema.fleet import FleetSection
from cosim.scenario.schema.helics import HelicsSection
from cosim.scenario.schema.operator import OperatorSection
from cosim.scenario.schema.simulators import SimulatorSection
from cosim.scenario.user_code import Code
from cosim.section import Section, key_error

MAX_STEPS = 2_000_000
_STEP_DECIMALS = 6


class TimeSection(Section):
    start: datetime
    """When step 0 begins, as `2023-07-17 09:00`."""
    zone: str | None = None
    """An IANA time zone. Needed only for clock changes or stamps with offsets."""
    step_minutes: float = Field(20, ge=1 / 60, le=1440)
    """The length of a step."""
    steps: int = Field(27, ge=1, le=MAX_STEPS)
    """How many steps to run."""
    tick_seconds: float | None = Field(None, ge=0.1)
    """The length of a [tick](regulation.md), which must divide the step."""

    @property
    def ticks(self) -> int:
        """In a step."""
        return round(60 * self.step_minutes / self.tick_seconds) if self.tick_seconds else 0

    @model_validator(mode="after")
    def _check_tick(self) -> Self:
        if self.tick_seconds:
            step_us, tick_us = round(self.step_minutes * 60e6), round(self.tick_seconds * 1e6)
            if step_us % tick_us:
                problem = f"must divide the step of {step_us / 1e6:g} seconds, and "
                raise key_error("tick_seconds", f"{problem}{self.tick_seconds:g} does not.")
        return self

    @field_validator("start", mode="before")
    @classmethod
    def _parse_start(cls, start: Any) -> Any:
        if isinstance(start, date):
            return start
        try:
            return datetime.fromisoformat(start.strip())
        except (ValueError, AttributeError):
            raise ValueError(f'write it as "2023-07-17 09:00", not {start!r}.') from None

    @field_validator("zone")
    @classmethod
    def _check_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone not in (zones := zoneinfo.available_timezones()):
            hint = did_you_mean(zone, zones) or ' Use a name such as "America/Chicago".'
            raise ValueError(f'no time zone "{zone}".{hint}')
        return zone


class WeatherSection(Section):
    pv: Series | None = None
    """The available share of each PV's `kw`, cut to 0..1. Needed for PV without `available`."""
    outdoor_c: Series | None = None
    """The outdoor temperature. Needed with HVAC."""


class MarketSection(Section):
    energy_price: Series
    """Per MWh imported."""
    reg_up_price: Series = 0.0
    """The pay for `base - lower`. At 0, the plan gives up nothing to offer less import."""
    reg_down_price: Series = 0.0
    """The same for `upper - base`, which is more import."""
    reserve_minutes: float | None = Field(default=None, gt=0, le=1440)
    """Each bound can be held this long. Default: through the horizon, as in the paper; if the
    operator requires reserve, through the committed steps."""
    reactive_price: Series | None = None
    """With `controller.reactive`: the pay for `upper_kvar - lower_kvar`."""
    baseline: Literal["declared", "passive"] = "declared"
    """Reserve is paid from the feeder's own base, or from the import of its passive twin."""


class ForecastSection(Section):
    load_error: float = Field(default=0.0, ge=0, le=0.5)
    """The relative standard deviation of the load forecast, one step ahead."""
    pv_error: float = Field(default=0.0, ge=0, le=0.5)
    """The same for PV."""
    price_error: float = Field(default=0.0, ge=0, le=0.5)
    """The same for the energy price."""
    correlation_h: float = Field(default=1.0, ge=0)
    """Errors this far apart in time are correlated by 1/e."""
    load: Series | None = None
    """Your own forecast of `feeder.load`. `load_error` then only sizes the margin."""
    pv: Series | None = None
    """Your own forecast of `weather.pv`. `pv_error` then only sizes the margin."""
    energy_price: Series | None = None
    """Your own forecast of `market.energy_price`, for the steps after the present one."""


class MeasurementSection(Section):
    soc_error: float = Field(default=0.0, ge=0, le=0.5)
    """The standard deviation of a battery's or vehicle's measured state of charge."""
    temperature_error_c: float = Field(default=0.0, ge=0, le=10)
    """The standard deviation of a building's measured temperature."""
    meter_error_kw: float = Field(default=0.0, ge=0, le=1e7)
    """With ticks: the standard deviation of the import that the tracker reads."""
    delay_steps: int = Field(default=0, ge=0, le=MAX_HORIZON_STEPS)
    """The devices' states reach the controller this late."""


class Settings(Section):
    """A scenario file without its device tables."""

    format: int = Field(1, ge=1)
    """The version of this file format, which decides some defaults. The newest is 2."""
    name: str | None = Field(None, min_length=1, max_length=200)
    """The feeder's name in the results. Default: the file's name."""
    seed: int = Field(0, ge=0)
    """Decides device placement, random commands, and the errors of forecasts and measurements."""
    time: TimeSection
    feeder: FeederSection
    weather: WeatherSection = WeatherSection()
    market: MarketSection | None = None
    forecast: ForecastSection = ForecastSection()
    measurement: MeasurementSection = MeasurementSection()
    controller: ControllerSection = ControllerSection()
    operator: OperatorSection = OperatorSection()
    loads: list[LoadsSection] = Field(default_factory=list)
    """Series for single loads or classes. Where two tables name a load, the later one counts."""
    fleet: list[FleetSection] = Field(default_factory=list)
    """Devices from tables."""
    kinds: dict[str, Code] = Field(default_factory=dict)
    """Device kinds of your own, as `heater = "heater.py:Heaters"`; `[[heater]]` then works."""
    simulators: list[SimulatorSection] = Field(default_factory=list)
    """Other people's mosaik simulators."""
    helics: HelicsSection | None = None
    """Makes the run a federate of a [HELICS federation](helics.md)."""

    @property
    def step_h(self) -> float:
        return self.time.step_minutes / 60

    @property
    def held_steps(self) -> float | None:
        """For how many steps each bound must hold; a fraction counts. None means the horizon."""
        if self.market is None or self.market.reserve_minutes is None:
            return self.controller.commit_steps if self.operator.requires_reserve else None
        steps = round(self.market.reserve_minutes / self.time.step_minutes, _STEP_DECIMALS)
        return max(steps, self.controller.commit_steps)

    @model_validator(mode="after")
    def _settle_horizon(self) -> Self:
        """Later code reads `horizon_steps` alone. It covers the time for which a bound holds."""
        stated, key = self.controller, "controller.horizon_steps"
        steps = stated.horizon_steps
        if stated.horizon_hours is not None:
            in_steps = 60 * stated.horizon_hours / self.time.step_minutes
            steps, key = math.ceil(round(in_steps, _STEP_DECIMALS)) or 1, "controller.horizon_hours"
            if "horizon_steps" in stated.model_fields_set and steps != stated.horizon_steps:
                message = "controller.horizon_steps has no effect, because horizon_hours is set."
                warnings.warn(message, CosimWarning, stacklevel=1)
        if stated.commit_steps > steps:
            raise key_error("controller.commit_steps", f"must not exceed horizon_steps ({steps}).")
        if math.ceil(self.held_steps or 0) > steps:
            steps, key = math.ceil(self.held_steps or 0), "market.reserve_minutes"
        if steps > MAX_HORIZON_STEPS:
            problem = f"is {steps:,} steps; the limit is {MAX_HORIZON_STEPS:,}. Shorten it."
            raise key_error(key, problem)
        settled = {"horizon_steps": steps, "horizon_hours": None}
        return self.model_copy(update={"controller": stated.model_copy(update=settled)})
