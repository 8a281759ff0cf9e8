"""Keeps a user's names text in CSV cells: no formula in a spreadsheet, no number in pandas."""

import io
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
TEXT_COLUMNS = (
    "bus", "device", "element", "facility", "feeder", "from_bus", "generator", "kind", "line",
    "name", "node", "place", "port", "ports", "reason", "scenario", "setting", "status", "to_bus",
)  # fmt: skip
# From 3.1, pandas reads floats exactly by default, and warns if it is asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def read_csv(content: bytes) -> pd.DataFrame:
    table: pd.DataFrame = pd.read_csv(
        io.BytesIO(content),
        dtype=dict.fromkeys(TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    )
    if b"'" in content:
        for column in table.select_dtypes(exclude=["number", "bool"]):
            if table[column].astype(str).str.startswith("'").any():
                table[column] = table[column].str.removeprefix("'")
    return table
