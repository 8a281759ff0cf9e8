"""A table with a row for each thing, and its keys as headers."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.arrays import Flags
from cosim.errors import InputError
from cosim.readers.series.samples import warn
from cosim.readers.series.stamp_text import (
    DAY,
    NO_YEAR,
    UNREADABLE,
    parse_clocks,
    parse_dates,
    split_stamps,
    told_order,
)
from cosim.readers.series.time_columns import stamp_cells
from cosim.readers.series.zones import label_offset
from cosim.readers.sources import TableSource, zone_named
from cosim.readers.table_numbers import matches
from cosim.readers.tables import TOTAL_WORDS, Table, choose_sheets, find_table, fold, listing
from cosim.readers.text import guessed_encoding, read_bytes

_UNIT = (
    r"[-\u2013]?|[kmg]?(?:w|wh|va|var)|%|pu|p\.u\.|°?[cf]|degc|k|h|1/h|min|units?|text|number|date"
    r"|(?:[dmy]+[-/.]?){3}(?:hh:mm(?::ss)?)?|hh:mm(?::ss)?|0(?:-|\.\.)1|\S+/(?:[km]?wh?|°?c|k)"
)
_OTHER_UNIT = r"[mg]?(?:w|wh|va|var)|%|°?f|min"


def read_records(
    path: Path,
    source: TableSource,
    known_columns: Collection[str],
    *,
    text_columns: Collection[str] = (),
    time_columns: Collection[str] = (),
    period: tuple[pd.Timestamp, pd.Timestamp] | None = None,
) -> list[tuple[int, dict[str, object]]]:
    """Each row's number, as the user sees it, and its cells that are not blank.

    Headers take the spelling of `known_columns`; others stay as written, for the caller to
    refuse. Cells become numbers where they are numbers, except in `text_columns`. Dates and
    times of day in `time_columns` become ISO text. In a row that lies days outside `period`, a time
    that the clocks skip or repeat is no error.
    """
    known = {fold(name): name for name in (*text_columns, *known_columns)}
    table = _records_table(path, source, known)
    if table.separator and not source.encoding and (page := guessed_encoding(read_bytes(path))):
        warn(
            f'{path}: its code page was guessed ("{page}"), which may garble names. Set `encoding`.'
        )
    keys = {name: known.get(fold(name.partition(" (column ")[0]), name) for name in table.names}
    if len(set(keys.values())) < len(keys):
        raise InputError(f"{path}: two of {listing(table.names)} mean the same. Remove one.")
    exact = [name for name, key in keys.items() if key in text_columns]
    table = _without_units(table, exact)
    for name, wanted in source.where.items():
        table = table.where(name, wanted)
        if (header := table.header(name, "where")) in keys and keys[header] not in known_columns:
            del keys[header]  # It has done its job.
    timed = [name for name, key in keys.items() if key in time_columns]
    moments = _moments(table, timed, source, period)
    remedy = 'Set `decimal` to "." or ",".'
    records: list[dict[str, object]] = [{} for _ in range(len(table))]
    for name, key in keys.items():
        values = np.full(len(table), np.nan)
        if name not in exact + timed:
            values = table.numbers(name, remedy, source.decimal, exact + timed)
        cells = moments.get(name) or table.text[name].tolist()
        for record, cell, value in zip(records, cells, values.tolist(), strict=True):
            if value in source.missing:
                continue
            if not np.isnan(value):
                record[key] = int(value) if value.is_integer() and abs(value) < 2**53 else value
            elif cell:
                text = re.sub(r'^="(.*)"$', r"\1", cell)  # How Excel is told to keep 007.
                record[key] = unicodedata.normalize("NFC", text)
    first_cell = next(iter(records[-1].values()), "")
    if len(records) > 1 and fold(str(first_cell)).rstrip(":") in TOTAL_WORDS:
        raise table.error(
            len(records) - 1, f'"{first_cell}" looks like a row of totals. Remove it.'
        )
    return [(int(row), record) for (_, row), record in zip(table.text.index, records, strict=True)]


def _records_table(path: Path, source: TableSource, known: Mapping[str, str]) -> Table:
    tables = {
        each.name or "": find_table(path, each, lambda cell: fold(cell) in known)
        for each in choose_sheets(path, source.sheets(path), source.sheet)
    }
    fitting = {
        name: table
        for name, table in tables.items()
        if any(fold(header) in known for header in table.names)
    }
    if not fitting:
        raise InputError(f"{path}: no row has headers such as {listing(known.values())}.")
    if len(fitting) > 1:
        raise InputError(f"{path}: set `sheet` to one of {listing(fitting)}.")
    (table,) = fitting.values()
    if not len(table):
        raise InputError(f"{path}: there are no rows under the header.")
    return table


def _without_units(table: Table, text_columns: Collection[str]) -> Table:
    """Drop a first row that gives units, unless one of them is not its key's."""
    units = {name: fold(cell).strip("()[]") for name, cell in table.text.iloc[0].items()}
    stated = {str(name): unit for name, unit in units.items() if name not in text_columns and unit}
    if len(table) < 2 or not stated or not all(re.fullmatch(_UNIT, u) for u in stated.values()):
        return table
    if not set(stated.values()) - {"-", "\u2013"}:
        return table
    for name, unit in stated.items():
        shown = unit == "%" and matches(table.text[name].iloc[1:], ".*%|").all()
        if re.fullmatch(_OTHER_UNIT, unit) and not shown:
            raise table.error(
                0,
                f'"{name}" is given in {table.text[name].iloc[0]}, but keys are in kW, kWh, °C, '
                "hours and shares of 1. Convert the column, and correct or remove this row.",
            )
    return table.rows(np.arange(1, len(table)))


