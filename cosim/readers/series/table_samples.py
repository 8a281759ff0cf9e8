"""A column of a CSV, Excel or Parquet file as values in time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series import zones
from cosim.readers.series.samples import (
    Fault,
    Samples,
    Times,
    Values,
    instant_namer,
    typical_step,
    warn,
)
from cosim.readers.series.selection import only_value_column, select_rows
from cosim.readers.series.spec import FileSeries, zone_named
from cosim.readers.series.stamp_text import DAY, HOUR, MINUTE, SECOND, UNREADABLE
from cosim.readers.series.stamps import Stamps, read_stamps
from cosim.readers.series.time_columns import find_time_columns, plain_numbers
from cosim.readers.table_numbers import matches
from cosim.readers.tables import Table, listing
from cosim.timeline import Timeline

_NO_VALUE = r"|[-\x{2013}\x{2014}.?]+|#?n[/.]?[ae]\.?|<na>|nan|null|none|missing|no data|#nv"
_UNITS = {"second": SECOND, "minute": MINUTE, "hour": HOUR}


@dataclass(frozen=True)
class _Column:
    """The values of a series and the table they stand in."""

    table: Table
    header: str
    values: Values

    def rows(self, keep: NDArray[np.bool_]) -> "_Column":
        return (
            self if keep.all() else _Column(self.table.rows(keep), self.header, self.values[keep])
        )


def table_samples(path: Path, spec: FileSeries, timeline: Timeline) -> Samples:
    table = select_rows(path, spec)
    header = table.header(spec.column, "column") if spec.column else None
    time = find_time_columns(table, spec.time, header, prefer_utc=timeline.start.tz is not None)
    header = header or only_value_column(table, spec, time)
    values = table.numbers(header, 'Set `decimal` to "." or ",".', spec.decimal, time.all_headers)
    column = _Column(table, header, values)
    roles = time.by_role
    calendar = {"year", "month", "day"} & roles.keys()
    if "date" in roles or len(calendar) == 3 or ("clock" in roles and not calendar):
        return _dated(column, roles, spec, timeline)
    counters = [role for role in _UNITS if role in roles]
    if len(counters) == 1 and not calendar:
        return _counted(column, roles[counters[0]], counters[0], spec, timeline)
    if spec.step_minutes is None or spec.time:
        raise InputError(
            f"{path}: no dates or times were found in {listing(spec.time or table.names)}. Name "
            'the columns with `time` and write stamps as "2023-07-17 09:00", or, for evenly '
            "spaced rows without times, set `step_minutes` alone."
        )
    return _evenly_spaced(column, spec, round(spec.step_minutes * MINUTE))


def _samples(
    column: _Column, spec: FileSeries, times: Times, origin: int, name: Callable[[int], str]
) -> Samples:
    table, cells = column.table, column.table.text[column.header]
    no_number = np.isnan(column.values)
    no_number[no_number] = ~matches(cells[no_number].str.lower(), _NO_VALUE)
    fault = Fault(
        no_number,
        lambda row: (
            f'{listing([cells.iloc[row]])} under "{column.header}" is not a number. Correct or '
            "clear the cell, or check `column` and `decimal`."
        ),
    )

    def conflict_remedy(one: int, other: int) -> str:
        if table.text.index[one][0] != table.text.index[other][0]:
            return "Pick a sheet with `sheet`, or remove one row."
        for header in table.names:
            cell, other_cell = table.text[header].iloc[[one, other]]
            few = table.text[header].nunique() <= max(2, len(table) / 2)
            if header != column.header and cell != other_cell and few:
                return (
                    f'Pick rows with `where = {{ "{header}" = "{cell}" }}`, or name the time '
                    "columns with `time`, or, if the clocks went back, set `time.zone`."
                )
        return (
            "Remove one row, or pick rows with `where`; if the clocks went back, set `time.zone`."
        )

    picked = "".join(f', {key} = "{cell}"' for key, cell in spec.where.items())
    return Samples(
        path=table.path,
        source=f'column "{column.header}"{picked}',
        times=times,
        values=np.where(np.isin(column.values, spec.missing), np.nan, column.values),
        origin=origin,
        time_name=name,
        row_name=table.row_name,
        conflict_remedy=conflict_remedy,
        position=spec.stamps or "start",
        faults=(fault,),
    )


def _timed_rows(column: _Column, readable: NDArray[np.bool_], headers: list[str]) -> _Column:
    """Without the units, totals and notes around the data. A value among them needs a time."""
    table = column.table
    lost = ~readable & ~np.isnan(column.values)
    by_sheet = table.text.assign(readable=readable)["readable"].groupby(level=0, sort=False)
    before, total = by_sheet.cumsum().to_numpy(), by_sheet.transform("sum").to_numpy()
    among = (before > 0) & (before < total)
    like_a_stamp = np.zeros(len(table), dtype=bool)
    like_a_stamp[lost] = matches(table.text[headers[0]][lost], r"\d.*")
    wrong = lost & (among | like_a_stamp | (total == 0))
    if wrong.any() or not readable.any():
        row = int(wrong.argmax())
        cells = " ".join(table.text[headers].iloc[row]).strip()
        raise table.error(
            row,
            f"{listing([cells])} under {listing(headers)} is not a time. Write it as "
            '"2023-07-17 09:00", or check `time` and `day_first`.',
        )
    if lost.any():
        warn(f"{table.path}, {table.row_name(int(lost.argmax()))}: has no time, and was left out.")
    return column.rows(readable)


def _dated(column: _Column, roles: dict[str, str], spec: FileSeries, timeline: Timeline) -> Samples:
    path, start = column.table.path, timeline.start
    headers = [header for role, header in roles.items() if role not in ("zone", "repeat")]
    today = spec.start if isinstance(spec.start, datetime) else start
    midnight = zones.microseconds(today.replace(tzinfo=None)) // DAY * DAY
    stamps = read_stamps(column.table, roles, spec, midnight)
    column, stamps = _timed_rows(column, stamps.readable, headers), stamps.rows(stamps.readable)
    table = column.table
    _report_position(table, stamps, spec)

    offsets = zones.label_offsets(table, stamps, spec, start)
    local = offsets == UNREADABLE
    zone = zone_named(spec.zone) if spec.zone else None
    if zone is None and local.any():
        zone = zones.header_zone(path, headers, start)
        if zone is None and str(start.tz) != "UTC" and re.search(r"\b(UTC|GMT)\b", table.title):
            warn(f"{path}: the title speaks of UTC, but stamps were read as local. Set `zone`.")
        zone = zone or start.tz
    origin = zones.origin(path, spec, start, absolute=zone is not None or not local.all())
    times = stamps.wall - np.where(local, 0, offsets)
    if zone is not None and local.any():
        repeated = np.zeros(len(table), dtype=bool)
        if "repeat" in roles:
            repeated = matches(table.text[roles["repeat"]].str.lower(), "y|yes|true|1")
        times[local] = zones.localize(stamps.rows(local), zone, repeated[local])

    real = times != UNREADABLE
    if (skipped := ~real & ~np.isnan(column.values)).any():
        _report_skipped(table, stamps, skipped, spec, replace(timeline, start=origin), str(zone))
    column, stamps = column.rows(real), stamps.rows(real)
    samples = _samples(column, spec, times[real], zones.microseconds(origin), instant_namer(origin))
    return replace(samples, position=stamps.position, faults=(*samples.faults, _hour_25(stamps)))


def _report_position(table: Table, stamps: Stamps, spec: FileSeries) -> None:
    if stamps.position_is_inferred:
        warn(
            f"{table.path}: the stamps begin one step after midnight and end at midnight, so each "
            'was read as the end of its interval. Set `stamps` to "end" to confirm, or to "start".'
        )
    hint = re.search(r"(?i)(hour|interval|period)[ -]end(ing)?\b", table.title)
    if hint and stamps.position == "start" and spec.stamps is None:
        warn(
            f'{table.path}: the title says "{hint[0]}", but each stamp was read as the start of '
            'its interval. Set `stamps` to "end", or to "start" to confirm.'
        )


def _report_skipped(
    table: Table,
    stamps: Stamps,
    skipped: NDArray[np.bool_],
    spec: FileSeries,
    played: Timeline,
    zone: str,
) -> None:
    """Values in the hour that the clocks skip suggest that the whole file is on another clock."""
    first, last = (
        zones.microseconds(played.time_of(step).tz_localize(None)) for step in (0, played.steps)
    )
    used = skipped & (stamps.wall >= first) & (stamps.wall <= last)
    row = int((used if used.any() else skipped).argmax())
    problem = f"the clocks of {zone} skip this time"
    remedy = (
        'If the file keeps UTC or standard time all year, set `zone`, as in "UTC" or "-06:00"; '
        f'if it is local time, set `zone = "{zone}"`; if it numbers the hours of that day 1 to '
        "23, set `elapsed_hours = true`."
    )
    if spec.zone is None and (used.any() or skipped.all()):
        raise table.error(row, f"{problem}. {remedy}")
    if skipped.all():
        raise table.error(row, f"{problem}. Check `zone`.")
    if used.any():
        warn(f"{table.path}, {table.row_name(row)}: {problem}, so the row was left out.")
    elif spec.zone is None and spec.start is None:
        warn(f"{table.path}, {table.row_name(row)}: {problem}; read as local time. {remedy}")


def _hour_25(stamps: Stamps) -> Fault:
    overlong = (stamps.clocks.time > DAY) & (not stamps.elapsed_since_midnight)
    return Fault(
        np.isin(stamps.midnight, stamps.midnight[overlong]),
        lambda _row: (
            "this day runs past 24:00. If its hours count from midnight, set `elapsed_hours = "
            "true`. If hour 25 is the repeated hour, give that row the hour it repeats."
        ),
    )


def _counted(
    column: _Column, header: str, unit: str, spec: FileSeries, timeline: Timeline
) -> Samples:
    """Rows timed by a count of seconds, minutes or hours."""
    counts = plain_numbers(column.table.text[header])
    readable = np.abs(counts) * _UNITS[unit] < 1e17
    column = _timed_rows(column, readable, [header])
    times = np.round(counts[readable] * _UNITS[unit]).astype(np.int64)
    lead = {"middle": 0.5, "end": 1}.get(spec.stamps or "start", 0) * typical_step(np.unique(times))
    first = int(times.min() - lead)
    origin = _count_origin(column.table.path, spec, _UNITS[unit], default=first)
    if spec.start is None and unit != "second" and timeline.start != timeline.start.normalize():
        warn(
            f"{column.table.path}: {unit} {first / _UNITS[unit]:g} plays the scenario's "
            f"start, {timeline.start:%H:%M}. Set `start` to that {unit} to confirm, or to another."
        )
    return _samples(column, spec, times, origin, lambda time: f"{unit} {time / _UNITS[unit]:.10g}")


def _evenly_spaced(column: _Column, spec: FileSeries, step: int) -> Samples:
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
    times = np.arange(len(table)) * step
    samples = _samples(column, spec, times, origin, lambda time: f"value {time / step:.10g}")
    return replace(samples, position="start")


def _count_origin(path: Path, spec: FileSeries, unit: int, default: int) -> int:
    if isinstance(spec.start, datetime) or abs((spec.start or 0) * unit) > 1e17:
        raise InputError(f"{path}: the file has no dates, so give `start` as a count in the file.")
    return default if spec.start is None else round(spec.start * unit)
