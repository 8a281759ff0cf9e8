"""The top level of a scenario file, and its small tables."""

import zoneinfo
from datetime import date, datetime
from typing import Any

from pydantic import Field, field_validator

from cosim.errors import did_you_mean
from cosim.readers.series import Series
from cosim.scenario.schema.controller import ControllerSection
from cosim.scenario.schema.feeder import FeederSection, LoadsSection
from cosim.scenario.schema.fleet import FleetSection
from cosim.scenario.schema.operator import OperatorSection
from cosim.scenario.schema.simulators import SimulatorSection
from cosim.section import Section

MAX_STEPS = 2_000_000


class TimeSection(Section):
    start: datetime
    """When step 0 begins, as `2023-07-17 09:00`."""
    zone: str | None = None
    """An IANA time zone. Needed only for clock changes or stamps with offsets."""
    step_minutes: float = Field(20, ge=1 / 60, le=1440)
    """The length of a step."""
    steps: int = Field(27, ge=1, le=MAX_STEPS)
    """How many steps to run."""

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
    """The available share of each PV's `kw`, cut to 0..1. Needed with PV."""
    outdoor_c: Series | None = None
    """The outdoor temperature. Needed with HVAC."""


class MarketSection(Section):
    energy_price: Series
    """Per MWh imported."""
    reg_up_price: Series
    """Per MW and hour of `base - lower`."""
    reg_down_price: Series
    """Per MW and hour of `upper - base`."""


class ForecastSection(Section):
    load_error: float = Field(default=0.0, ge=0, le=0.5)
    """The relative standard deviation of the load forecast, one step ahead."""
    pv_error: float = Field(default=0.0, ge=0, le=0.5)
    """The relative standard deviation of the PV forecast, one step ahead."""
    correlation_h: float = Field(default=1.0, ge=0)
    """Errors this far apart in time are correlated by 1/e."""
    load: Series | None = None
    """Your own forecast of `feeder.load`. `load_error` then only sizes the margin."""
    pv: Series | None = None
    """Your own forecast of `weather.pv`. `pv_error` then only sizes the margin."""


class Settings(Section):
    """A scenario file without its device tables."""

    format: int = Field(1, ge=1)
    """The version of this file format, which decides some defaults. The newest is 2."""
    name: str | None = Field(None, min_length=1, max_length=200)
    """The feeder's name in the results. Default: the file's name."""
    seed: int = Field(0, ge=0)
    """Decides device placement, random commands and forecast errors."""
    time: TimeSection
    feeder: FeederSection
    weather: WeatherSection = WeatherSection()
    market: MarketSection | None = None
    forecast: ForecastSection = ForecastSection()
    controller: ControllerSection = ControllerSection()
    operator: OperatorSection = OperatorSection()
    loads: list[LoadsSection] = Field(default_factory=list)
    """Series for single loads or classes. Where two tables name a load, the later one counts."""
    fleet: list[FleetSection] = Field(default_factory=list)
    """Devices from tables."""
    kinds: dict[str, str] = Field(default_factory=dict)
    """Device kinds of your own, as `heater = "heater.py:Heaters"`; `[[heater]]` then works."""
    simulators: list[SimulatorSection] = Field(default_factory=list)
    """Other people's mosaik simulators."""
