"""The time of each row as the file states it, before any zone is applied."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    DAY,
    HOUR,
    MINUTE,
    NO_YEAR,
    UNREADABLE,
    Clocks,
    parse_clocks,
    parse_dates,
    split_stamps,
)
from cosim.readers.series.time_columns import plain_numbers, stamp_cells, stated_position
from cosim.readers.table_numbers import matches
from cosim.readers.table_text import TEXT
from cosim.readers.tables import Table


@dataclass(frozen=True)
class Stamps:
    """Each row's midnight and time of day, in microseconds; UNREADABLE where it has none."""

    midnight: NDArray[np.int64]
    clocks: Clocks
    position: str
    elapsed_since_midnight: bool = False
    position_is_inferred: bool = False

    @property
    def readable(self) -> NDArray[np.bool_]:
        return np.asarray((self.midnight != UNREADABLE) & (self.clocks.time != UNREADABLE))

    @property
    def wall(self) -> NDArray[np.int64]:
        return self.midnight + self.clocks.time

    def rows(self, keep: NDArray[np.bool_] | NDArray[np.int64]) -> "Stamps":
        old = self.clocks
        clocks = Clocks(old.time[keep], old.zone[keep], old.are_ranges, old.length[keep])
        return replace(self, midnight=self.midnight[keep], clocks=clocks)


def read_stamps(
    table: Table,
    columns: dict[str, str],
    spec: FileSeries,
    today: int,
    period_minutes: int | None = None,
) -> Stamps:
    """The stamps in `columns`, by role. Times of day without a date fall on `today`."""
    dates, rest = _date_cells(table, columns)
    time_of_day = columns.get("clock") or columns.get("hour") or columns.get("period")
    if dates is None:
        midnight = np.full(len(table), today)
    else:
        if time_of_day and "date" in columns:  # Merged cells give the date once a day.
            dates = dates.mask((table.text[columns["date"]] == "").to_numpy()).ffill().fillna("")
        midnight = parse_dates(dates, table, spec.day_first)

    if time_of_day and "clock" not in columns:
        stamps = _numbered(table, columns, spec, midnight, period_minutes)
    else:
        text = table.text[time_of_day].str.lower() if time_of_day else rest
        clocks = parse_clocks(text, alone=bool(time_of_day))
        closing = _closing_midnights(midnight, clocks.time)
        clocks = replace(clocks, time=np.where(closing, DAY, clocks.time))
        stamps = _positioned(Stamps(midnight, clocks, "start"), time_of_day, columns, spec)
    if "zone" in columns:
        own = stamps.clocks.zone
        labels = np.where(own != "", own, table.text[columns["zone"]].to_numpy(dtype=object))
        stamps = replace(stamps, clocks=replace(stamps.clocks, zone=labels))
    return stamps


def _date_cells(
    table: Table, columns: dict[str, str]
) -> tuple["pd.Series[str] | None", "pd.Series[str]"]:
    if "date" in columns:
        return split_stamps(stamp_cells(table.text[columns["date"]]))
    blank = pd.Series([""] * len(table))
    if "day of year" in columns and not {"month", "day"} <= columns.keys():
        return _numbered_days(table, columns), blank
    parts = [table.text[columns[role]] for role in ("year", "month", "day") if role in columns]
    if not parts:
        return None, blank
    *year, month, day = (part.str.lower().str.removesuffix(".0") for part in parts)
    return (year[0].str.zfill(4) if year else str(NO_YEAR)) + "-" + month + "-" + day, blank


def _numbered_days(table: Table, columns: dict[str, str]) -> "pd.Series[str]":
    """Dates from the day of the year. Without a year, there is no 29 February."""
    days = plain_numbers(table.text[columns["day of year"]])
    years = plain_numbers(table.text[columns["year"]]) if "year" in columns else NO_YEAR + 0 * days
    known = (days >= 1) & (days <= 366) & (days % 1 == 0) & (years > 1800) & (years < 2200)
    days = days + ((years == NO_YEAR) & (days > 59) & (days[known].max(initial=0) < 366))
    new_years = np.where(known, years - 1970, 0).astype(np.int64).astype("datetime64[Y]")
    dates = new_years + np.where(known, days - 1, 0).astype(np.int64).astype("timedelta64[D]")
    return pd.Series(np.where(known, np.datetime_as_string(dates), ""), dtype=TEXT)


