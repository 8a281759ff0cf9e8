"""Tables with named columns, found among the titles, notes and sheets of a file."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.arrays import Indices
from cosim.errors import InputError, did_you_mean
from cosim.readers.table_files import Sheet, load_sheets
from cosim.readers.table_numbers import (
    depends_on_mark,
    is_number,
    matches,
    parse_numbers,
    shown_mark,
)

_HEADER_SEARCH_ROWS = 200
_TOTAL_WORDS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "average", "mean")
_DATE_OR_CLOCK = r"(?:\w+,? )?\d+(?:[-/.]\w+[-/.]\d|:\d\d).*"


def fold(name: str) -> str:
    """A name without case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """A header without the brackets at its end, as in GHI (W/m^2)."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name) or name


def listing(names: Collection[str], limit: int = 12) -> str:
    """Quoted names for a message."""
    shown = ", ".join(f'"{" ".join(name.split())[:60]}"' for name in list(names)[:limit])
    return shown + (", ..." if len(names) > limit else "")


@dataclass(frozen=True)
class Table:
    """The rows under a header, as text, indexed by sheet name and row number."""

    path: Path
    text: pd.DataFrame
    stored_as_number: pd.DataFrame
    separator: str | None
    title: str

    def __len__(self) -> int:
        return len(self.text)

    @property
    def names(self) -> list[str]:
        return list(self.text.columns)

    def row_name(self, position: int) -> str:
        sheet, row = self.text.index[position]
        name = f"line {row}" if self.separator else f"row {row}"
        return f'sheet "{sheet}" {name}' if sheet else name

    def error(self, position: int, problem: str) -> InputError:
        return InputError(f"{self.path}, {self.row_name(position)}: {problem}")

    def rows(self, keep: NDArray[np.bool_]) -> "Table":
        return replace(self, text=self.text[keep], stored_as_number=self.stored_as_number[keep])

    def candidates(self, name: str) -> list[str]:
        """The headers that `name` may mean: exactly, else loosely, else without their unit."""
        for form in (str, fold, lambda header: fold(without_unit(header))):
            wanted = name if form is str else fold(name)
            if found := [header for header in self.names if form(header) == wanted]:
                return found
        return []

    def header(self, name: str, key: str) -> str:
        """The one header that `name`, given for `key`, means."""
        found = self.candidates(name)
        if not found:
            raise InputError(
                f'{self.path}: there is no column "{name}".{did_you_mean(name, self.names)} '
                f"Set `{key}` from {listing(self.names)}."
            )
        found += [other for other in self.names if other.startswith(f"{found[0]} (column ")]
        if len(set(found)) > 1:
            raise InputError(
                f'{self.path}: "{name}" fits the columns {listing(dict.fromkeys(found))}. '
                f"Give `{key}` an exact header that only one column has."
            )
        return found[0]

    def numbers(
        self, name: str, remedy: str, mark: str | None = None, not_numbers: Collection[str] = ()
    ) -> NDArray[np.float64]:
        """A column's values; NaN where a cell is no number. `remedy` is for an unclear 1,234."""
        text = self.text[name]
        stored = self.stored_as_number[name].to_numpy(dtype=bool)
        mark = mark or shown_mark([text[~stored]])
        unclear = depends_on_mark(text) & ~stored
        if mark is None and unclear.any():
            has_comma = text[unclear].str.contains(",").any()
            mark = shown_mark(
                self.text[other][~self.stored_as_number[other]].head(10_000)
                for other in self.names
                if other not in not_numbers
            )
            if mark is None and (has_comma or self.separator == ";"):
                position = int(unclear.argmax())
                raise self.error(
                    position,
                    f'"{text.iloc[position]}" under "{name}" may have a decimal mark or a '
                    f"thousands mark. {remedy}",
                )
        values = np.empty(len(text))
        values[stored] = parse_numbers(text[stored], ".")
        values[~stored] = parse_numbers(text[~stored], mark or ".")
        return values


def choose_sheets(path: Path, sheets: Sequence[Sheet], name: str | None) -> list[Sheet]:
    """The named sheet, or all visible sheets that hold something."""
    if name is None:
        chosen = [sheet for sheet in sheets if not sheet.hidden]
    else:
        names = [sheet.name for sheet in sheets if sheet.name]
        chosen = [sheet for sheet in sheets if sheet.name and fold(sheet.name) == fold(name)]
        chosen = [sheet for sheet in chosen if sheet.name == name] or chosen
        if not chosen:
            remedy = f"Set `sheet` to one of {listing(names)}" if names else "Remove `sheet`"
            raise InputError(f'{path}: there is no sheet "{name}". {remedy}.')
    chosen = [sheet for sheet in chosen if len(sheet.text)]
    if not chosen:
        raise InputError(f"{path}: the {'sheet' if name else 'file'} is empty.")
    return chosen


def find_table(path: Path, sheet: Sheet, weight: Callable[[str], int]) -> Table:
    """The table under the row whose cells weigh most as headers.

    A column without a header is named "column N", counting from 1.
    """
    return _table_under(path, sheet, _header_position(sheet, weight))


