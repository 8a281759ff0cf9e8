"""The values of a series, with the table that they stand in."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cosim.readers.series.samples import Fault, Samples, Times, Values, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.table_numbers import matches
from cosim.readers.tables import TOTAL_WORDS, Table, fold, listing

_NO_VALUE = r"|[-\x{2013}\x{2014}.?]+|#?n[/.]?[ae]\.?|<na>|nan|null|none|missing|no data|#nv"


@dataclass(frozen=True)
class Column:
    """The values of a series and the table they stand in."""

    table: Table
    header: str
    values: Values

    def rows(self, keep: NDArray[np.bool_] | Times) -> "Column":
        if keep.dtype == bool and keep.all():
            return self
        return Column(self.table.rows(keep), self.header, self.values[keep])


def column_samples(
    column: Column, spec: FileSeries, times: Times, origin: int, name: Callable[[int], str]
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
            cells_agree = cell == other_cell
            few = table.text[header].nunique() <= max(2, len(table) / 2)
            cell, blocks = re.subn(r"^([A-Z]+_)\d\d_?\d\d?$", r"\1*", cell)  # as POS_08_12
            if header != column.header and not cells_agree and (few or blocks):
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
        header=column.header,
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


def timed_rows(column: Column, readable: NDArray[np.bool_], headers: list[str]) -> Column:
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
    totals = [
        row for row in np.flatnonzero(lost) if fold(table.text.iloc[row].iloc[0]) in TOTAL_WORDS
    ]
    lost[totals] = False
    if lost.any():
        warn(f"{table.path}, {table.row_name(int(lost.argmax()))}: has no time, and was left out.")
    return column.rows(readable)
