"""The cells of a text file with separators, indexed by line number."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cosim.errors import InputError
from cosim.readers.separators import find_separator, is_aligned_by_tabs, with_single_tabs

MAX_CELLS = 50_000_000
TEXT = pd.StringDtype("pyarrow")

_PIECE_CHARACTERS = 1_000_000


def check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{path}: the table has {cells:,} cells or more, and the limit is {MAX_CELLS:,}. "
            "Save only the rows and columns you need."
        )


def split_cells(path: Path, text: str, separator: str | None) -> tuple[pd.DataFrame, str]:
    """The cells, and the separator that was used."""
    declared = re.match(r'"?sep=([\t -~])"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    if declared:
        separator, text = separator or declared[1], text[declared.end() :]
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty.")
    separator = separator or find_separator(text)
    if separator == "\t" and is_aligned_by_tabs(text):
        text = with_single_tabs(path, text)
    elif separator == " ":
        gap = " {2,}" if re.search(r"\S  +\S", text) and re.search(r"\d \d\d?:", text) else " +"
        text = re.sub(r"(?m)^ +| +$", "", text)
        text = re.sub(f'("[^"\n]*")|{gap}', lambda match: match[1] or "\t", text)
        separator = "\t"
    frames, line, width = [], 1, 1
    for piece in _pieces(text):
        cells = _regular_cells(piece, separator) if len(piece) < len(text) else None
        if cells is None:
            cells = _ragged_cells(path, piece, separator, line)
        cells.index += line
        frames.append(cells)
        line, width = line + piece.count("\n"), max(width, cells.shape[1])
        check_size(path, width * line)
    for cells in frames:
        for position in range(cells.shape[1], width):
            cells[position] = pd.Series("", index=cells.index, dtype=TEXT)
    return pd.concat(frames), separator


def _pieces(text: str) -> Iterator[str]:
    """Whole lines, a megabyte at a time, so that a long file is never copied as a whole."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE_CHARACTERS) + 1 or len(text)
        if text.count('"', start, end) % 2:  # A quoted cell may run on.
            end = len(text)
        yield text[start:end]
        start = end


def _regular_cells(text: str, separator: str) -> pd.DataFrame | None:
    """The quick way. None unless every line is one row, and all rows are equally wide."""
    if '"' in text and ' "' in text:
        return None
    names = [str(position) for position in range(text.count(separator, 0, text.find("\n")) + 1)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 23),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != text.count("\n") + (not text.endswith("\n")):
        return None
    return pd.DataFrame({n: pd.array(cells, dtype=TEXT) for n, cells in enumerate(table.columns)})


def _ragged_cells(path: Path, text: str, separator: str, first_line: int) -> pd.DataFrame:
    lines = text.split("\n")
    width = 1 + max(line.count(separator) for line in lines)
    check_size(path, width * len(lines))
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
        ).iloc[1:, :width]
    except pd.errors.ParserError:
        line = first_line + next((n for n, line in enumerate(lines) if line.count('"') % 2), 0)
        raise InputError(f"{path}, line {line}: a quotation mark is not closed.") from None
    cells.index -= 1
    if len(cells) < len(lines) - (lines[-1] == ""):
        breaks = np.sum([cells[c].str.count("\n").fillna(0).to_numpy(int) for c in cells], axis=0)
        cells.index += np.cumsum(breaks) - breaks
    return cells
