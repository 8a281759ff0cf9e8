"""A column of a CSV, Excel or Parquet file as values in time."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.readers.series.column import Column, column_samples, timed_rows
from cosim.readers.series.dated import dated_samples
from cosim.readers.series.hour_columns import dates_in_title
from cosim.readers.series.long_files import study_rows
from cosim.readers.series.samples import Samples, typical_step, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import DAY, HOUR, MINUTE, SECOND, parse_dates
from cosim.readers.series.study_days import study_days
from cosim.readers.series.time_columns import looks_like_time, plain_numbers
from cosim.readers.series.zones import microseconds
from cosim.readers.table_text import TEXT
from cosim.readers.tables import Table, listing
from cosim.timeline import Timeline

_UNITS = {"second": SECOND, "minute": MINUTE, "hour": HOUR}


def table_samples(
    path: Path, spec: FileSeries, timeline: Timeline, lookahead_steps: int
) -> tuple[Samples, FileSeries]:
    """The values, and the series' keys with those that the file's layout settles."""
    days = study_days(spec, timeline, lookahead_steps)
    selection = study_rows(path, spec, days, timeline.start.tz)
    table, spec, header, time = selection.table, selection.spec, selection.header, selection.time
    roles = time.by_role
    calendar = {"year", "month", "day"} & roles.keys()
    values = table.numbers(header, 'Set `decimal` to "." or ",".', spec.decimal, time.all_headers)
    column = Column(table, header, values)
    if time.has_dates or ("clock" in roles and not calendar):
        return dated_samples(column, time, selection.layout, spec, timeline, days), spec
    counters = [role for role in _UNITS if role in roles]
    if counters == ["hour"] and not calendar and _is_of_first_day(table, roles, spec, timeline):
        return dated_samples(column, time, selection.layout, spec, timeline, days), spec
    if len(counters) == 1 and not calendar:
        return _counted(column, roles[counters[0]], counters[0], spec, timeline), spec
    if spec.step_minutes is None or spec.time:
        raise InputError(
            f"{path}: no dates or times were found in {listing(spec.time or table.names)}. Name "
            'the columns with `time` and write stamps as "2023-07-17 09:00", or, for evenly '
            "spaced rows without times, set `step_minutes` alone."
        )
    if unused := [name for name in table.names if name != header and looks_like_time(name)]:
        warn(
            f"{path}: {listing(unused)} gave no whole time, so the rows were played in order, "
            'whatever they say. Write stamps as "2023-07-17 09:00", or remove those columns.'
        )
    return _evenly_spaced(column, spec, round(spec.step_minutes * MINUTE), timeline), spec


def _is_of_first_day(
    table: Table, roles: dict[str, str], spec: FileSeries, timeline: Timeline
) -> bool:
    """Whether the rows are the hours of one day, which the title gives and the study starts on."""
    hours = plain_numbers(table.text[roles["hour"]])
    if isinstance(spec.start, float | int) or not 23 <= np.nanmax(hours, initial=0) <= 25:
        return False
    day = microseconds((spec.start or timeline.start).replace(tzinfo=None)) // DAY * DAY
    dates = pd.Series(sorted(dates_in_title(table)), dtype=TEXT)
    return any(day in parse_dates(dates, table, day_first) for day_first in (True, False))


def _counted(
    column: Column, header: str, unit: str, spec: FileSeries, timeline: Timeline
) -> Samples:
    """Rows timed by a count of seconds, minutes or hours."""
    counts = plain_numbers(column.table.text[header])
    readable = np.abs(counts) * _UNITS[unit] < 1e17
    column = timed_rows(column, readable, [header])
    times = np.round(counts[readable] * _UNITS[unit]).astype(np.int64)
    lead = {"middle": 0.5, "end": 1}.get(spec.stamps or "start", 0) * typical_step(np.unique(times))
    first = int(times.min() - lead)
    origin = _count_origin(column.table.path, spec, _UNITS[unit], default=first)
    length = int(times.max() - times.min()) + typical_step(np.unique(times))
    said = _report_whole_year(column, spec, timeline, length, _UNITS[unit], first)
    at_midnight = timeline.start == timeline.start.normalize()
    if spec.start is None and unit != "second" and not at_midnight and not said:
        warn(
            f"{column.table.path}: {unit} {first / _UNITS[unit]:g} plays the scenario's "
            f"start, {timeline.start:%H:%M}. Set `start` to that {unit} to confirm, or to another."
        )
    samples = column_samples(
        column, spec, times, origin, lambda time: f"{unit} {time / _UNITS[unit]:.10g}"
    )
    return replace(samples, reading=f"a count of {unit}s, without a zone")


def _report_whole_year(
    column: Column, spec: FileSeries, timeline: Timeline, length: int, unit: int, first: int
) -> bool:
    """A year of rows without dates most likely begins on 1 January, and the study may not."""
    start = timeline.start.tz_localize(None)
    since_new_year = (start - start.normalize().replace(month=1, day=1)).total_seconds() * SECOND
    if spec.start is not None or length not in (365 * DAY, 366 * DAY) or not since_new_year:
        return False
    warn(
        f"{column.table.path}: the file holds a year without dates, and its first row plays "
        f"{start:%d %B %H:%M}. If it begins on 1 January, set `start = "
        f"{(first + since_new_year) / unit:.10g}`; to confirm, set `start = {first / unit:.10g}`."
    )
    return True


def _evenly_spaced(column: Column, spec: FileSeries, step: int, timeline: Timeline) -> Samples:
    table = column.table
    sheets = table.text.index.unique(0).tolist()
    if len(sheets) > 1:
        raise InputError(f"{table.path}: set `sheet` to one of {listing(sheets)}.")
    # A blank row may be a missing value or mere spacing, and no stamp tells which.
    rows = table.text.index.get_level_values(1).to_numpy()
    if (breaks := np.flatnonzero(np.diff(rows) > 1)).size:
        problem = 'a blank row follows. Remove it, or write "NA" if a value is missing.'
        raise table.error(int(breaks[0]), problem)
    origin = _count_origin(table.path, spec, step, default=0)
    _report_whole_year(column, spec, timeline, len(table) * step, step, 0)
    times = np.arange(len(table)) * step
    samples = column_samples(column, spec, times, origin, lambda time: f"value {time / step:.10g}")
    return replace(samples, position="start", reading="evenly spaced rows, without a zone")


def _count_origin(path: Path, spec: FileSeries, unit: int, default: int) -> int:
    if isinstance(spec.start, datetime) or abs((spec.start or 0) * unit) > 1e17:
        raise InputError(f"{path}: the file has no dates, so give `start` as a count in the file.")
    return default if spec.start is None else round(spec.start * unit)
