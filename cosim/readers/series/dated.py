"""Rows with dates, as values at instants."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from cosim.readers.series import zones
from cosim.readers.series.column import Column, column_samples, timed_rows
from cosim.readers.series.file_clock import file_clock, report_clock_changes, report_skipped
from cosim.readers.series.intervals import positioned, uneven_lengths
from cosim.readers.series.providers import STANDARD_TIME, UNKNOWN, Layout
from cosim.readers.series.rival_times import check_rivals
from cosim.readers.series.samples import Fault, Samples, Times, instant_namer
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    DAY,
    HOUR,
    UNREADABLE,
)
from cosim.readers.series.stamps import Stamps, read_stamps
from cosim.readers.series.study_days import has_no_year, is_typical_year, laid_over
from cosim.readers.series.sunshine import site_noons_h
from cosim.readers.series.time_columns import TimeColumns
from cosim.readers.sources import zone_named
from cosim.readers.table_numbers import matches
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
        stamps = positioned(column, stamps, time, layout, start)
    check_rivals(column.table, stamps, time, spec)

    if stamps.position == "start" and not stamps.clocks.length.any():
        lengths = uneven_lengths(column.table, stamps, time, spec)
        stamps = replace(stamps, clocks=replace(stamps.clocks, length=lengths))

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
        site_noons_h=()
        if skipped.any()
        else _site_noons_h(layout, spec, origin, bool(local.all())),
        unit=layout.provider.unit_of(column.header),
    )


def _site_noons_h(
    layout: Layout, spec: FileSeries, origin: pd.Timestamp, unlabelled: bool
) -> tuple[float, ...]:
    if layout.longitude is None:
        return ()
    own_h = None
    if layout.zone not in (None, STANDARD_TIME, UNKNOWN) and unlabelled:
        own_h = zones.standard_offset(zone_named(str(layout.zone)), origin.year) / HOUR
    return site_noons_h(layout.longitude, own_h, spec, origin)


def _hour_25(stamps: Stamps) -> Fault:
    overlong = (stamps.clocks.time > DAY) & (not stamps.elapsed_since_midnight)
    return Fault(
        np.isin(stamps.midnight, stamps.midnight[overlong]),
        lambda _row: (
            "this day runs past 24:00. If its hours count from midnight, set `elapsed_hours = "
            "true`. If hour 25 is the repeated hour, give that row the hour it repeats."
        ),
    )
