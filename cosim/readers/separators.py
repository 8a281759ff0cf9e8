"""What stands between the cells of a text file."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

from cosim.errors import InputError

_SAMPLE_LINES = 200
_NUMBER_OR_STAMP = re.compile(r" *[-+]?\d[\d.,:/ T+Z-]* *")
_DATA_LINE = re.compile(r"\s*[-+]?\d[^\t]*(?:\t+[-+]?\d[^\t]*)+\s*")


def find_separator(text: str) -> str:
    lines = _sample(text)

    def agreeing_lines(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    def plain_cells(separator: str) -> int:
        """A character that merely occurs in every row, as in BZN|NL, cuts out no numbers."""
        cells = (cell for line in lines for cell in line.split(separator))
        return sum(bool(_NUMBER_OR_STAMP.fullmatch(cell)) for cell in cells)

    enough = max(1, min(max(map(agreeing_lines, "\t;|,")), len(lines) // 2 + 1))
    if fitting := [other for other in "\t;|" if agreeing_lines(other) >= enough]:
        # Commas also serve as decimal marks, so any other separator that fits as well goes first.
        other = max(fitting, key=lambda each: (plain_cells(each), agreeing_lines(each)))
        if agreeing_lines(other) > agreeing_lines(",") or plain_cells(other) >= plain_cells(","):
            return other
    if len(lines[0].split()) > 1 and len({len(line.split()) for line in lines}) == 1:
        if "," not in lines[0] and len(lines) > 1:
            return " "
    elif not agreeing_lines(",") and all(re.search(r"\S  +\S", line) for line in lines):
        return " "
    if "," not in lines[0] and all(re.fullmatch(r" *-?\d+(,\d+)? *", line) for line in lines[1:]):
        return ";"  # One column of numbers with decimal commas.
    return ","


def _sample(text: str) -> list[str]:
    unquoted = re.sub(r'"[^"]*"', "x", text[:200_000])
    lines = [line for line in unquoted.split("\n") if line.strip() and line[0] != "#"]
    return lines[:_SAMPLE_LINES] or [""]


def is_aligned_by_tabs(text: str) -> bool:
    """Whether runs of tabs line the columns up on a screen, and do not stand for blank cells."""
    for header, row in pairwise(_sample(text)):
        if _DATA_LINE.fullmatch(row) and not _DATA_LINE.fullmatch(header):
            is_shifted = header.rstrip().count("\t") != row.rstrip().count("\t")
            is_shifted &= header.count("\t") != row.count("\t")
            return is_shifted and "\t\t" in row.strip() and _filled(header) == _filled(row)
    return False


def with_single_tabs(path: Path, text: str) -> str:
    """In such a file, nothing shows which of a row's cells is missing."""
    lines = [re.sub(r"\t[\t ]*", "\t", line.strip()) for line in text.split("\n")]
    for number, (above, line) in enumerate(pairwise(lines), start=2):
        if all(map(_DATA_LINE.fullmatch, (above, line))) and _filled(above) != _filled(line):
            raise InputError(
                f"{path}, line {number}: runs of tabs line the columns up, and this row has "
                f'{_filled(line)} cells after one of {_filled(above)}. Write "NA" for a blank.'
            )
    return "\n".join(lines)


def _filled(line: str) -> int:
    return sum(bool(cell.strip()) for cell in line.split("\t"))
