"""Tables with a row for each day and a column for each hour, or for each part of an hour."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from cosim.readers.series.stamp_text import DAY, HOUR, MINUTE, parse_clocks, split_stamps
from cosim.readers.table_files import Sheet
from cosim.readers.table_text import TEXT
from cosim.readers.tables import Table, fold, without_unit

VALUES = "each hour"
"""The header of the values, once they stand in one column."""

_NUMBERED = re.compile(
    r"(?P<word>[^\W\d]*)[.-]?(?P<number>\d{1,3})(?P<again>[abx*]?)(?:q(?P<quarter>[1-4]))?h?"
)
_HOUR_WORD = (
    r"|h[ebr]?|(?:hour|hr|hora|ora|heure|stunde|uur)(?:end(?:ing)?|begin(?:ning)?|start(?:ing)?)?"
    r"|p|sp|hh|qh?|(?:settlement|trading)?(?:period|interval)"
)
_CLOCK = r"\d\d?(?::\d\d.*| ?[ap]m| ?[-\u2013] ?\d\d?)"
_TOP_ROWS = 50


@dataclass(frozen=True)
class HourColumns:
    """The header's position in its sheet, and the time that each of its columns stands for."""

    position: int
    time_header: str
    labels: dict[str, str]
    """By header, the cell that a table with a row for each time would have."""
    optional: frozenset[str] = frozenset()
    """The headers that only the day of 25 hours fills."""


@lru_cache(maxsize=16)
def find_hour_columns(sheet: Sheet) -> HourColumns | None:
    if sheet.text.shape[1] < 4:
        return None
    for position, row in enumerate(sheet.text.head(_TOP_ROWS).to_numpy(dtype=object)):
        if any(re.fullmatch(r"\d+[-/.]\w+[-/.]\d+.*", cell) for cell in row):
            continue
        if found := _numbered(position, list(row)) or _clocked(position, list(row)):
            return found
    return None


def _numbered(position: int, row: list[str]) -> HourColumns | None:
    found = {cell: _NUMBERED.fullmatch(fold(without_unit(cell))) for cell in row}
    parts = {cell: m for cell, m in found.items() if m and re.fullmatch(_HOUR_WORD, m["word"])}
    numbers = sorted({int(match["number"]) for match in parts.values()})
    if len(numbers) < 23 or numbers[0] > 1 or numbers[-1] - numbers[0] >= len(numbers):
        return None
    words = {match["word"] for match in parts.values()}
    count, word = len(numbers), words.pop()
    if words or count not in (23, 24, 25, 46, 48, 50, 92, 96, 100, 144, 288):
        return None
    optional = frozenset(
        cell
        for cell, match in parts.items()
        if match["again"] in ("b", "x", "*") or int(match["number"]) > count // 24 * 24 > 0
    )
    index = {cell: int(match["number"]) - numbers[0] for cell, match in parts.items()}
    if any(match["quarter"] for match in parts.values()):
        minutes = {c: 60 * index[c] + 15 * (int(m["quarter"] or 1) - 1) for c, m in parts.items()}
    elif count <= 25:
        begins = numbers[0] == 0 or word == "hb" or "begin" in word or "start" in word
        labels = {cell: match["number"] for cell, match in parts.items()}
        return HourColumns(
            position, "Hour beginning" if begins else "Hour ending", labels, optional
        )
    elif count % 24:  # Room for a longer day shows that periods count from midnight.
        return HourColumns(position, "Period", {c: str(n + 1) for c, n in index.items()}, optional)
    else:
        minutes = {cell: number * 1440 // count for cell, number in index.items()}
    labels = {cell: f"{minute // 60}:{minute % 60:02}" for cell, minute in minutes.items()}
    return HourColumns(position, "Start time", labels, optional)


def _clocked(position: int, row: list[str]) -> HourColumns | None:
    """Times of day, or blocks of hours, that go once round the clock."""
    cells = [cell for cell in row if re.fullmatch(_CLOCK, cell.lower())]
    if len(cells) < 3:
        return None
    clocks = parse_clocks(pd.Series(cells, dtype=TEXT).str.lower(), alone=True)
    steps = np.diff(np.unique(clocks.time % DAY))
    even = len(steps) >= 5 and (steps == steps[0]).all() and (len(steps) + 1) * steps[0] == DAY
    blocks = clocks.are_ranges and abs(clocks.length.sum() - DAY) <= HOUR + len(cells) * MINUTE
    if (clocks.time < 0).any() or not (even or blocks):
        return None
    return HourColumns(position, "Time of day", {cell: cell for cell in cells})


def has_times_of_day(table: Table, hours: HourColumns) -> bool:
    """Whether the rows tell the time themselves, so that bare numbers head something else."""
    if not all(map(str.isdigit, hours.labels)):
        return False
    others = [name for name in table.names if name not in hours.labels]
    clocks = (split_stamps(table.text[name].head(10))[1] for name in others)
    return any(each[each.str.match(r"\d\d?:\d\d")].nunique() > 1 for each in clocks)


def stacked(table: Table, hours: HourColumns) -> Table:
    """The table with a row for each time. A date in the title serves where no column has one."""
    written = {name: name.partition(" (column ")[0] for name in table.names}
    headers = [name for name in table.names if written[name] in hours.labels]
    others = [name for name in table.names if name not in headers]
    cells = table.text[headers].to_numpy(dtype=object)
    optional = [name in hours.optional or name != written[name] for name in headers]
    rows, columns = np.nonzero((cells != "") | ~np.array(optional))
    labels = np.array([hours.labels[written[name]] for name in headers], dtype=object)
    added = {hours.time_header: labels[columns], VALUES: cells[rows, columns]}
    if not any(_dates(table.text[name].head(10)) for name in others):
        in_title = dates_in_title(table)
        if len(in_title) == 1:
            added["Date in the title"] = np.full(len(rows), in_title.pop(), dtype=object)
    text = table.text[others].iloc[rows]
    text = text.assign(**{name: pd.array(column, dtype=TEXT) for name, column in added.items()})
    stored = table.stored_as_number[others].iloc[rows].assign(**dict.fromkeys(added, False))
    stored[VALUES] = table.stored_as_number[headers].to_numpy(dtype=bool)[rows, columns]
    return replace(table, text=text, stored_as_number=stored)


def dates_in_title(table: Table) -> set[str]:
    return _dates(pd.Series(table.title.split("\n"), dtype=TEXT))


def _dates(cells: "pd.Series[str]") -> set[str]:
    dates, rest = split_stamps(cells)
    whole = dates.str.contains(r"\d\D+\d|\d{8}") & rest.str.fullmatch("|00:00(?::00)?")
    return set(dates[whole.to_numpy(dtype=bool)])
