"""A run, and one feeder of it, as the report sees them."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, did_you_mean
from cosim.report.style import Clock, shortened
from cosim.report.thinning import MAX_POINTS
from cosim.status import DELIVERY_FLOOR_KW
from cosim.store.run import StoredRun

_MIN_POINTS = 100


def feeder_names(results: StoredRun) -> list[str]:
    return list(results.steps["feeder"].unique())


def makes_offers(results: StoredRun) -> bool:
    return bool(results.summary["makes_offers"])


def commanded(results: StoredRun) -> pd.DataFrame:
    """The rows of `steps` of the feeders that were sent commands."""
    steps = results.steps
    if not makes_offers(results):
        return steps.iloc[:0]
    if "+" not in results.summary["method"]:
        return steps
    # A system may mix controllers. One that makes no offer has its own import as the interval.
    offered = steps[["lower_kw", "upper_kw"]].ne(steps["actual_kw"], axis=0).any(axis=1)
    return steps[offered.groupby(steps["feeder"]).transform("any")]


def offered_nothing(results: StoredRun) -> bool:
    """Whether no interval was wider than a miss that is forgiven."""
    rows = commanded(results)
    units = [unit for unit in ("kw", "kvar") if f"upper_{unit}" in rows]
    widths = (rows[f"upper_{unit}"] - rows[f"lower_{unit}"] for unit in units)
    return not any((width > DELIVERY_FLOOR_KW).any() for width in widths)


def steps_where(steps: pd.DataFrame, rows: "pd.Series[bool]") -> int:
    return int(steps.loc[rows, "step"].nunique())


def at_step(steps: pd.DataFrame, measure: "pd.Series[float] | pd.Series[bool]") -> str:
    """Names the first step at which `measure` is largest."""
    row = steps.loc[measure.index].iloc[int(measure.argmax())]
    feeder = f" of feeder {row['feeder']}" if steps["feeder"].nunique() > 1 else ""
    return f"at step {row['step']}{feeder} ({row['time']:%Y-%m-%d %H:%M})"


def copies_of(results: StoredRun) -> dict[str, int]:
    """How many feeders each name stands for; empty where each stands for one."""
    copies: dict[str, int] = results.summary["copies"]
    return copies if any(count > 1 for count in copies.values()) else {}


class View:
    def __init__(self, results: StoredRun, feeder: str | None, *, summed: bool = False) -> None:
        """Without a feeder: all of them, with their copies, if `summed`; otherwise the first."""
        names = feeder_names(results)
        if not names:
            raise InputError(
                f"{results.folder}: no step has finished, so there is nothing to plot."
            )
        if feeder is not None and feeder not in names:
            hint = did_you_mean(feeder, names) or f" Choose from {', '.join(names)}."
            raise InputError(f'{results.folder}: no feeder "{feeder}".{hint}')
        self.results, self.digest = results, results._digest
        self._names = [feeder] if feeder else names if summed else names[:1]
        self._copies = copies_of(results) if summed and feeder is None else {}
        self.feeders = len(names)
        self.steps = self.of(results.steps)
        self.count = int(self.steps["step"].max()) + 1
        self.limit = max(MAX_POINTS // len(names), _MIN_POINTS)
        """The points of one series, so that the page's size does not grow with the feeders."""

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        if len(self._names) == self.feeders:
            return table
        return table.take(np.flatnonzero(table["feeder"].array == self._names[0]))

    def require(self, column: str, what: str) -> None:
        if self.steps[column].isna().all():
            raise InputError(
                f"{self.results.folder}: an older cosim wrote this, and did not record {what}. "
                "Run its scenario.toml again."
            )

    def series(self, column: str, table: pd.DataFrame | None = None) -> Floats:
        """A column of `steps` or `table` by step, summed over the feeders in view."""
        rows = self.steps if table is None else self.of(table)
        steps = rows["step"].to_numpy(int)
        if not self._copies and (np.diff(steps) > 0).all() and (steps < self.count).all():
            by_step = np.full(self.count, np.nan)
            by_step[steps] = rows[column].to_numpy(float, na_value=np.nan) + 0.0
            return by_step
        values = rows[column].astype(float)
        if self._copies:
            values = values * rows["feeder"].astype(str).map(self._copies)
        sums = values.groupby(rows["step"]).sum(min_count=1)
        return sums.reindex(np.arange(self.count)).to_numpy(float)

    @cached_property
    def clock(self) -> Clock:
        return self.clock_beyond(0)

    def clock_beyond(self, steps: int) -> Clock:
        clock = Clock.of(self.steps["time"], self.results.summary["step_minutes"], steps)
        return Clock(clock.edges, self.titled(clock.title))

    def titled(self, axis_title: str) -> str:
        """Says which feeder a chart shows, where there is a choice."""
        if self.feeders == 1 and not copies_of(self.results):
            return axis_title
        which = f"Feeder {shortened(self._names[0])}"
        if len(self._names) > 1 or self._copies:
            which = "All feeders" + ", with their copies" * bool(self._copies)
        joint = " \u00b7 " if len(which + axis_title) < 33 else "<br>"
        return which + joint + axis_title

    @cached_property
    def stated(self) -> "pd.Series[Any]":
        """The feeder's row of `feeders.csv`."""
        return self.of(self.results.table("feeders")).iloc[0]


def miss_of(steps: pd.DataFrame, unit: str = "kw") -> "pd.Series[float]":
    """The import less the command. With ticks, the mean of its size, in which nothing cancels."""
    if f"miss_{unit}" in steps:
        return steps[f"miss_{unit}"]
    return steps[f"actual_{unit}"] - steps[f"command_{unit}"]
