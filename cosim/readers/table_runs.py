"""A long text file as runs of lines that begin with the same date, so that most need no parsing."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.readers.table_files import Sheet, file_version, make_sheet
from cosim.readers.table_text import split_cells
from cosim.readers.text import decode_text, read_bytes

LONG_BYTES = 5_000_000
LONG_LINES = 200_000

Lines = NDArray[np.int64]

_UP_TO_THE_DATE = re.compile(
    rb"[^\n]{0,60}?(?:(?:19|20)\d\d(?:[-/.,;\t]\d\d?){2}|\d\d?[-/. ]\w+[-/. ]\d\d(?:\d\d)?"
    rb"|[A-Za-z]{3,9} \d\d?,? \d{4}|(?:19|20)\d{6}|\b1\d{5}(?=\d{4}))"  # The last is Unix time.
)
_HEAD_LINES = 300
_SAMPLE_LINES = 2000
_LEAST_LINES_A_RUN = 8
_PIECE_BYTES = 1 << 20
_WORD_BYTES = 8


@dataclass(frozen=True, eq=False)
class Runs:
    """Each run's first and last line, counted from 1, and where in the file they begin."""

    path: Path
    encoding: str | None
    separator: str | None
    first: Lines
    last: Lines
    first_byte: Lines
    second_byte: Lines
    last_byte: Lines
    end_byte: Lines

    @cached_property
    def outline(self) -> Sheet:
        """The first and the last line of every run."""
        return self.sheet(np.zeros(len(self.first), dtype=bool), ends=True)

    def sheet(self, whole: NDArray[np.bool_], ends: bool = False) -> Sheet:
        """The runs that `whole` picks, and perhaps the ends of the others."""
        return _sheet(self, whole.tobytes(), ends)


@lru_cache(maxsize=4)  # a table of meters is asked for each of its columns
def _sheet(runs: Runs, picked: bytes, ends: bool) -> Sheet:
    whole = np.frombuffer(picked, dtype=bool) | (ends & (runs.last - runs.first < 2))
    parts, lines = [], []
    with runs.path.open("rb") as file:
        for run in np.flatnonzero(whole | ends):
            first, last = int(runs.first[run]), int(runs.last[run])
            spans = [(runs.first_byte[run], runs.end_byte[run])]
            if not whole[run]:
                spans = [(spans[0][0], runs.second_byte[run]), (runs.last_byte[run], spans[0][1])]
            for start, end in spans:
                file.seek(start)
                parts.append(file.read(end - start))
            lines.append(np.arange(first, last + 1) if whole[run] else np.array([first, last]))
    text = decode_text(b"".join(parts), runs.encoding)
    cells, separator = split_cells(runs.path, text, runs.separator)
    cells.index = np.concatenate(lines)[cells.index - 1]
    return replace(make_sheet(None, cells), separator=separator)


def find_runs(path: Path, encoding: str | None, separator: str | None) -> Runs | None:
    """None unless the file is long text with many lines to a date."""
    version = file_version(path)
    return _find_runs(path, version, encoding, separator) if version[1] > LONG_BYTES else None


@lru_cache(maxsize=8)
def _find_runs(
    path: Path, _version: object, encoding: str | None, separator: str | None
) -> Runs | None:
    data = read_bytes(path)
    if data.startswith((b"PAR1", b"PK\x03\x04")) or b"\0" in data[:4000]:
        return None
    starts = np.append(0, _positions(data, "\n") + 1)
    starts = starts[: len(starts) - int(starts[-1] == len(data))]
    sample = starts[:: max(1, len(starts) // _SAMPLE_LINES)].tolist()
    found = [_UP_TO_THE_DATE.match(data, start) for start in sample]
    widths = [match.end() - match.start() for match in found if match]
    if len(starts) < LONG_LINES or len(widths) < 0.9 * len(sample):
        return None
    begins = _differs_from_the_line_above(data, starts, max(widths))
    begins[:_HEAD_LINES] = True
    first = np.flatnonzero(begins)
    if len(first) * _LEAST_LINES_A_RUN > len(starts):
        return None
    last, bounds = np.append(first[1:], len(starts)) - 1, np.append(starts, len(data))
    cuts = bounds[first], bounds[first + 1], bounds[last], bounds[last + 1]
    if b'"' in data and (np.searchsorted(_positions(data, '"'), np.concatenate(cuts)) % 2).any():
        return None  # A quoted cell runs over several lines.
    return Runs(path, encoding, separator, first + 1, last + 1, *cuts)


def _positions(data: bytes, character: str) -> Lines:
    codes = np.frombuffer(data, dtype=np.uint8)
    return np.concatenate(
        [
            start + np.flatnonzero(codes[start : start + _PIECE_BYTES] == ord(character))
            for start in range(0, len(data), _PIECE_BYTES)
        ]
    )


def _differs_from_the_line_above(data: bytes, starts: Lines, width: int) -> NDArray[np.bool_]:
    """In its first `width` bytes, which are compared eight at a time."""
    words = np.ndarray((len(data) - _WORD_BYTES + 1,), "<u8", data, strides=(1,))
    comparable = starts[: np.searchsorted(starts, len(words) - width)]
    differs = np.ones(len(starts), dtype=bool)
    differs[1 : len(comparable)] = False
    for offset in range(0, width, _WORD_BYTES):
        found = words[offset:][comparable]
        found &= np.uint64(256 ** min(_WORD_BYTES, width - offset) - 1)
        differs[1 : len(comparable)] |= found[1:] != found[:-1]
    return differs
