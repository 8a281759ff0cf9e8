"""What the result folder of every study holds: a summary and tables."""

import json
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError, did_you_mean
from cosim.store.cells import read_csv
from cosim.store.folder import FORMAT, REVISION, SUMMARY, ResultFolder

STUDIES = ("run", "flex", "validate", "sweep", "compare")
_KEPT_BYTES = 1 << 22


class Stored:
    def __init__(self, folder: ResultFolder) -> None:
        self._folder = folder  # keeps a temporary folder alive
        self._parsed: dict[str, tuple[bytes, pd.DataFrame]] = {}

    @property
    def folder(self) -> Path:
        """Where the files lie. A temporary folder lasts as long as this object."""
        return self._folder.path

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The study's figures by name, as in `summary.json`."""
        return read_summary(self.folder)

    @property
    def complete(self) -> bool:
        """False if the study was interrupted, is still going, or failed in some part."""
        return bool(self.summary["complete"])

    @property
    def table_names(self) -> list[str]:
        """The names that `table` takes."""
        return sorted(p.stem for p in self.folder.iterdir() if p.suffix in (".csv", ".parquet"))

    def table(self, name: str) -> pd.DataFrame:
        """Any table of the folder, by its file's name without the ending."""
        if name not in self.table_names:
            hint = did_you_mean(name, self.table_names)
            raise InputError(f'{self.folder}: no table "{name}".{hint}')
        table = self._read(name)
        if "time" in table and len(table):
            aware = pd.Timestamp(table["time"].iloc[0])
            times = pd.to_datetime(table["time"], utc=aware.tz is not None, format="ISO8601")
            table["time"] = (
                times.dt.tz_convert(self.summary.get("zone") or aware.tz) if aware.tz else times
            )
        return table

    def describe(self) -> str:
        """The verdict, in a few lines."""
        raise NotImplementedError

    def save(self, out: str | Path) -> Path:
        """Copy the results to a new folder."""
        target = ResultFolder.create(out).path
        return shutil.copytree(self.folder, target, dirs_exist_ok=True)

    def __repr__(self) -> str:
        return self.describe()

    def _read(self, name: str) -> pd.DataFrame:
        if (path := self.folder / f"{name}.parquet").is_file():
            return pd.read_parquet(path)
        content = (self.folder / f"{name}.csv").read_bytes()
        if len(content) > _KEPT_BYTES:
            return read_csv(content)
        # A report asks for the same small tables in each chart of each feeder.
        if name not in self._parsed or self._parsed[name][0] != content:
            self._parsed[name] = content, read_csv(content)
        return self._parsed[name][1].copy()


def figures_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The numbers of a summary that describe the study, and not its folder."""
    numbers = (item for item in summary.items() if type(item[1]) in (int, float))
    return {key: value for key, value in numbers if key not in ("format", "revision")}


def is_older(summary: Mapping[str, Any]) -> bool:
    """Whether an earlier release began this run."""
    return (summary["format"], summary.get("revision", 0)) < (FORMAT, REVISION)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.is_file():
        raise InputError(f"{folder}: not a result folder: it has no {SUMMARY}. Give the one of -o.")
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        newer = summary["format"] > FORMAT
        STUDIES.index(summary["study"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: not a summary that this cosim reads ({error!r}).") from None
    if newer:
        raise InputError(f"{path}: format {summary['format']} needs a newer cosim. Upgrade it.")
    return summary
