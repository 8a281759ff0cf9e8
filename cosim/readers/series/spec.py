"""How a scenario states a series."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Discriminator, Field, Tag, field_validator

from cosim.readers.series.time_columns import is_time_count, looks_like_time
from cosim.readers.sources import TableSource

_YEAR_MINUTES = 366 * 24 * 60


class FileSeries(TableSource):
    """A column of a table, or of a weather file. "pvlib:723170TYA.CSV" is one that pvlib ships."""

    column: str | None = None
    """Header of the values; case and spaces do not matter. Not needed if there is only one."""
    scale: float = 1.0
    """Multiplies the values."""
    offset: float = 0.0
    """Added to the values after `scale`."""
    start: datetime | float | None = None
    """The instant in the file that plays the scenario's start; a number if time is a count."""
    time: list[str] | None = Field(default=None, min_length=1)
    """The column or columns that give the time, as in `["Date", "Hour"]`. Found by default."""
    stamps: Literal["start", "middle", "end"] | None = None
    """Where a stamp lies in its interval. Default "start" unless the file tells."""
    elapsed_hours: bool = False
    """Hour numbers count from midnight, so that clock-change days run to 23 and 25."""
    step_minutes: float | None = Field(default=None, ge=1e-6, le=_YEAR_MINUTES)
    """Time from row to row. Needed only for a file without a time column."""
    max_gap_minutes: float = Field(default=120, ge=0, le=_YEAR_MINUTES)
    """The longest gap that is filled, with a warning. A longer one is an error."""
    fill: Literal["linear", "hold"] = "linear"
    """Fill a gap with a straight line, or with the value before it."""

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


def is_timed(series: "pd.Series[Any]") -> bool:
    """Whether the index tells the time. If it only numbers the values, they are a list."""
    index, name = series.index, str(series.index.name or "")
    if isinstance(index, pd.RangeIndex) or not len(index):
        return False
    if not pd.api.types.is_numeric_dtype(index.dtype):
        return True
    # Counts of hours, Excel's day numbers and Unix times are known by their name, as in a file.
    return is_time_count(name) or (looks_like_time(name) and bool(index.min() > 25_000))


def _form(value: object) -> str | None:
    if isinstance(value, FileSeries | Mapping | pd.DataFrame):
        return "<file>"
    if isinstance(value, pd.Series) and is_timed(value):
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
