"""The rows and the column of a file that a series means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from importlib import import_module
from pathlib import Path

import pandas as pd

from cosim.errors import InputError, did_you_mean
from cosim.readers.series.hour_columns import VALUES, find_hour_columns, has_times_of_day, stacked
from cosim.readers.series.providers import PLAIN, Layout, recognize
from cosim.readers.series.samples import warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import split_stamps, tells_order, told_order
from cosim.readers.series.time_columns import TimeColumns, find_time_columns, looks_like_time
from cosim.readers.table_files import Sheet
from cosim.readers.table_numbers import is_number
from cosim.readers.tables import (
    Table,
    choose_sheets,
    find_tables,
    fold,
    listing,
    table_under,
    without_unit,
)

_TOP_ROWS = 100


@dataclass(frozen=True)
class Selection:
    table: Table
    layout: Layout
    spec: FileSeries
    """With the keys that the layout settles, where the user did not."""
    header: str
    """Of the values."""
    time: TimeColumns


def select_rows(
    path: Path,
    spec: FileSeries,
    sheets: Sequence[Sheet],
    zone: tzinfo | None,
    every_row: bool = False,
) -> Selection:
    """The rows that `where` picks, or `every_row`, from all sheets that have the series."""
    found = [recognize(sheet) for sheet in choose_sheets(path, sheets, spec.sheet)]
    layout = next((layout for layout, _ in found if layout.provider is not PLAIN), found[0][0])
    tabular = [sheet for _, sheet in found]
    unset = {k: v for k, v in layout.provider.keys.items() if k not in spec.model_fields_set}
    spec = spec.model_copy(update=unset)
    if by_hour := _hour_columns(path, tabular, spec):
        table, spec = by_hour
    else:
        table, spec = _time_rows(path, tabular, spec, layout)
        table = table if every_row else _picked(table, spec)
    header = table.header(spec.column, "column") if spec.column else None
    time = find_time_columns(table, spec.time, header, prefer_utc=zone is not None)
    if "day_first" in unset and "date" in time.by_role:  # A spreadsheet may have turned them.
        cells = table.text[time.by_role["date"]]
        if tells_order(split_stamps(cells.iloc[:: 1 + len(cells) // 2000])[0], not spec.day_first):
            spec = spec.model_copy(update={"day_first": None})
    if spec.day_first is None and "date" in time.by_role and table.before_where is not None:
        dates = (each.text[time.by_role["date"]] for each in (table, table.whole))
        spec = spec.model_copy(update={"day_first": told_order(*dates)})
    return Selection(table, layout, spec, header or _only_value_column(table, spec, time), time)


def _time_rows(
    path: Path, sheets: list[Sheet], spec: FileSeries, layout: Layout
) -> tuple[Table, FileSeries]:
    """A table with a row for each time, and the keys to read it."""
    if spec.column and layout.provider.pvlib:
        spec = spec.model_copy(update={"column": _own_header(path, sheets, spec.column, layout)})
    table = _table(path, sheets, spec)
    if not len(table):
        raise InputError(f"{path}: there are no rows under the header.")
    if time := [name for name in layout.provider.time if table.candidates(name)]:
        spec = spec.model_copy(update={"time": spec.time or time[:1]})
    return table, spec


def _own_header(path: Path, sheets: list[Sheet], column: str, layout: Layout) -> str:
    """The file's header for what may be one of pvlib's names."""
    cells = {cell for sheet in sheets for cell in sheet.text.head(_TOP_ROWS).to_numpy().ravel()}
    if any(fold(column) in (fold(cell), fold(without_unit(cell))) for cell in cells):
        return column
    names = import_module(f"pvlib.iotools.{layout.provider.pvlib}").VARIABLE_MAP
    headers = {fold(name): header for header, name in names.items() if header in cells}
    if fold(column) == "ghi" and "ghi" not in headers and "poaglobal" in headers:
        if not any(re.search(r"(?i)^slope:\s*0 deg", cell) for cell in cells):
            raise InputError(
                f'{path}: it has no "ghi", only the sunshine on a tilted plane. Set `column = '
                '"poa_global"`, which suits PV better, or download it for a slope of 0.'
            )
        return str(headers["poaglobal"])
    return str(headers.get(fold(column), column))


def _picked(table: Table, spec: FileSeries) -> Table:
    for name, wanted in spec.where.items():
        table = table.where(name, wanted)
    return table


def _table(path: Path, sheets: list[Sheet], spec: FileSeries) -> Table:
    named = {fold(name) for name in (spec.column or "", *spec.where, *(spec.time or ())) if name}

    def weight(cell: str) -> int:
        return 2 * bool({fold(cell), fold(without_unit(cell))} & named) + looks_like_time(cell)

    def fits(table: Table) -> bool:
        return (
            bool(table.candidates(spec.column))
            if spec.column
            else any(
                weight(name) and "zone" not in fold(name) and "offset" not in fold(name)
                for name in table.names
            )
        )

    tables = [find_tables(path, sheet, weight) for sheet in sheets]
    fitting = [_of_one_series([t for t in found if fits(t) and len(t)]) for found in tables]
    longest = max((table for found in tables for table in found), key=len)
    headers = dict.fromkeys(name for found in tables for table in found for name in table.names)
    if spec.column and not any(fitting) and len(headers) > len(longest.names):
        raise InputError(
            f'{path}: none of its tables has a column "{spec.column}".'
            f"{did_you_mean(spec.column, headers)} Set `column` from {listing(headers, 24)}."
        )
    return _joined([table for found in fitting for table in found] or [longest])


def _of_one_series(tables: list[Table]) -> list[Table]:
    """Of the tables on one sheet, the longest and those that go on with the same headers."""
    if len(tables) < 2:
        return tables
    longest = max(tables, key=len)

    def continues(table: Table) -> bool:
        own, wanted = ({fold(name) for name in each.names} for each in (table, longest))
        return own <= wanted or wanted <= own

    if left_out := [table for table in tables if not continues(table)]:
        warn(
            f"{longest.path}: several tables fit. The longest, from {longest.row_name(0)}, was "
            f"read, and the one from {left_out[0].row_name(0)} was not. Set `column` to a header "
            "that only one has, or give each table a file."
        )
    return list(filter(continues, tables))


def _hour_columns(
    path: Path, sheets: list[Sheet], spec: FileSeries
) -> tuple[Table, FileSeries] | None:
    """A table with a column for each hour as one with a row for each, and the keys to read it."""
    found = [(sheet, hours) for sheet in sheets if (hours := find_hour_columns(sheet))]
    if not found:
        return None
    tables = [table_under(path, sheet, hours.position) for sheet, hours in found]
    if not any(map(len, tables)) or (spec.column and tables[0].candidates(spec.column)):
        return None  # Numbers that head columns may be buses or meters.
    if has_times_of_day(tables[0], found[0][1]) or (spec.column and len(found) < len(sheets)):
        return None
    table = _joined([stacked(each, hours) for each, (_, hours) in zip(tables, found, strict=True)])
    table, time_header = _picked(table, spec), found[0][1].time_header
    if spec.column:  # Such tables name their quantities in rows.
        wanted = fold(spec.column)
        labelled = (
            (name, cell)
            for name in table.names
            if name not in (VALUES, time_header)
            for cell in table.text[name].unique()
            if wanted in (fold(cell), fold(without_unit(cell)))
        )
        if (label := next(labelled, None)) is None:
            raise InputError(
                f'{path}: the table has a column for each hour, and no row "{spec.column}". '
                "Remove `column`, and pick rows with `where` if there are several a day."
            )
        table = table.where(*label)
    time = spec.time and [*spec.time, time_header]
    return table, spec.model_copy(update={"column": VALUES, "time": time})


def _joined(tables: list[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    spelling = {fold(name): name for name in tables[0].names}

    def stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
        renamed = [
            frame.rename(columns=lambda name: spelling.setdefault(fold(name), name))
            for frame in frames
        ]
        if any(frame.columns.has_duplicates for frame in renamed):
            raise InputError(f"{tables[0].path}: the sheets' headers clash. Set `sheet`.")
        return pd.concat(renamed)

    text = stack([table.text for table in tables]).fillna("")
    stored = stack([table.stored_as_number for table in tables]).eq(True)
    return replace(tables[0], text=text, stored_as_number=stored)


def _has_numbers(cells: "pd.Series[str]") -> bool:
    return bool(is_number(cells.head(1000)).any() or is_number(cells.drop_duplicates()).any())


def _only_value_column(table: Table, spec: FileSeries, time: TimeColumns) -> str:
    """The one column of numbers that neither tells the time nor picks rows."""
    taken = time.all_headers | {table.header(name, "where") for name in spec.where}
    found = [name for name in table.names if name not in taken and _has_numbers(table.text[name])]
    if not found:
        raise InputError(
            f"{table.path}: beside the time, none of {listing(table.names)} holds numbers. Add the "
            "values, or check `separator` and `column`."
        )
    if len(found) > 1:
        raise InputError(f"{table.path}: set `column` to one of {listing(found)}.")
    return found[0]
