"""The fields of a MATPOWER file. A `.m` file is parsed, and never run."""

import io
import re
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.readers.text import decode_text

Field: TypeAlias = Floats | list[str] | None
"""A matrix, lines of text, or None for anything else, such as a struct."""

_TEXT = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_BLOCK_MARK = re.compile(r"\s*[%#]([{}])\s*")
_COMMENT = re.compile(rf"({_TEXT})|(\.\.\.).*|[%#].*")
_FUNCTION = re.compile(
    r"function\s+(?:\[\s*(\w+)\s*\]|(\w+)|\[[\w\s,]*\])\s*=\s*[\w.-]+(?: *\(\s*\))?"
)
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[Ii]nf|NaN|nan)"
_ASSIGNMENT = re.compile(
    rf"(\w+(?:\.\w+)*)[ \t\r]*=[ \t\r]*(\[[^][]*\]|\{{(?:{_TEXT}|[^{{}}'\"])*\}}|{_TEXT}|{_NUMBER})"
    r"[ \t\r]*(?=[;,\n]|$)"
)
_ROW_OF_NUMBERS = re.compile(rf"[\s,]*+(?:(?>{_NUMBER})(?:[\s,]++|$))*+")
_BETWEEN = re.compile(r"(?:[\s;,]|(?:end|endfunction|return)\b(?=\s*(?:[;,\n]|$)))*")
_CONTINUED = "\r"  # stands for the end of a line that goes on, so that lines can still be counted


def read_fields(content: bytes, suffix: str) -> dict[str, Field]:
    """By name, without the struct's own: `mpc.bus` is "bus"."""
    return _mat_fields(content) if suffix.lower() == ".mat" else _m_fields(decode_text(content))


def _m_fields(source: str) -> dict[str, Field]:
    text, fields = "".join(_without_comments(source)), dict[str, Field]()
    position, prefix = _next_statement(text, 0), "mpc."
    if head := _FUNCTION.match(text, position):
        struct = head[1] or head[2]  # version 1 returns several matrices, and no struct
        position, prefix = _next_statement(text, head.end()), f"{struct}." if struct else ""
    while position < len(text):
        statement = _ASSIGNMENT.match(text, position)
        if not statement or not statement[1].startswith(prefix):
            raise _code_error(text, position)
        name, _, inner = statement[1].removeprefix(prefix).partition(".")
        fields[name] = None if inner else _value(text, *statement.span(2))
        if name == "gen_name" and statement[2].startswith("{"):
            rows = _cell_rows(statement[2])
            if len(rows) > 1 and {*map(len, rows)} == {3}:  # RTS-GMLC's name, type and fuel
                fields.setdefault("genfuel", [row[2] for row in rows])
        position = _next_statement(text, statement.end())
    return fields


def _without_comments(source: str) -> Iterator[str]:
    depth = 0
    for line in source.split("\n"):
        if mark := _BLOCK_MARK.fullmatch(line):
            depth = max(depth + (1 if mark[1] == "{" else -1), 0)
        kept = "" if depth else _COMMENT.sub(lambda m: m[1] or (_CONTINUED if m[2] else ""), line)
        yield kept if kept.endswith(_CONTINUED) else f"{kept}\n"


def _next_statement(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def _cell_rows(cells: str) -> list[list[str]]:
    rows = (re.findall(_TEXT, row) for row in re.findall(rf"(?:{_TEXT}|[^;\n'\"])+", cells))
    return [[one[1:-1].replace(2 * one[0], one[0]).strip() for one in row] for row in rows if row]


def _value(text: str, start: int, stop: int) -> Field:
    if text[start] in "{'\"":
        rows = _cell_rows(text[start:stop])
        # In a table of cells, the first text of each row is the name.
        return rows[0] if len(rows) == 1 else [row[0] for row in rows]
    matrix: list[list[float]] = []
    for row in re.compile(r"[^][;\n]+").finditer(text, start, stop):
        if not _ROW_OF_NUMBERS.fullmatch(row[0]):
            raise _code_error(text, row.start())
        if cells := row[0].lower().replace(",", " ").replace("d", "e").split():
            if matrix and len(cells) != len(matrix[0]):
                raise InputError(
                    f"line {_line_of(text, row.start())} has {len(cells)} numbers, and the rows "
                    f"above it have {len(matrix[0])}. Correct it."
                )
            matrix.append([float(cell) for cell in cells])
    return np.array(matrix, ndmin=2)


def _line_of(text: str, position: int) -> int:
    return 1 + text.count("\n", 0, position) + text.count(_CONTINUED, 0, position)


def _code_error(text: str, position: int) -> InputError:
    line = " ".join(text[position : position + 200].partition("\n")[0].split())
    return InputError(
        f'line {_line_of(text, position)} is code or is incomplete: "{line:.60}". cosim reads '
        "numbers and never runs a case. In MATPOWER, write a plain copy with "
        "savecase('plain.m', loadcase('yours.m'))."
    )


def _mat_fields(content: bytes) -> dict[str, Field]:
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(content))
    except NotImplementedError:
        raise InputError("it is in MATLAB's format 7.3. Save it again with '-v7'.") from None
    except Exception as error:  # a damaged file can fail in any way
        raise InputError(f"it is no readable MAT-file ({error}). Save it again.") from None
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if "bus" in (value.dtype.names or ())]
    if len(cases) > 1 or (cases and variables[cases[0]].size != 1):
        raise InputError(f"it holds several cases ({', '.join(cases)}). Save one alone.")
    if cases:
        struct = variables[cases[0]].ravel()[0]
        variables = {name: struct[name] for name in struct.dtype.names}
    return {name: _mat_value(value) for name, value in variables.items()}


def _mat_value(value: Any) -> Field:
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.kind in "fiub":
        return np.array(value, float, ndmin=2)
    if value.dtype.kind == "U":
        return [str(line).strip() for line in value.ravel()]
    if value.dtype.kind == "O" and value.ndim == 2:
        cells = (
            [_mat_value(cell) for cell in (value[0] if len(value) == 1 else value[:, 0])]
            if value.size
            else []
        )
        return ["".join(cell) if isinstance(cell, list) else "" for cell in cells]
    return None