@lru_cache(maxsize=16)  # a table of meters is asked for each of its hundreds of columns
def _table_under(path: Path, sheet: Sheet, position: int | None) -> Table:
    header = [""] * sheet.text.shape[1] if position is None else list(sheet.text.iloc[position])
    first = 0 if position is None else position + 1
    text = sheet.text.iloc[first:]
    comment = matches(text.iloc[:, 0], r"(?s)#(?: .*|#.*)?|//.*|```\w*")
    repeated_header = text.eq(header).all(axis=1).to_numpy(dtype=bool)
    keep = ~comment & ~repeated_header
    text, stored = text[keep], sheet.stored_as_number.iloc[first:][keep]

    names: list[str] = []
    for number, cell in enumerate(header, 1):
        name = cell.removeprefix("# ") or f"column {number}"
        names.append(f"{name} (column {number})" if name in names else name)
    index = pd.MultiIndex.from_product([[sheet.name or ""], text.index])
    filled = text.ne("").to_numpy(dtype=bool)
    used = filled.any(axis=0) | np.array([bool(cell) for cell in header])
    text, stored = (
        frame.set_axis(names, axis=1).set_axis(index).loc[:, used] for frame in (text, stored)
    )
    title = " ".join(sheet.text.iloc[: position or 0].to_numpy().ravel())
    table = Table(path, text, stored, sheet.separator, title)
    if sheet.separator and position is not None:
        width = max(number for number, cell in enumerate(header, 1) if cell)
        spills = filled[:, width:].any(axis=1)
        if spills.any() and is_number(text[spills].iloc[:, -1]).any():
            raise table.error(
                int(spills.argmax()),
                "there are more cells than headers. Give every column a header, and put "
                f'quotes around cells that hold "{sheet.separator}".',
            )
    return table


@lru_cache(maxsize=16)
def _top_rows(sheet: Sheet) -> tuple[NDArray[np.object_], Indices, Indices, Indices]:
    """The cells that may be headers, and how many in each row are numbers, stamps and filled."""
    top = sheet.text.head(_HEADER_SEARCH_ROWS)
    cells = top.to_numpy(dtype=object)
    flat = pd.Series(cells.ravel(), dtype=top.dtypes.iloc[0])
    numbers = is_number(flat).reshape(cells.shape).sum(axis=1)
    stamps = matches(flat, _DATE_OR_CLOCK).reshape(cells.shape).sum(axis=1)
    return cells, numbers, stamps, (cells != "").sum(axis=1)


def _header_position(sheet: Sheet, weight: Callable[[str], int]) -> int | None:
    cells, numbers, stamps, filled = _top_rows(sheet)
    best, best_rank = None, (0, 0)
    for position, row in enumerate(cells):
        # Numbers head columns, as bus names do, only beside a nameless first column.
        if stamps[position] or (numbers[position] == filled[position] and row[0]):
            continue
        rank = (sum(weight(cell) for cell in set(row) if cell), int(filled[position]))
        data_above = (numbers + stamps)[:position].astype(bool).sum()
        if not rank[0] and (numbers[position] or data_above > (len(cells) - 1) / 2):
            continue
        if rank > best_rank:
            best, best_rank = position, rank
    return best


def read_records(
    path: Path,
    known_columns: Collection[str],
    sheet: str | None = None,
    *,
    text_columns: Collection[str] = (),
) -> list[tuple[int, dict[str, object]]]:
    """Each row's number, as the user sees it, and its cells that are not blank.

    Headers take the spelling of `known_columns`; others stay as written, for the caller to
    refuse. Cells become numbers where they are numbers, except in `text_columns`.
    """
    known = {fold(name): name for name in (*known_columns, *text_columns)}
    table = _records_table(path, sheet, known)
    keys = {name: known.get(fold(name.partition(" (column ")[0]), name) for name in table.names}
    if len(set(keys.values())) < len(keys):
        raise InputError(f"{path}: two of {listing(table.names)} mean the same. Remove one.")
    exact = [name for name, key in keys.items() if key in text_columns]
    remedy = "Write it without a thousands mark, or with more or fewer than three decimals."
    records: list[dict[str, object]] = [{} for _ in range(len(table))]
    for name, key in keys.items():
        values = np.full(len(table), np.nan)
        if name not in exact:
            values = table.numbers(name, remedy, not_numbers=exact)
        for record, cell, value in zip(records, table.text[name], values.tolist(), strict=True):
            if not np.isnan(value):
                record[key] = int(value) if value.is_integer() and abs(value) < 2**53 else value
            elif cell:
                text = re.sub(r'^="(.*)"$', r"\1", cell)  # How Excel is told to keep 007.
                record[key] = unicodedata.normalize("NFC", text)
    first_cell = next(iter(records[-1].values()))
    if len(records) > 1 and fold(str(first_cell)).rstrip(":") in _TOTAL_WORDS:
        raise table.error(
            len(records) - 1, f'"{first_cell}" looks like a row of totals. Remove it.'
        )
    return [(int(row), record) for (_, row), record in zip(table.text.index, records, strict=True)]


def _records_table(path: Path, sheet: str | None, known: dict[str, str]) -> Table:
    tables = {
        each.name or "": find_table(path, each, lambda cell: fold(cell) in known)
        for each in choose_sheets(path, load_sheets(path), sheet)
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
