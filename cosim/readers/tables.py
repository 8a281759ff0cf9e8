"""Tables with named columns, found among the titles, notes and sheets of a file."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.arrays import Indices
from cosim.errors import InputError, did_you_mean
from cosim.readers.table_files import Sheet, filled_cells, rows_of
from cosim.readers.table_numbers import (
    depends_on_mark,
    is_number,
    matches,
    parse_numbers,
    shown_mark,
)

_HEADER_SEARCH_ROWS = 200
_MOST_WORDY_ROWS = 10_000
TOTAL_WORDS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "average", "mean")
_DATE_OR_CLOCK = r"(?:\w+,? )?\d+(?:[-/.]\w+[-/.]\d|:\d\d).*"


def fold(name: str) -> str:
    """A name without case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """A header without the brackets at its end, as in GHI (W/m^2)."""
    return re.sub(r"(\s*[(\[][^()\[\]]*[)\]])\1?$", "", name) or name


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
    """The cells above the header, one a line."""
    before_where: "Table | None" = None
    """All of its rows, which tell how dates and numbers are written."""

    def __len__(self) -> int:
        return len(self.text)

    @property
    def names(self) -> list[str]:
        return list(self.text.columns)

    @property
    def whole(self) -> "Table":
        return self if self.before_where is None else self.before_where

    def row_name(self, position: int) -> str:
        sheet, row = self.text.index[position]
        name = f"line {row}" if self.separator else f"row {row}"
        return f'sheet "{sheet}" {name}' if sheet else name

    def error(self, position: int, problem: str) -> InputError:
        return InputError(f"{self.path}, {self.row_name(position)}: {problem}")

    def rows(self, keep: NDArray[np.bool_] | NDArray[np.int64]) -> "Table":
        """The rows that a mask or positions pick."""
        stored = self.stored_as_number.iloc[keep]
        return replace(self, text=self.text.iloc[keep], stored_as_number=stored)

    def where(self, name: str, wanted: str) -> "Table":
        """The rows that have `wanted` in a column: as text, else as a number or a pattern."""
        header = self.header(name, "where")
        cells = self.text[header]
        distinct = cells.drop_duplicates()
        number = parse_numbers(pd.Series([wanted], dtype=cells.dtype), ".")[0]
        found = [cell for cell in distinct.tolist() if fold(cell) == fold(wanted)]
        found = found or distinct[parse_numbers(distinct, ".") == number].tolist()
        if not found and "*" in wanted:
            pattern = wanted.casefold().replace("[", "[[]")
            found = [cell for cell in distinct.tolist() if fnmatchcase(cell.casefold(), pattern)]
        if not found:
            raise InputError(
                f'{self.path}: no row has "{wanted}" under "{header}".'
                f"{did_you_mean(wanted, distinct.head(5000))} "
                f"Set `where` from {listing(distinct.tolist())}."
            )
        picked = self.rows(cells.isin(found).to_numpy(dtype=bool))
        return replace(picked, before_where=self.whole)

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
            whole = self.whole
            mark = shown_mark(
                whole.text[other][~whole.stored_as_number[other]].head(10_000)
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
    return table_under(path, sheet, _header_position(sheet, weight))


def find_tables(path: Path, sheet: Sheet, weight: Callable[[str], int]) -> list[Table]:
    """As `find_table`, but another header further down ends a table and begins the next."""
    first = _header_position(sheet, weight)
    if first is None or sheet.header_first:
        return [table_under(path, sheet, first)]
    starts, header = [first], list(sheet.text.iloc[first])
    wordy = _wordy_rows(sheet)
    wordy = wordy[wordy > first][:_MOST_WORDY_ROWS]
    lines, cells = sheet.text.index, sheet.text.iloc[wordy].to_numpy(dtype=object)
    for count, (position, row) in enumerate(zip(wordy.tolist(), cells, strict=True)):
        words = set(row) - {""}
        after_data = position - starts[-1] > 1 + count - np.searchsorted(wordy, starts[-1], "right")
        if not after_data or len(words) < 2 or list(row) == header or not any(map(weight, words)):
            continue
        # A blank row stands above it or above its title, or it shares a word with the header.
        above = max(position - 3, starts[-1])
        if lines[position] - lines[above] > position - above or words & set(header):
            starts.append(position)
            header = list(row)
    return [table_under(path, sheet, *rows, first) for rows in pairwise([*starts, None])]


@lru_cache(maxsize=16)
def _wordy_rows(sheet: Sheet) -> Indices:
    """The positions of the rows without any number or stamp."""
    text, positions = sheet.text, np.arange(len(sheet.text))
    for column in range(text.shape[1]):
        cells = (
            text.iloc[:, column] if len(positions) == len(text) else text.iloc[positions, column]
        )
        positions = positions[~cells.str.contains(r"^\W*\d|\d:\d\d").to_numpy(dtype=bool)]
        if not len(positions):
            break
    return positions


@lru_cache(maxsize=16)  # a table of meters is asked for each of its hundreds of columns
def table_under(
    path: Path, sheet: Sheet, position: int | None, end: int | None = None, title_rows: int = 0
) -> Table:
    """The rows from a header's position up to `end`. The title is above it, or `title_rows`."""
    header = [""] * sheet.text.shape[1] if position is None else list(sheet.text.iloc[position])
    first = 0 if position is None else position + 1
    text = sheet.text.iloc[first:end]
    keep = ~matches(text.iloc[:, 0], r"(?s)#(?: .*|#.*)?|//.*|```\w*") | sheet.header_first
    alike = np.flatnonzero((text.iloc[:, 0] == header[0]).to_numpy(dtype=bool))
    keep[alike[text.iloc[alike].eq(header).all(axis=1).to_numpy(dtype=bool)]] = False
    text, stored = rows_of(text, keep), rows_of(sheet.stored_as_number.iloc[first:end], keep)

    names: list[str] = []
    for number, cell in enumerate(header, 1):
        name = cell.removeprefix("# ") or f"column {number}"
        names.append(f"{name} (column {number})" if name in names else name)
    lines = text.index.to_numpy()
    levels: Any = [[sheet.name or ""], pd.RangeIndex(lines.max(initial=0) + 1)]
    codes: Any = [np.zeros(len(lines), dtype=np.int8), lines]
    index = pd.MultiIndex(levels, codes, verify_integrity=False)
    filled = filled_cells(text)
    used = filled.any(axis=0) | np.array([bool(cell) for cell in header])
    text, stored = (
        frame.set_axis(names, axis=1).set_axis(index).loc[:, used] for frame in (text, stored)
    )
    above = sheet.text.iloc[: title_rows or position or 0].head(_HEADER_SEARCH_ROWS)
    title = "\n".join(filter(None, above.to_numpy().ravel()))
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
    if sheet.header_first and sheet.text.index[0] == 0:
        return 0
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
        heads_a_table = best is not None and stamps[best:position].astype(bool).sum() > 3
        if rank > best_rank and not (heads_a_table and 0 < rank[0] <= best_rank[0]):
            best, best_rank = position, rank
    return best
