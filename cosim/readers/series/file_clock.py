"""Which clock a file keeps, and warnings where it cannot tell or speaks against the reading."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.readers.series import zones
from cosim.readers.series.providers import STANDARD_TIME, UNKNOWN, Layout
from cosim.readers.series.samples import Times, typical_step, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import DAY, HOUR, UNREADABLE
from cosim.readers.series.stamps import Stamps
from cosim.readers.sources import zone_named
from cosim.readers.tables import Table
from cosim.timeline import Timeline

_UTC_WORDS = r"\b(?:UTC|GMT|(?i:universal time))\b"
_CLOCK_WORDS = rf"{_UTC_WORDS}|\b(?:LST|(?i:standard time|solar time|time ?zone))\b"


@dataclass(frozen=True)
class FileClock:
    zone: tzinfo | None
    """Of the stamps without a label. None if the scenario has no zone either."""
    offsets: Times
    """Of each stamp's label; UNREADABLE where it has none."""
    words: str
    assumed: bool = False
    """Nothing says so: the zone is the scenario's."""


def file_clock(
    table: Table,
    stamps: Stamps,
    headers: list[str],
    layout: Layout,
    spec: FileSeries,
    timeline: Timeline,
    typical: bool,
    no_year: bool,
) -> FileClock:
    """The first of: a stamp's label, `zone`, UTC in a header, the provider's, the scenario's."""
    start, path = timeline.start, table.path
    known = None if layout.zone in (None, STANDARD_TIME, UNKNOWN) else zone_named(str(layout.zone))
    given = zone_named(spec.zone) if spec.zone else None
    offsets = zones.label_offsets(
        table, stamps, given or (start.tz and (known or start.tz)), bool(given), start.year
    )
    if (offsets != UNREADABLE).all():
        return FileClock(given, offsets, "with the stamps' own offsets")
    utc = zones.utc_in_header(headers) or (UTC if layout.zone == "UTC" else None)
    at_site = utc is None and (typical or layout.provider.weather or layout.zone == STANDARD_TIME)

    def clock(zone: tzinfo | None, assumed: bool = False) -> FileClock:
        words = f"in {zone}" if zone else "on the scenario's clock, without a zone"
        return FileClock(zone, offsets, words, assumed and zone is not None)

    if given and at_site:
        return clock(zones.standard_time(given, start.year))
    if given:
        fixed = utc or (known if known and known.utcoffset(None) is not None else None)
        if fixed and not zones.same_clock(fixed, given, start.year):
            warn(
                f"{path}: the file keeps {fixed} all year, but was read in {given}, as `zone` "
                "says. Remove `zone`, unless you changed the stamps or mean to move the data."
            )
        return clock(given)
    if utc:
        return clock(utc)
    if layout.zone == UNKNOWN:
        warn(
            f"{path}: this {layout.provider.name} file keeps a clock that cannot be told, such as "
            "UTC or solar time, and was read as local time. Set `zone` to the offset that it has."
        )
        return clock(start.tz)
    if known and start.tz is not None:
        _report_other_place(path, layout, known, start.tz, start.year, at_site)
        return clock(known)
    if layout.zone is None:
        if zone := zones.header_zone(path, headers, start):
            return clock(zone)
        _report_title(table, start.tz)
    if start.tz is None:
        return clock(None)
    if layout.zone is None and (typical or no_year):
        _report_summer(path, spec, timeline, start.tz, typical)
    if at_site:
        return clock(zones.standard_time(start.tz, start.year))
    return clock(start.tz, assumed=True)


def _report_title(table: Table, local: tzinfo | None) -> None:
    said = re.search(_UTC_WORDS if local is None else _CLOCK_WORDS, table.title)
    if said and str(local) != "UTC":
        warn(
            f"{table.path}: the title speaks of {said[0]}, but stamps were read as local. "
            "Set `zone`."
        )


def _report_other_place(
    path: Path, layout: Layout, known: tzinfo, local: tzinfo, year: int, at_site: bool
) -> None:
    """Data from another zone may be meant to play as local."""
    if zones.standard_offset(known, year) == zones.standard_offset(local, year):
        return
    if at_site or known.utcoffset(None) is None:
        warn(
            f"{path}: this {layout.provider.name} file keeps {known}, and the scenario is in "
            f'{local}. Set `zone = "{layout.zone}"` to confirm, or `zone = "{local}"` to '
            "play it as local data."
        )


def _report_summer(
    path: Path, spec: FileSeries, timeline: Timeline, zone: tzinfo, as_standard: bool
) -> None:
    """A file for any year cannot show whether it follows summer time."""
    start = spec.start if isinstance(spec.start, datetime) else timeline.start
    length = zones.microseconds(timeline.time_of(timeline.steps)) - zones.microseconds(
        timeline.start
    )
    days = zones.microseconds(start) + np.append(np.arange(0, length, DAY), length)
    standard = zones.standard_offset(zone, start.year)
    if (zones.offsets_at(days, zone) != standard).any():
        offset = str(zones.standard_time(zone, start.year)).removeprefix("UTC") or "UTC"
        read = "standard time" if as_standard else "local time, with summer time"
        other = "" if as_standard else f', or `zone = "{zone}"` to confirm'
        warn(
            f"{path}: the file is for any year, and was read as {read}. Set `zone = "
            f'"{offset}"` if it keeps standard time{other}.'
        )


def report_clock_changes(table: Table, stamps: Stamps, times: Times, clock: FileClock) -> None:
    """A day of 24 hours on which the clocks change suggests that the file keeps another clock."""
    assert clock.zone is not None
    order = np.argsort(times, kind="stable")
    on_wall, elapsed = np.diff(stamps.wall[order]), np.diff(times[order])
    if stamps.elapsed_since_midnight:
        step = typical_step(np.unique(stamps.wall))
        closing = stamps.clocks.time + step * (stamps.position != "end")
        days = zones.clock_change_days(np.unique(stamps.midnight), clock.zone)
        even = [day for day in days if closing[stamps.midnight == day].max() == DAY]
        rows = np.flatnonzero(np.isin(stamps.midnight, even))
    elif ((on_wall - elapsed == HOUR) & (elapsed <= HOUR)).any():
        return  # It skips the hour in spring.
    elif (stamps.clocks.time > DAY).any() or (elapsed == 0).any():
        return  # Such rows have messages of their own.
    else:
        rows = order[:-1][(on_wall > 0) & (on_wall <= HOUR) & (elapsed - on_wall == HOUR)]
    if len(rows):
        warn(
            f"{table.path}, {table.row_name(int(rows[0]))}: the clocks of {clock.zone} change on "
            "this day, but the file's do not; read as local time. If it keeps UTC or standard "
            f'time all year, set `zone`, as in "UTC" or "-06:00"; else set `zone = "{clock.zone}"`.'
        )


def report_skipped(
    table: Table,
    stamps: Stamps,
    skipped: NDArray[np.bool_],
    spec: FileSeries,
    played: Timeline,
    clock: FileClock,
) -> None:
    """Values in the hour that the clocks skip suggest that the whole file is on another clock."""
    zone = clock.zone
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
    elif spec.zone is None:
        warn(f"{table.path}, {table.row_name(row)}: {problem}; read as local time. {remedy}")