def _closing_midnights(
    midnight: NDArray[np.int64], times: NDArray[np.int64] | NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Rows where 00:00 stands for 24:00, as all of them come last in their own day."""
    same_day = midnight[1:] == midnight[:-1]
    rising, falling = same_day & (times[1:] > times[:-1]), same_day & (times[1:] < times[:-1])
    zero = times == 0
    if rising.sum() > 4 * falling.sum():
        closing = zero & np.append(False, falling)
    elif falling.sum() > 4 * rising.sum():
        closing = zero & np.append(rising, False)
    else:
        closing = np.zeros_like(zero)
    return np.asarray(closing & (closing == zero).all())


def _positioned(
    stamps: Stamps, clock: str | None, columns: dict[str, str], spec: FileSeries
) -> Stamps:
    stamps = replace(stamps, elapsed_since_midnight=spec.elapsed_hours)
    if spec.stamps or stamps.clocks.are_ranges:
        return replace(stamps, position=spec.stamps or "start")
    if stated := stated_position(clock or "") or stated_position(columns.get("date", "")):
        return replace(stamps, position=stated)
    times = stamps.clocks.time[stamps.readable]
    if (times == DAY).any() and not (times == 0).any():
        return replace(stamps, position="end")
    # Whole days that run from one step after midnight up to midnight.
    wall = np.unique(stamps.wall[stamps.readable])
    if len(wall) > 2 and wall[-1] % DAY == 0 and wall[0] % DAY == wall[1] - wall[0] <= HOUR:
        return replace(stamps, position="end", position_is_inferred=True)
    return stamps


def _numbered(
    table: Table,
    columns: dict[str, str],
    spec: FileSeries,
    midnight: NDArray[np.int64],
    period_minutes: int | None,
) -> Stamps:
    """Stamps from numbered hours, with minutes or numbered periods, or from periods alone."""
    counts: dict[str, NDArray[np.float64]] = {
        role: _counts(table.text[columns[role]])
        for role in ("hour", "minute", "second", "period")
        if role in columns
    }
    readable = (midnight != UNREADABLE) & ~np.isnan(list(counts.values())).any(axis=0)
    position, elapsed = "start", spec.elapsed_hours
    times = np.full(len(table), UNREADABLE)
    if readable.any():
        counts = {role: values[readable] for role, values in counts.items()}
        if counts.keys() == {"hour"}:
            counts["hour"][_closing_midnights(midnight[readable], counts["hour"])] = 24
        period = counts.get("period", np.zeros(1))
        periods = int(period.max() + (period.min() == 0))
        if "hour" not in counts or (periods > 12 and "minute" not in counts):
            length = (period_minutes or 0) * MINUTE or _period_length(table, periods, DAY)
            found = (period - (period.min() > 0)) * length
            elapsed = True
        else:
            found, position = _hour_times(table, columns["hour"], counts, spec)
            if periods > 1 and "minute" not in counts:
                found += (period - (period.min() > 0)) * _period_length(table, periods, HOUR)
                found, position = found - HOUR * (position == "end"), "start"
        times[readable] = np.round(found)
    labels = np.full(len(table), "", dtype=object)
    return Stamps(midnight, Clocks(times, labels, False, np.zeros_like(times)), position, elapsed)


def _counts(text: "pd.Series[str]") -> NDArray[np.float64]:
    bare = text.str.replace(r"^[Hh][Ee]? ?|^(?:POS|NEG)_|[ABXabx*]$", "", regex=True)
    return np.where(matches(bare, r"\d{1,4}(?:[.,]\d*)?"), plain_numbers(bare), np.nan)


def _hour_times(
    table: Table, header: str, counts: dict[str, NDArray[np.float64]], spec: FileSeries
) -> tuple[NDArray[np.float64], str]:
    hours = counts["hour"]
    minutes = counts.get("minute", np.zeros(1)) + counts.get("second", np.zeros(1)) / 60
    if hours.max() >= 100 and (hours % 100 < 60).all() and (hours % 5 == 0).all():
        hours = hours // 100 + hours % 100 / 60  # Written as 0930.
    if hours.max() > 25:
        raise InputError(
            f'{table.path}: "{header}" runs to {hours.max():g}, which is no hour of a day. '
            "Name the time columns with `time`."
        )
    position = spec.stamps or stated_position(header)
    if position is None and hours.min() > 0 and hours.max() < 24:
        raise InputError(
            f'{table.path}: "{header}" has neither 0 nor 24, so hour {hours.min():g} may begin '
            f'or end at that time. Set `stamps` to "start" or "end".'
        )
    position = position or ("start" if hours.min() == 0 else "end")
    if ((hours >= 24) & (minutes > 0)).any():
        # Minutes within hours that are numbered from 1.
        hours, position = hours - 1, spec.stamps or ("start" if minutes.min() == 0 else "end")
    elif minutes.min() > 0 and minutes.max() == 60 and spec.stamps is None:
        position = "end"
    return hours * HOUR + minutes * MINUTE, position


def _period_length(table: Table, periods: int, within: int) -> int:
    for minutes in (60, 30, 15, 10, 5):
        # A day may have an hour more or less.
        if abs(periods * minutes * MINUTE - within) in (0, HOUR * (within == DAY)):
            return minutes * MINUTE
    raise InputError(
        f"{table.path}: the length of periods numbered up to {periods} cannot be told. "
        "Add a column with the time of day, and name it with `time`."
    )
