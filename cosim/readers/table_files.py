"""The cells of a CSV, Excel or Parquet file, all as text, before any header is known."""

import io
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.table_text import TEXT, check_size, split_cells
from cosim.readers.table_workbook import cell_text, failed_cells
from cosim.readers.text import read_bytes, read_text

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True, eq=False)
class Sheet:
    """Trimmed cells without blank rows, indexed by the line or row number that a user sees."""

    name: str | None
    text: pd.DataFrame
    stored_as_number: pd.DataFrame
    separator: str | None = None
    hidden: bool = False
    header_first: bool = False
    """The first row holds the columns' names, so no header need be searched for."""


def file_version(path: Path) -> tuple[Path, int, int]:
    """A cache key that changes with the file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return path, -1, -1  # Reading it will say what is wrong.
    return path.resolve(), status.st_size, status.st_mtime_ns


def load_sheets(
    path: Path, encoding: str | None = None, separator: str | None = None
) -> tuple[Sheet, ...]:
    """The file's sheets, parsed once for each version of the file. Do not change them."""
    return _load_sheets(path, file_version(path), encoding, separator)


@lru_cache(maxsize=8)
def _load_sheets(
    path: Path, _version: object, encoding: str | None, separator: str | None
) -> tuple[Sheet, ...]:
    head = read_bytes(path, most=4)
    is_parquet = head == b"PAR1"
    if not is_parquet and head not in _WORKBOOK_MARKS:
        cells, separator = split_cells(path, read_text(path, encoding), separator)
        return (make_sheet(None, cells, separator=separator),)
    data = read_bytes(path)
    try:
        return (_parquet_sheet(path, data),) if is_parquet else _workbook_sheets(path, data)
    except InputError:
        raise
    except Exception as error:  # The parsers have many kinds of error for a damaged file.
        kind = "Parquet" if is_parquet else "a workbook"
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{path}: cannot be read as {kind} ({reason}). Save it again, unzipped and "
            "without a password."
        ) from None


def make_sheet(
    name: str | None,
    text: pd.DataFrame,
    stored_as_number: pd.DataFrame | None = None,
    separator: str | None = None,
    hidden: bool = False,
) -> Sheet:
    columns = {position: _trimmed(cells) for position, cells in text.items()}
    text = pd.DataFrame(columns, index=text.index)
    if stored_as_number is None:
        stored_as_number = pd.DataFrame(False, index=text.index, columns=text.columns)
    filled = np.asarray(filled_cells(text).any(axis=1))
    return Sheet(name, rows_of(text, filled), rows_of(stored_as_number, filled), separator, hidden)


def filled_cells(text: pd.DataFrame) -> NDArray[np.bool_]:
    filled = np.empty(text.shape, dtype=bool, order="F")
    for position, (_, cells) in enumerate(text.items()):
        filled[:, position] = (cells != "").to_numpy(dtype=bool)
    return filled


def rows_of(frame: pd.DataFrame, keep: NDArray[np.bool_]) -> pd.DataFrame:
    """Without a copy where all rows stay."""
    return frame if keep.all() else frame[keep]


def _trimmed(cells: "pd.Series[Any]") -> "pd.Series[str]":
    """Without blanks at the ends or invisible characters, and with every space a plain one."""
    text = cells.astype(TEXT)
    text = text.fillna("") if text.hasnans else text
    chunks = []
    for chunk in pa.chunked_array(pa.array(text.array)).chunks:
        if not pc.all(pc.string_is_ascii(chunk), min_count=0).as_py():
            chunk = pc.replace_substring_regex(chunk, "[\u200b\ufeff]", "")
            chunk = pc.replace_substring_regex(chunk, "[\u00a0\u2007\u2009\u202f]", " ")
        trimmed = pc.utf8_trim_whitespace(chunk)
        chunks.append(chunk if trimmed.equals(chunk) else trimmed)
    return pd.Series(pd.array(pa.chunked_array(chunks, pa.large_string()), dtype=TEXT), text.index)


def _workbook_sheets(path: Path, data: bytes) -> tuple[Sheet, ...]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets, cells = [], 0
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        source = workbook.get_sheet_by_name(about.name)
        cells += (source.total_height + 1) * (source.total_width + 1)
        check_size(path, cells)
        rows = source.to_python(skip_empty_area=False)
        numbers = range(1, len(rows) + 1)
        text = pd.DataFrame([[cell_text(cell) for cell in row] for row in rows], index=numbers)
        stored = pd.DataFrame([[type(c) is float for c in row] for row in rows], index=numbers)
        for (row, column), failure in failed_cells(data, about.name).items():
            text.loc[row, column] = failure
        stored = stored.reindex_like(text).eq(True)
        hidden = about.visible != SheetVisibleEnum.Visible
        sheets.append(make_sheet(about.name, text, stored, hidden=hidden))
    return tuple(sheets)


def _parquet_sheet(path: Path, data: bytes) -> Sheet:
    import pyarrow.parquet as pq

    source = pq.ParquetFile(pa.BufferReader(data))
    check_size(path, source.metadata.num_rows * source.metadata.num_columns)
    return arrow_sheet(source.read())


def arrow_sheet(table: pa.Table) -> Sheet:
    """Typed columns as text, under a row of their names."""
    text, stored = {}, {}
    for position, (name, cells) in enumerate(zip(table.column_names, table.columns, strict=True)):
        kind, suffix = cells.type, ""
        unnamed = name.startswith("__index_level_")
        if pa.types.is_nested(kind) or (unnamed and pa.types.is_integer(kind)):
            continue
        if pa.types.is_timestamp(kind):
            # Dropping the zone leaves UTC, and needs no zone database, which Windows lacks.
            cells = cells.cast(pa.timestamp(kind.unit))
            suffix = "Z" if kind.tz else ""
        body = cells.cast(pa.string()).to_pandas().astype(TEXT) + suffix
        header = pd.Series(["" if unnamed else name], dtype=TEXT)
        text[position] = pd.concat([header, body], ignore_index=True)
        stored[position] = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    frame = pd.DataFrame(text)
    sheet = make_sheet(None, frame, pd.DataFrame(stored, index=frame.index))
    return replace(sheet, header_first=True)
