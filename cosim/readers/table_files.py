"""The cells of a CSV, Excel or Parquet file, all as text, before any header is known."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.readers.table_workbook import cell_text, failed_cells
from cosim.readers.text import read_bytes, read_text

MAX_CELLS = 50_000_000
TEXT = pd.StringDtype("pyarrow")

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAMPLE_LINES = 200


@dataclass(frozen=True, eq=False)
class Sheet:
    """Trimmed cells without blank rows, indexed by the line or row number that a user sees."""

    name: str | None
    text: pd.DataFrame
    stored_as_number: pd.DataFrame
    separator: str | None = None
    hidden: bool = False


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
    data = read_bytes(path)
    is_parquet = data.startswith(b"PAR1")
    if not is_parquet and not data.startswith(_WORKBOOK_MARKS):
        return (_delimited_sheet(path, read_text(path, encoding), separator),)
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


def _check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{path}: the table has {cells:,} cells and the limit is {MAX_CELLS:,}. "
            "Save only the rows and columns you need."
        )


def _sheet(
    name: str | None,
    text: pd.DataFrame,
    stored_as_number: pd.DataFrame | None = None,
    separator: str | None = None,
    hidden: bool = False,
) -> Sheet:
    text = pd.DataFrame(
        {
            position: cells.astype(TEXT)
            .fillna("")
            .str.replace("[\u200b\ufeff]", "", regex=True)
            .str.strip()
            for position, cells in text.items()
        },
        index=text.index,
    )
    if stored_as_number is None:
        stored_as_number = pd.DataFrame(False, index=text.index, columns=text.columns)
    filled = text.ne("").any(axis=1).to_numpy(dtype=bool)
    return Sheet(name, text[filled], stored_as_number[filled], separator, hidden)


def _delimited_sheet(path: Path, text: str, separator: str | None) -> Sheet:
    declared = re.match(r'"?sep=([\t -~])"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    if declared:
        separator, text = separator or declared[1], text[declared.end() :]
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    separator = separator or _find_separator(text)
    if separator == " ":
        gap = " {2,}" if re.search(r"\S  +\S", text) and re.search(r"\d \d\d?:", text) else " +"
        text = re.sub(r"(?m)^ +| +$", "", text)
        text = re.sub(f'("[^"\n]*")|{gap}', lambda match: match[1] or "\t", text)
        separator = "\t"
    lines = text.split("\n")
    width = 1 + max(line.count(separator) for line in lines)
    _check_size(path, width * len(lines))
    try:
        # The first line fixes the width, so that titles and ragged rows both fit.
        cells = pd.read_csv(
            io.StringIO(f"x{separator * width}\n{text}"),
            sep=separator,
            header=None,
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError:
        line = next((n for n, line in enumerate(lines, 1) if line.count('"') % 2), 1)
        raise InputError(f"{path}, line {line}: a quotation mark is not closed.") from None
    if len(cells) < len(lines) - (lines[-1] == ""):
        breaks = np.sum([cells[c].str.count("\n").fillna(0).to_numpy(int) for c in cells], axis=0)
        cells.index += np.cumsum(breaks) - breaks
    return _sheet(None, cells, separator=separator)


def _find_separator(text: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "x", text[:200_000])
    lines = [line for line in unquoted.split("\n") if line.strip() and line[0] != "#"]
    lines = lines[:_SAMPLE_LINES] or [""]

    def agreeing_lines(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    # Commas also serve as decimal marks, so any other separator that fits goes first.
    other = max("\t;|", key=agreeing_lines)
    if agreeing_lines(other) >= max(1, min(agreeing_lines(","), len(lines) // 2 + 1)):
        return other
    if len(lines[0].split()) > 1 and len({len(line.split()) for line in lines}) == 1:
        if "," not in lines[0] and len(lines) > 1:
            return " "
    elif not agreeing_lines(",") and all(re.search(r"\S  +\S", line) for line in lines):
        return " "
    if "," not in lines[0] and all(re.fullmatch(r" *-?\d+(,\d+)? *", line) for line in lines[1:]):
        return ";"  # One column of numbers with decimal commas.
    return ","


def _workbook_sheets(path: Path, data: bytes) -> tuple[Sheet, ...]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets, cells = [], 0
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        source = workbook.get_sheet_by_name(about.name)
        cells += (source.total_height + 1) * (source.total_width + 1)
        _check_size(path, cells)
        rows = source.to_python(skip_empty_area=False)
        numbers = range(1, len(rows) + 1)
        text = pd.DataFrame([[cell_text(cell) for cell in row] for row in rows], index=numbers)
        stored = pd.DataFrame([[type(c) is float for c in row] for row in rows], index=numbers)
        for (row, column), failure in failed_cells(data, about.name).items():
            text.loc[row, column] = failure
        stored = stored.reindex_like(text).eq(True)
        hidden = about.visible != SheetVisibleEnum.Visible
        sheets.append(_sheet(about.name, text, stored, hidden=hidden))
    return tuple(sheets)


def _parquet_sheet(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    source = pq.ParquetFile(pa.BufferReader(data))
    _check_size(path, source.metadata.num_rows * source.metadata.num_columns)
    table = source.read()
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
    return _sheet(None, frame, pd.DataFrame(stored, index=frame.index))