def _moments(
    table: Table,
    names: list[str],
    source: TableSource,
    period: tuple[pd.Timestamp, pd.Timestamp] | None,
) -> dict[str, list[str]]:
    """The columns' cells as ISO text. What cannot be read stays, for the caller to refuse."""
    if not names:
        return {}
    # Read as one column, so that a date in any of them tells the order of day and month.
    written = pd.concat([stamp_cells(table.text[name]) for name in names])
    stacked = table.rows(np.tile(np.arange(len(table)), len(names)))
    dates, rest = split_stamps(written)
    day_first = source.day_first
    if day_first is None and table.before_where is not None:
        day_first = told_order(written, pd.concat([table.whole.text[name] for name in names]))
    midnights = parse_dates(dates, stacked, day_first)
    clocks = parse_clocks(rest, alone=True)
    # A bare number may be an hour, or a share of a day.
    readable = (clocks.time >= 0) & (clocks.time <= DAY) & ~matches(written, r"\d{1,4}([.,]\d*)?")
    cells = written.tolist()
    unused = np.tile(_days_outside(midnights.reshape(len(names), -1), period), len(names))
    for row in np.flatnonzero(readable & (not clocks.are_ranges)):
        label, dated = str(clocks.zone[row]), bool(dates.iloc[row])
        if not dated and source.zone:
            problem = (
                f'`zone` cannot move "{cells[row]}", which has no date. Add one, or remove it.'
            )
            raise stacked.error(int(row), problem)
        if not dated and not label:
            cells[row] = pd.Timestamp(clocks.time[row], unit="us").time().isoformat()
        elif midnights[row] != UNREADABLE:
            moment = pd.Timestamp(midnights[row] + clocks.time[row], unit="us")
            if moment.year != NO_YEAR:
                try:
                    moment = _placed(moment, label, source, stacked, int(row))
                except InputError:
                    if not unused[row]:
                        raise
                cells[row] = moment.isoformat()
    return {name: cells[n * len(table) : (n + 1) * len(table)] for n, name in enumerate(names)}


def _days_outside(
    midnights: NDArray[np.int64], period: tuple[pd.Timestamp, pd.Timestamp] | None
) -> Flags:
    """The rows whose dates, a column of `midnights`, miss the period in any zone."""
    if period is None:
        return np.zeros(midnights.shape[1], bool)
    first, last = (end.tz_localize(None).value // 1000 for end in period)
    unread = midnights == UNREADABLE
    before, after = (midnights < first - 2 * DAY) | unread, (midnights > last + DAY) | unread
    return np.asarray(before.all(axis=0) | after.all(axis=0))


def _placed(
    moment: pd.Timestamp, label: str, source: TableSource, table: Table, row: int
) -> pd.Timestamp:
    zone = zone_named(source.zone) if source.zone else None
    if (offset := label_offset(label, zone, moment.year)) is not None:
        return moment.tz_localize(timezone(timedelta(microseconds=offset)))
    if zone is None and label:
        raise table.error(row, f'the zone "{label}" is not understood. Give it as `zone`.')
    placed = moment.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if not isinstance(placed, pd.Timestamp):
        raise table.error(row, f"the clocks of {zone} skip or repeat {moment}. Add its UTC offset.")
    return placed
