"""The tables of a scenario file, apart from those that stand beside the part they configure."""

import zoneinfo
from datetime import date, datetime
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cosim.errors import did_you_mean
from cosim.grid.watch import Across
from cosim.readers.series import Series
from cosim.scenario.schema.controller import ControllerSection
from cosim.scenario.schema.operator import OperatorSection
from cosim.scenario.schema.simulators import SimulatorSection
from cosim.section import Section, key_error

FORMAT = 1
MAX_STEPS = 2_000_000


def _as_list(given: Any) -> Any:
    return [str(given)] if isinstance(given, str | int) else given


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


class FeederSection(Section):
    master: str = Field(min_length=1)
    """The OpenDSS master file, or the name of a published feeder such as `ieee123`."""
    load: Series = 1.0
    """Multiplies the model's own LoadMult."""
    load_shapes: Literal["none", "daily", "yearly"] = "none"
    """Let each load also follow its own shape in the model."""
    adopt: list[Literal["pv", "storage"]] = Field(default_factory=list)
    """Control the model's own PVSystem and Storage elements. Default: they are background."""
    source_pu: Series | None = None
    """The source's voltage. Default: the model's."""
    v_min_pu: float = Field(0.95, ge=0, lt=2)
    """The lowest voltage allowed."""
    v_max_pu: float = Field(1.05, gt=0, le=10)
    """The highest voltage allowed."""
    voltage_across: Across = "auto"
    """`auto` watches phase to neutral where there is one, and phase to phase without a ground."""
    line_limits: bool = True
    """Keep each conductor within its line's NormAmps."""
    limits: Literal["no_worse", "strict"] = "no_worse"
    """`no_worse` widens a limit that is broken with every device at zero to its value there."""
    controls: Literal["between_steps", "frozen", "live"] = "between_steps"
    """Regulators and capacitors act before each plan, once at the start, or on the dispatch too."""

    _adopt_as_list = field_validator("adopt", mode="before")(_as_list)

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise key_error("v_min_pu", f"must be below v_max_pu ({self.v_max_pu:g}).")
        return self


class LoadsSection(Section):
    name: list[str] = Field(["*"], min_length=1)
    """The loads, by name or by a pattern such as `"house_*"`; one, or a list."""
    load_class: int | None = None
    """Of those, only the ones with this OpenDSS `class`."""
    factor: Series | None = None
    """Multiplies each load's kW and kvar. `{name}` in a file series stands for the load's name."""
    kw: Series | None = None
    """Or each load's power, at its own power factor."""

    _name_as_list = field_validator("name", mode="before")(_as_list)

    @model_validator(mode="after")
    def _check_quantity(self) -> Self:
        if (self.factor is None) == (self.kw is None):
            raise key_error("factor", "give either factor or kw.")
        return self


class FleetSection(Section):
    file: str = Field(min_length=1)
    """A CSV or Excel table with a row for each device, and its keys as headers."""
    sheet: str | None = None
    """The workbook's sheet. Needed only if several hold devices."""
    kind: str | None = None
    """The kind of the rows that have no `kind` cell."""
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Values for blank cells and missing columns, as in `{ kwh = 13.5 }`."""
    ignore: list[str] = Field(default_factory=list)
    """Headers of columns to pass over, such as notes."""

    _ignore_as_list = field_validator("ignore", mode="before")(_as_list)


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

    format: int = Field(FORMAT, ge=1)
    """The version of this file format."""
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
