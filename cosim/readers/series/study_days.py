"""The days that a study plays, and a typical year laid over them."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.readers.series.samples import Times, step_edges
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    DAY,
    NO_YEAR,
)
from cosim.readers.series.stamps import Stamps
from cosim.readers.series.zones import microseconds
from cosim.readers.tables import Table
from cosim.timeline import Timeline


def study_days(spec: FileSeries, timeline: Timeline, lookahead_steps: int) -> Times:
    """Their midnights, with room for any zone and for the values on either side of a gap."""
    start = spec.start if isinstance(spec.start, datetime) else timeline.start
    edges = step_edges(
        microseconds(start.replace(tzinfo=None)), timeline, timeline.steps + lookahead_steps
    )
    margin = 3 + int(spec.max_gap_minutes // 1440)
    return np.arange(edges[0] // DAY - margin, edges[-1] // DAY + margin + 1) * DAY


def calendar_of(midnights: Times) -> tuple[Times, Times]:
    """The years, and the days as the number MMDD."""
    days = pd.DatetimeIndex(midnights.astype("datetime64[us]"))
    return np.asarray(days.year, np.int64), np.asarray(days.month * 100 + days.day, np.int64)


def _own_days(stamps: Stamps) -> Stamps:
    """With the midnight that ends a day as 24:00 of that day."""
    shift = DAY * ((stamps.clocks.time == 0) & (stamps.position == "end"))
    clocks = replace(stamps.clocks, time=stamps.clocks.time + shift)
    return replace(stamps, midnight=stamps.midnight - shift, clocks=clocks)


def has_no_year(stamps: Stamps) -> bool:
    return bool((calendar_of(stamps.midnight[:1])[0] == NO_YEAR).all())


def is_typical_year(stamps: Stamps, stated: bool | None) -> bool:
    """Whether no day occurs in two years, and a month runs on into the next of another year."""
    years, days = calendar_of(np.unique(_own_days(stamps).midnight))
    if stated is False or len(np.unique(days)) < len(days):
        return False
    order = np.argsort(days)
    years, days = years[order], days[order]
    runs_on = (np.diff(days // 100) == 1) & (days[:-1] % 100 >= 28) & (days[1:] % 100 == 1)
    # A measured year from July to June steps back once too, from June to the July before it.
    steps = np.diff(years)[runs_on]
    return stated or bool(((steps != 0) & (steps != -1)).any() or (steps == -1).sum() > 1)


def laid_over(table: Table, stamps: Stamps, days: Times) -> tuple[Times, Stamps]:
    """The rows that play on `days`, with their new stamps. 29 February may repeat the 28th."""
    stamps = _own_days(stamps)
    have, wanted = calendar_of(stamps.midnight)[1], calendar_of(days)[1]
    if len(np.unique(have % 100)) == 1 < len(np.unique(have)) and not stamps.clocks.time.any():
        raise table.error(0, "the dates may be months of a year, or days. Write them in full.")
    if 2 * (have == 229).sum() <= (have == 228).sum():
        have, wanted = (np.where(each == 229, 228, each) for each in (have, wanted))
    rows_of = pd.Series(have).groupby(have).indices
    found = [np.asarray(rows_of.get(day, []), np.int64) for day in wanted]
    rows = np.concatenate(found)
    if not len(rows):
        day = pd.Timestamp(days[len(days) // 2], unit="us")
        raise InputError(
            f"{table.path}: this typical year has no rows around {day:%d %B}. Set `start` to a "
            "day that it has."
        )
    return rows, replace(stamps.rows(rows), midnight=np.repeat(days, list(map(len, found))))
