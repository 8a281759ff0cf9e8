"""The rows and the column of a file that a series means."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from cosim.errors import InputError, did_you_mean
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.time_columns import TimeColumns, looks_like_time
from cosim.readers.table_files import load_sheets
from cosim.readers.table_numbers import is_number, parse_numbers
from cosim.readers.tables import Table, choose_sheets, find_table, fold, listing, without_unit


def select_rows(path: Path, spec: FileSeries) -> Table:
    """The rows that `where` picks, from all sheets that have the series."""
    named = {fold(name) for name in (spec.column or "", *spec.where, *(spec.time or ())) if name}

    def weight(cell: str) -> int:
        return 2 * bool({fold(cell), fold(without_unit(cell))} & named) + looks_like_time(cell)

    sheets = choose_sheets(path, load_sheets(path, spec.encoding, spec.separator), spec.sheet)
    tables = [find_table(path, sheet, weight) for sheet in sheets]
    fitting = [
        table
        for table in tables
        if (table.candidates(spec.column) if spec.column else any(map(weight, table.names)))
    ]
    table = _joined(fitting or [max(tables, key=len)])
    if not len(table):
        raise InputError(f"{path}: there are no rows under the header.")
    for name, wanted in spec.where.items():
        table = _where(table, table.header(name, "where"), wanted)
    return table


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


def _where(table: Table, header: str, wanted: str) -> Table:
    cells = table.text[header]
    distinct = cells.drop_duplicates()
    number = parse_numbers(pd.Series([wanted], dtype=cells.dtype), ".")[0]
    found = [cell for cell in distinct.tolist() if fold(cell) == fold(wanted)]
    if not found:
        found = distinct[parse_numbers(distinct, ".") == number].tolist()
    if not found:
        raise InputError(
            f'{table.path}: no row has "{wanted}" under "{header}".'
            f"{did_you_mean(wanted, distinct.head(5000))} "
            f"Set `where` from {listing(distinct.tolist())}."
        )
    return table.rows(cells.isin(found).to_numpy(dtype=bool))


def only_value_column(table: Table, spec: FileSeries, time: TimeColumns) -> str:
    """The one column of numbers that neither tells the time nor picks rows."""
    taken = time.all_headers | {table.header(name, "where") for name in spec.where}
    found = [
        name for name in table.names if name not in taken and is_number(table.text[name]).any()
    ]
    if len(found) != 1:
        raise InputError(f"{table.path}: set `column` to one of {listing(found or table.names)}.")
    return found[0]
