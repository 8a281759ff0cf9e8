"""What the results of every study share: a folder, a summary and tables."""

import json
import shutil
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import MethodType, ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd

from cosim.errors import InputError, did_you_mean
from cosim.results.cells import read_csv
from cosim.results.folder import FORMAT, SUMMARY, ResultFolder

if TYPE_CHECKING:
    import plotly.graph_objects as go

_CLASSES = {
    "run": "RunResults",
    "flex": "FlexResults",
    "validate": "ValidateResults",
    "sweep": "SweepResults",
}


class Plot:
    """A method that is the function of the same name in `cosim.report.<study>`, loaded on use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, results: "Results | None", owner: type) -> "Callable[..., go.Figure]":
        if results is None:
            return lambda results, *args, **options: getattr(results, self._name)(*args, **options)
        return MethodType(getattr(results._charts, self._name), results)


class Results:
    def __init__(self, folder: ResultFolder) -> None:
        self._folder = folder  # keeps a temporary folder alive

    @property
    def folder(self) -> Path:
        return self._folder.path

    @cached_property
    def summary(self) -> dict[str, Any]:
        return read_summary(self.folder)

    @property
    def complete(self) -> bool:
        return bool(self.summary["complete"])

    @property
    def table_names(self) -> list[str]:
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

    @property
    def plot_names(self) -> list[str]:
        """The charts: each is a method `plot_<name>` that returns a Plotly figure."""
        members = (item for owner in type(self).__mro__ for item in vars(owner).items())
        return [name.removeprefix("plot_") for name, value in members if isinstance(value, Plot)]

    def save_plot(
        self,
        plot: "str | go.Figure",
        path: str | Path,
        *,
        width: int = 900,
        height: int | None = None,
    ) -> Path:
        """Save a chart as .png, .svg or .pdf. Give its name, or a figure from a `plot_` method."""
        from cosim.report.images import save_images

        if isinstance(plot, str):
            if (name := plot.removeprefix("plot_")) not in self.plot_names:
                raise InputError(f'no chart "{plot}". Choose from {", ".join(self.plot_names)}.')
            plot = getattr(self, f"plot_{name}")()
        target = Path(path).expanduser()
        save_images({target: plot}, width, height)
        return target

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        from cosim.report.rendering import render_overview

        page = getattr(self._charts, "overview", self._charts.page)(self)
        return render_overview(page, tables=self.table_names, plots=self.plot_names)

    @property
    def _charts(self) -> ModuleType:
        return import_module(f"cosim.report.{self.summary['study']}")

    def _read(self, name: str) -> pd.DataFrame:
        if (path := self.folder / f"{name}.parquet").is_file():
            return pd.read_parquet(path)
        return read_csv((self.folder / f"{name}.csv").read_bytes())


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.is_file():
        raise InputError(f"{folder}: not a result folder: it has no {SUMMARY}. Give the one of -o.")
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        newer = summary["format"] > FORMAT
        _CLASSES[summary["study"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not a summary that this cosim reads ({error!r}).") from None
    if newer:
        raise InputError(f"{path}: format {summary['format']} needs a newer cosim. Upgrade it.")
    return summary


def load_results(folder: str | Path) -> Any:
    """The results of a run, flex, validate or sweep: whichever the folder holds."""
    path = Path(folder).expanduser().resolve()
    study = read_summary(path)["study"]
    return getattr(import_module(f"cosim.results.{study}"), _CLASSES[study])(ResultFolder(path))
