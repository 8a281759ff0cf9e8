"""Where a stamp lies in its interval, and how long that is, beyond what its own cell says."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.readers.series import zones
from cosim.readers.series.column import Column
from cosim.readers.series.providers import Layout
from cosim.readers.series.samples import Times, typical_step, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    UNREADABLE,
    parse_clocks,
    parse_dates,
    split_stamps,
    tells_order,
)
from cosim.readers.series.stamps import Stamps
from cosim.readers.series.time_columns import TimeColumns, in_utc, stamp_cells, stated_position
from cosim.readers.tables import Table


def positioned(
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
    others = time.ending if "date" in time.by_role else ()
    if any(_gives_the_same_ends(table, stamps, time, other, step, start) for other in others):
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


def uneven_lengths(table: Table, stamps: Stamps, time: TimeColumns, spec: FileSeries) -> Times:
    """How long each row holds, if the file gives ends and they are not one step away; else 0."""
    unknown = np.zeros(len(table), dtype=np.int64)
    own = time.by_role.get("clock") or time.by_role.get("date", "")
    ending = [name for name in time.ending if in_utc(name) == in_utc(own)]
    if stamps.clocks.are_ranges:
        cells = table.text[own].str.replace(
            r"^.*?(?: - | to |\x{2013}|/(\d{4}-|P))", r"\1", regex=True
        )
    elif ending and stated_position(own) == "start":
        cells = table.text[ending[0]]
    else:
        return unknown
    if cells.str.startswith("P").all():
        codes, distinct = pd.factorize(cells)
        durations = pd.to_timedelta(
            distinct.where(~distinct.str.match("P[^T]*[MY]")), errors="coerce"
        )
        lengths = durations.as_unit("us").to_numpy().astype(np.int64)[codes]
    else:
        dates, rest = split_stamps(stamp_cells(cells))
        ends = parse_clocks(rest, alone=False).time
        lengths = (ends - stamps.clocks.time - 1) % DAY + 1
        if (dates != "").all():
            midnights = parse_dates(dates, table, spec.day_first or tells_order(dates, True))
            lengths = np.where(midnights == UNREADABLE, 0, midnights + ends - stamps.wall)
        lengths = np.where((ends == UNREADABLE) | (cells == "").to_numpy(dtype=bool), 0, lengths)
        lengths += np.where(lengths % MINUTE == MINUTE - SECOND, SECOND, 0)  # up to 08:59:59
        lengths += np.where(lengths % (15 * MINUTE) == 14 * MINUTE, MINUTE, 0)
    usual = np.unique(lengths, return_counts=True)[1].max() > 0.9 * len(lengths)
    return unknown if usual else np.maximum(lengths, 0)


def _gives_the_same_ends(
    table: Table, stamps: Stamps, time: TimeColumns, other: str, step: int, start: pd.Timestamp
) -> bool:
    """Whether a column that is said to end intervals holds the same instants as the stamps."""
    rest = split_stamps(stamp_cells(table.text[other].head(200)))[1]
    ends = parse_clocks(rest, alone=False).time
    known = ends != UNREADABLE
    leads = ((ends - stamps.clocks.time[:200]) % DAY)[known]
    own_utc, other_utc = in_utc(time.by_role["date"]), in_utc(other)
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
