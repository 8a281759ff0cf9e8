"""Appends each step's rows to the result folder, so that a run can stop anywhere and go on.

After each step, one small file records how long every table then was. Whatever lies beyond that
belongs to a step that did not finish: readers ignore it, and a resumed run cuts it off.
"""

import csv
import io
import json
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from cosim.errors import InputError
from cosim.store.cells import escaped
from cosim.store.folder import ResultFolder, replacing, write_json

Columns: TypeAlias = Mapping[str, Any]

JOURNAL = "journal"
PARQUET_TABLES = frozenset(
    {
        "nodes",
        "lines",
        "transformers",
        "plans",
        "convergence",
        "device_steps",
        "ticks",
        "tick_setpoints",
    }
)
ROW_GROUP_ROWS = 200_000
_CHUNK_BYTES = 1 << 20


@dataclass
class Checkpoint:
    """The state at the end of a step."""

    steps: int = 0
    seconds: float = 0.0
    sizes: dict[str, int] = field(default_factory=dict)
    """Bytes, by file."""
    memory: dict[str, Any] = field(default_factory=dict)
    checksums: dict[str, int] = field(default_factory=dict)
    """Of those bytes. A table saved from a spreadsheet must not be cut and continued."""


def read_checkpoints(folder: Path) -> tuple[Checkpoint, Checkpoint]:
    """The last finished step, and the last one after which no promise was open."""
    path = folder / JOURNAL / "checkpoint.json"
    if not path.is_file():
        return Checkpoint(), Checkpoint()
    try:
        stored = json.loads(path.read_bytes())
        return Checkpoint(**stored["finished"]), Checkpoint(**stored["resumable"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: damaged ({error}). Run again with --overwrite.") from None


def table_file(table: str) -> str:
    """Where a table grows while the run lasts."""
    return f"{JOURNAL}/{table}.arrows" if table in PARQUET_TABLES else f"{table}.csv"


def read_batches(path: Path, size: int) -> Iterator[Any]:
    with pa.OSFile(str(path)) as file:
        yield from pa.ipc.open_stream(file.get_stream(0, size))


class Journal:
    def __init__(
        self,
        folder: ResultFolder,
        start: Checkpoint,
        headers: Mapping[str, list[str]],
        older: bool = False,
    ) -> None:
        """`headers` are the tables that always exist, with the columns that come first.

        A run that an `older` release began goes on with the tables and columns that it has.
        """
        self._older = older
        self._folder, self._resumable, self._leading = folder, start, headers
        self._files: dict[str, BinaryIO] = {}
        self._headers: dict[str, Any] = {}
        self._checksums = dict(start.checksums)
        folder.claim(JOURNAL).mkdir(exist_ok=True)
        finished, _ = read_checkpoints(folder.path)
        for name, size in start.sizes.items():
            if _checksum(folder.path / name, size) != start.checksums.get(name):
                raise InputError(f"{folder.path / name}: changed since the run. Use --overwrite.")
        self._record(start)
        for name in finished.sizes.keys() - start.sizes.keys():
            (folder.path / name).unlink(missing_ok=True)
        for name, size in start.sizes.items():
            self._reopen(name, size)

    def append(
        self, tables: Mapping[str, list[Columns]], steps: int, seconds: float, memory: Any | None
    ) -> None:
        """Add one step. `memory` is None while a promise is open, which no run can resume in."""
        for table in sorted(tables.keys() | self._leading.keys(), key=lambda name: name == "steps"):
            name, parts = table_file(table), tables.get(table, [])
            if self._older and name not in self._files:
                continue
            encode = self._arrow if table in PARQUET_TABLES else self._csv
            content = encode(name, table, parts)
            if name not in self._files:
                path = self._folder.path / name if "/" in name else self._folder.claim(name)
                self._files[name] = path.open("wb")
            self._files[name].write(content)
            self._files[name].flush()
            self._checksums[name] = zlib.crc32(content, self._checksums.get(name, 0))
        sizes = {name: file.tell() for name, file in self._files.items()}
        if memory is not None:
            self._resumable = Checkpoint(steps, seconds, sizes, memory, dict(self._checksums))
        self._record(Checkpoint(steps, seconds, sizes))

    def close(self) -> None:
        for file in self._files.values():
            with suppress(OSError):  # a full disk again; the checkpoint leaves these bytes out
                file.close()

    def _record(self, finished: Checkpoint) -> None:
        stored = {
            "finished": {**asdict(finished), "memory": {}},
            "resumable": vars(self._resumable),
        }
        write_json(self._folder.path / JOURNAL / "checkpoint.json", stored)

    def _reopen(self, name: str, size: int) -> None:
        path = self._folder.path / name
        if name.endswith(".csv"):
            with path.open(encoding="utf-8", newline="") as text:
                self._headers[name] = next(csv.reader(text))
        else:
            with pa.OSFile(str(path)) as stream:
                self._headers[name] = pa.ipc.open_stream(stream).schema
        self._files[name] = file = path.open("r+b")
        file.truncate(size)
        file.seek(size)

    def _csv(self, name: str, table: str, parts: list[Columns]) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if name not in self._headers:
            given = (column for part in parts for column in part)
            self._headers[name] = list(dict.fromkeys([*self._leading.get(table, ()), *given]))
            writer.writerow(self._headers[name])
        for part in parts:
            if not self._older and (unknown := part.keys() - self._headers[name]):
                raise ValueError(f"{name} began without the column {unknown.pop()}")
            blank = [""] * len(part["step"])
            columns = (map(escaped, part.get(column, blank)) for column in self._headers[name])
            writer.writerows(zip(*columns, strict=True))
        return text.getvalue().encode()

    def _arrow(self, name: str, table: str, parts: list[Columns]) -> bytes:
        batches = [pa.record_batch(dict(part), self._headers.get(name)) for part in parts]
        pieces = [batch.serialize() for batch in batches]
        if name not in self._headers:
            self._headers[name] = batches[0].schema
            pieces.insert(0, batches[0].schema.serialize())
        return b"".join(pieces)


def _checksum(path: Path, size: int) -> int | None:
    """Of the first `size` bytes, or of as many as there are."""
    if not path.is_file():
        return None
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(min(_CHUNK_BYTES, size - file.tell())):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def convert_to_parquet(folder: ResultFolder) -> None:
    """Turn a finished run's growing tables into Parquet, a bounded number of rows at a time."""
    sizes = read_checkpoints(folder.path)[0].sizes
    for table in sorted(PARQUET_TABLES):
        if (name := table_file(table)) not in sizes:
            continue
        batches = read_batches(folder.path / name, sizes[name])
        first = next(batches)
        per_group = max(ROW_GROUP_ROWS // max(first.num_rows, 100), 1)
        with (
            replacing(folder.claim(f"{table}.parquet")) as partial,
            pq.ParquetWriter(partial, first.schema, compression="zstd") as writer,
        ):
            group = [first, *islice(batches, per_group - 1)]
            while group:
                writer.write_table(pa.Table.from_batches(group))
                group = list(islice(batches, per_group))


def discard_journal(folder: ResultFolder) -> None:
    shutil.rmtree(folder.path / JOURNAL, ignore_errors=True)
