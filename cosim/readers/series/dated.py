"""Rows with dates as instants: which clock they keep, and where a stamp lies in its interval."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from cosim.readers.series import zones
from cosim.readers.series.column import Column, column_samples, timed_rows
from cosim.readers.series.file_clock import file_clock, report_clock_changes, report_skipped
from cosim.readers.series.providers import Layout
from cosim.readers.series.samples import Fault, Samples, Times, instant_namer, typical_step, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    DAY,
    HOUR,
    MINUTE,
    UNREADABLE,
    parse_clocks,
    split_stamps,
)
from cosim.readers.series.stamps import Stamps, read_stamps
from cosim.readers.series.study_days import has_no_year, is_typical_year, laid_over
from cosim.readers.series.time_columns import TimeColumns, stamp_cells, stated_position
from cosim.readers.table_numbers import matches
from cosim.readers.tables import Table
from cosim.timeline import Timeline


def dated_samples(
    column: Column,
    time: TimeColumns,
    layout: Layout,
    spec: FileSeries,
    timeline: Timeline,
    days: Times,
) -> Samples:
    path, start, roles = column.table.path, timeline.start, time.by_role
    headers = [header for role, header in roles.items() if role not in ("zone", "repeat")]
    today = spec.start if isinstance(spec.start, datetime) else start
    midnight = zones.microseconds(today.replace(tzinfo=None)) // DAY * DAY
    stamps = read_stamps(column.table, roles, spec, midnight, layout.provider.period_minutes)
    column, stamps = timed_rows(column, stamps.readable, headers), stamps.rows(stamps.readable)
    if spec.stamps is None:
        stamps = _positioned(column, stamps, time, layout, start)

    no_year = has_no_year(stamps)
    whole_year = no_year and len(np.unique(stamps.midnight)) > 360
    typical = whole_year or (not no_year and is_typical_year(stamps, layout.typical))
    if typical or no_year:
        rows, stamps = laid_over(column.table, stamps, days)
        column = column.rows(rows)
    table = column.table
    repeated = np.zeros(len(table), dtype=bool)
    if "repeat" in roles:
        repeated = matches(table.text[roles["repeat"]].str.lower(), "y|yes|true|1")
    if layout.provider.hour_25_repeats and not spec.elapsed_hours:
        repeated = stamps.clocks.time >= DAY + (stamps.position == "end")
        clocks = replace(stamps.clocks, time=stamps.clocks.time - 23 * HOUR * repeated)
        stamps = replace(stamps, clocks=clocks)

    clock = file_clock(table, stamps, headers, layout, spec, timeline, typical, no_year)
    zone, local = clock.zone, clock.offsets == UNREADABLE
    origin = zones.origin(path, spec, start, absolute=zone is not None or not local.all())
    times = stamps.wall - np.where(local, 0, clock.offsets)
    if zone is not None and local.any():
        times[local] = zones.localize(stamps.rows(local), zone, repeated[local])

    real = times != UNREADABLE
    if (skipped := ~real & ~np.isnan(column.values)).any():
        report_skipped(table, stamps, skipped, spec, replace(timeline, start=origin), clock)
    column, stamps, times = column.rows(real), stamps.rows(real), times[real]
    if clock.assumed and not skipped.any():
        report_clock_changes(column.table, stamps, times, clock)
    lengths = stamps.clocks.length
    if zone is not None and (lengths > HOUR).any():  # A block is an hour off when clocks change.
        change = zones.offsets_at(times + lengths, zone) - zones.offsets_at(times, zone)
        lengths = lengths - change * (lengths > HOUR)
    samples = column_samples(column, spec, times, zones.microseconds(origin), instant_namer(origin))
    return replace(
        samples,
        position=stamps.position,
        faults=(*samples.faults, _hour_25(stamps)),
        span="a typical year" if typical else "days of any year" if no_year else None,
        reading=f"{layout.provider.name}, {clock.words}",
        lengths=lengths,
    )


def _positioned(
    column: Column, stamps: Stamps, time: TimeColumns, layout: Layout, start: pd.Timestamp
) -> Stamps:
    """The stamps with the position that the provider or another column tells, or a warning."""
    table, provider = column.table, layout.provider
    stated = any(map(stated_position, time.by_role.values())) or stamps.clocks.are_ranges
    step = typical_step(np.unique(stamps.wall))
    if stated or step >= DAY or stamps.elapsed_since_midnight:
        return stamps
    if provider.ends:
        ends = re.fullmatch(provider.ends, column.header, re.IGNORECASE)
        return replace(stamps, position="end" if ends else "start")
    if any(_gives_the_same_ends(table, stamps, time, other, step, start) for other in time.ending):
        return replace(stamps, position="end")
    if step == HOUR and (stamps.clocks.time % HOUR == 30 * MINUTE).all():
        if provider.weather:
            return replace(stamps, position="middle")
        if "minute" in time.by_role:
            warn(
                f"{table.path}: every hour is stamped at half past, which was read as its start. "
                'Set `stamps` to "middle", or to "start" to confirm.'
            )
    if provider.weather and stamps.position_is_inferred:
        return replace(stamps, position="start")
    _report_position(table, stamps)
    return stamps


def _gives_the_same_ends(
    table: Table, stamps: Stamps, time: TimeColumns, other: str, step: int, start: pd.Timestamp
) -> bool:
    """Whether a column that is said to end intervals holds the same instants as the stamps."""
    rest = split_stamps(stamp_cells(table.text[other].head(200)))[1]
    ends = parse_clocks(rest, alone=False).time
    known = ends != UNREADABLE
    leads = ((ends - stamps.clocks.time[:200]) % DAY)[known]
    own_utc, other_utc = (
        bool(re.search("(?i)utc|gmt", header)) for header in (time.by_role["date"], other)
    )
    if own_utc == other_utc or not known.any():
        return bool(known.any() and (leads == 0).mean() > 0.9)
    lead = int(leads[0])
    if start.tz is not None:
        offset = int(zones.offsets_at(stamps.wall[:200][known][:1], start.tz)[0])
        lead = (lead + (offset if other_utc else -offset)) % DAY
        if lead in (0, step):
            return lead == 0
    if step < HOUR:  # Zones differ by whole hours, and intervals then do not.
        return lead % HOUR == 0
    warn(
        f'{table.path}: "{other}" ends each interval, and "{time.by_role["date"]}" was read as '
        'doing so too. Set `stamps` to "end" to confirm, or to "start".'
    )
    return True


def _report_position(table: Table, stamps: Stamps) -> None:
    if stamps.position_is_inferred:
        warn(
            f"{table.path}: the stamps begin one step after midnight and end at midnight, so each "
            'was read as the end of its interval. Set `stamps` to "end" to confirm, or to "start".'
        )
    hint = re.search(r"(?i)(hour|interval|period)[ -]end(ing)?\b", table.title)
    if hint and stamps.position == "start":
        warn(
            f'{table.path}: the title says "{hint[0]}", but each stamp was read as the start of '
            'its interval. Set `stamps` to "end", or to "start" to confirm.'
        )


def _hour_25(stamps: Stamps) -> Fault:
    overlong = (stamps.clocks.time > DAY) & (not stamps.elapsed_since_midnight)
    return Fault(
        np.isin(stamps.midnight, stamps.midnight[overlong]),
        lambda _row: (
            "this day runs past 24:00. If its hours count from midnight, set `elapsed_hours = "
            "true`. If hour 25 is the repeated hour, give that row the hour it repeats."
        ),
    )
