"""A pandas Series or DataFrame as the cells that a file of it would hold."""

import hashlib
from contextlib import suppress
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa

from cosim.readers.table_files import Sheet, arrow_sheet
from cosim.readers.table_workbook import cell_text


class PandasData:
    """A copy of the data, which compares, hashes and prints by its content."""

    def __init__(self, data: "pd.Series[Any] | pd.DataFrame") -> None:
        self.kind = "pandas Series" if isinstance(data, pd.Series) else "pandas DataFrame"
        if isinstance(data, pd.Series):
            clashes = data.name is None or data.name in data.index.names
            data = data.to_frame("values" if clashes else data.name)
        columns = [*_index_columns(data), *((str(name), cells) for name, cells in data.items())]
        self._names = [name for name, _ in columns]
        self._columns = [cells.reset_index(drop=True).copy() for _, cells in columns]

    @cached_property
    def sheet(self) -> Sheet:
        return arrow_sheet(pa.table([_arrow(cells) for cells in self._columns], names=self._names))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for name, cells in zip(self._names, self._columns, strict=True):
            hashable = cells.astype(str) if cells.dtype == object else cells
            digest.update(f"{name} {cells.dtype}".encode())
            digest.update(pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
        return digest.hexdigest()

    def __str__(self) -> str:
        name = f" {self._names[-1]}" if self.kind == "pandas Series" else ""
        return f"{self.kind}{name} {self.digest[:8]}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PandasData) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "sheet"}


def counts_rows(index: "pd.Index[Any]") -> bool:
    """Whether an index only numbers the rows, and so says nothing of them."""
    return index.name is None and pd.api.types.is_numeric_dtype(index.dtype)


def _index_columns(frame: pd.DataFrame) -> list[tuple[str, "pd.Series[Any]"]]:
    columns = []
    for level in range(frame.index.nlevels):
        index: Any = frame.index.get_level_values(level)
        if (counts_rows(index) and frame.index.nlevels == 1) or index.name in frame.columns:
            continue
        name = "" if index.name is None else str(index.name)
        if isinstance(index, pd.IntervalIndex):
            index = index.left
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pd.TimedeltaIndex):
            name, index = "seconds", index.total_seconds()
        columns.append((name, pd.Series(index)))
    return columns


def _arrow(cells: "pd.Series[Any]") -> Any:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if cells.dtype != object and cells.dtype.kind != "m":
        with suppress(pa.ArrowException):
            if not isinstance(column := pa.array(cells, from_pandas=True), pa.ExtensionArray):
                return column
    known = zip(cells, cells.notna(), strict=True)
    return pa.array([cell_text(cell) if given else "" for cell, given in known], pa.string())
