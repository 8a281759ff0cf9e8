"""How a scenario states a series."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from pydantic import Discriminator, Field, Tag, field_validator

from cosim.errors import did_you_mean
from cosim.section import Section

_YEAR_MINUTES = 366 * 24 * 60


class FileSeries(Section):
    """A column of a CSV, Excel, Parquet, TMY3 or EPW file."""

    file: str = Field(min_length=1)
    """Path from the scenario's folder. "pvlib:723170TYA.CSV" names a file that pvlib ships."""
    column: str | None = None
    """Header of the values; case and spaces do not matter. Not needed if there is only one."""
    where: dict[str, str] = Field(default_factory=dict)
    """Picks rows of a long table, as in `{ Name = "CAPITL" }`."""
    scale: float = 1.0
    """Multiplies the values."""
    offset: float = 0.0
    """Added to the values after `scale`."""
    start: datetime | float | None = None
    """The instant in the file that plays the scenario's start; a number if time is a count."""
    zone: str | None = None
    """Zone of stamps without an offset: "UTC", "-07:00", "Europe/Paris". Default `time.zone`."""
    sheet: str | None = None
    """The workbook's sheet. By default, all visible sheets that have the column are joined."""
    time: list[str] | None = Field(default=None, min_length=1)
    """The column or columns that give the time, as in `["Date", "Hour"]`. Found by default."""
    day_first: bool | None = None
    """Whether 01/02/2024 is 1 February. Needed only if no date in the file tells."""
    stamps: Literal["start", "middle", "end"] | None = None
    """Where a stamp lies in its interval. Default "start", unless the file shows hour-ending."""
    elapsed_hours: bool = False
    """Hour numbers count from midnight, so that clock-change days run to 23 and 25."""
    step_minutes: float | None = Field(default=None, ge=1e-6, le=_YEAR_MINUTES)
    """Time from row to row. Needed only for a file without a time column."""
    max_gap_minutes: float = Field(default=120, ge=0, le=_YEAR_MINUTES)
    """The longest gap that is filled, with a warning. A longer one is an error."""
    fill: Literal["linear", "hold"] = "linear"
    """Fill a gap with a straight line, or with the value before it."""
    missing: list[float] = Field(default_factory=list)
    """Numbers that stand for a missing value, as in `[-9999]`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed only if no number in the file tells what 1,234 means."""
    separator: str | None = Field(default=None, pattern=r"^[\t !#-~]$")
    """The character between the cells of a text file. Found by default."""
    encoding: str | None = None
    """The encoding of a text file, such as "cp1251". Found by default."""

    @field_validator("file", mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("column", "sheet", mode="before")
    @classmethod
    def _name_as_text(cls, value: object) -> object:
        return str(value) if type(value) in (int, float) else value

    @field_validator("where", mode="before")
    @classmethod
    def _cells_as_text(cls, value: object) -> object:
        if not isinstance(value, Mapping):
            return value
        return {k: str(v) if isinstance(v, int | float) else v for k, v in value.items()}

    @field_validator("time", "missing", mode="before")
    @classmethod
    def _one_as_list(cls, value: object) -> object:
        return [value] if isinstance(value, str | int | float) else value

    @field_validator("start", mode="before")
    @classmethod
    def _instant_or_count(cls, value: object) -> object:
        if isinstance(value, date | str):
            with suppress(ValueError):
                instant = datetime.fromisoformat(str(value).strip())
                if 1800 < instant.year < 2200:
                    return instant
        elif value is None or (isinstance(value, int | float) and abs(value) < 1e12):
            return value
        raise ValueError(f'"{value}" is not an instant. Write it as "2020-07-17 09:00"')

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        if value is not None:
            zone_named(value)
        return value


def zone_named(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as "-07:00" or "UTC+1"."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    fixed = re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name.upper())
    if fixed:
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones())
        raise ValueError(
            f'"{name}" is not a zone like "America/Chicago", "UTC" or "-07:00".{hint}'
        ) from None


def _form(value: object) -> str | None:
    if isinstance(value, FileSeries | Mapping):
        return "<file>"
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return "<list>"
    return "<number>" if isinstance(value, int | float | np.number) else None


_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]

Series = Annotated[
    Annotated[_Number, Tag("<number>")]
    | Annotated[list[_Number], Tag("<list>")]
    | Annotated[FileSeries, Tag("<file>")],
    Discriminator(
        _form,
        custom_error_type="series_type",
        custom_error_message='Input should be a number, a list of numbers or { file = "..." }',
    ),
]
