"""Reads a long table a bounded number of rows at a time, and reduces it on the way."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from cosim.store.cells import TEXT_COLUMNS
from cosim.store.journal import ROW_GROUP_ROWS, read_batches

_CSV_BLOCK_BYTES = 1 << 21
_TEXT = {*TEXT_COLUMNS, "trajectory", "limit"}
_PARTS_HELD = 32


def read_chunks(path: Path, size: int) -> Iterator[pd.DataFrame]:
    """The first `size` bytes of a CSV or a journal, or all of a Parquet file. Text is categorical.

    A CSV may hold names, steps and numbers only.
    """
    readers = {".csv": _csv_batches, ".parquet": _parquet_batches, ".arrows": read_batches}
    held, rows = [], 0
    for batch in readers[path.suffix](path, size):
        held.append(batch)
        rows += batch.num_rows
        if rows >= ROW_GROUP_ROWS:
            yield _frame(held, path)
            held, rows = [], 0
    if rows:
        yield _frame(held, path)


class Reduction:
    """A `groupby(keys).agg(...)` over chunks. A figure is a min, max, sum or count."""

    def __init__(self, keys: Sequence[str], **figures: tuple[str, str]) -> None:
        self._keys, self._figures = list(keys), figures
        self._parts: list[pd.DataFrame] = []

    def add(self, chunk: pd.DataFrame) -> None:
        self._parts.append(self._reduced(chunk, self._figures))
        if len(self._parts) > _PARTS_HELD:
            self._parts = [self.result()]

    def result(self) -> pd.DataFrame:
        if not self._parts:
            return pd.DataFrame(columns=[*self._keys, *self._figures])
        if len(self._parts) == 1:
            return self._parts[0]
        again = {
            name: (name, how.replace("count", "sum")) for name, (_, how) in self._figures.items()
        }
        return self._reduced(pd.concat(self._parts), again)

    def _reduced(self, rows: pd.DataFrame, figures: dict[str, tuple[str, str]]) -> pd.DataFrame:
        groups: Any = rows.groupby(self._keys, sort=False, observed=True)
        reduced = {name: groups[column].agg(how) for name, (column, how) in figures.items()}
        index = next(iter(reduced.values())).index
        return pd.DataFrame({name: one.array for name, one in reduced.items()}, index).reset_index()


def _csv_batches(path: Path, size: int) -> Iterator[Any]:
    with path.open(encoding="utf-8", newline="") as text:
        names = next(csv.reader(text))
    types = {name: pa.string() if name in _TEXT else pa.float64() for name in names}
    with pa.OSFile(str(path)) as file:
        yield from pyarrow.csv.open_csv(
            file.get_stream(0, size),
            pyarrow.csv.ReadOptions(block_size=_CSV_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=types | {"step": pa.int64()}),
        )


def _parquet_batches(path: Path, size: int) -> Iterator[Any]:
    text = sorted(_TEXT.intersection(pq.read_schema(path).names))
    with pq.ParquetFile(path, read_dictionary=text) as file:
        for group in range(file.num_row_groups):
            yield from file.read_row_group(group, use_threads=False).to_batches()


def _frame(batches: list[Any], path: Path) -> pd.DataFrame:
    frame: pd.DataFrame = pa.Table.from_batches(batches).to_pandas(strings_to_categorical=True)
    if path.suffix == ".csv":
        for column in frame.select_dtypes("category"):
            frame[column] = frame[column].cat.rename_categories(lambda v: v.removeprefix("'"))
    return frame
