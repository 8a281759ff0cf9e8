"""One feeder of a run, as its charts see it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, did_you_mean
from cosim.report.style import Clock, literal
from cosim.report.thinning import MAX_POINTS
from cosim.store.run import StoredRun

_MIN_POINTS = 100


def feeder_names(results: StoredRun) -> list[str]:
    return list(results.steps["feeder"].unique())


class View:
    def __init__(self, results: StoredRun, feeder: str | None, *, summed: bool = False) -> None:
        """Without a feeder: all of them together if `summed`, and otherwise the first."""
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
        self.steps = self.of(results.steps)
        self.count = int(self.steps["step"].max()) + 1
        self.feeders = len(names)
        self.limit = max(MAX_POINTS // len(names), _MIN_POINTS)
        """The points of one series, so that the page's size does not grow with the feeders."""

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["feeder"].isin(self._names)]

    def series(self, column: str, table: pd.DataFrame | None = None) -> Floats:
        """A column of `steps` or `table` by step, summed over the feeders in view."""
        rows = self.steps if table is None else self.of(table)
        by_step = rows[column].astype(float).groupby(rows["step"]).sum(min_count=1)
        return by_step.reindex(np.arange(self.count)).to_numpy(float)

    @cached_property
    def clock(self) -> Clock:
        return self.clock_beyond(0)

    def clock_beyond(self, steps: int) -> Clock:
        clock = Clock.of(self.steps["time"], self.results.summary["step_minutes"], steps)
        return Clock(clock.edges, self.titled(clock.title))

    def titled(self, axis_title: str) -> str:
        """Says which feeder a chart shows, where there is a choice."""
        if self.feeders == 1:
            return axis_title
        which = "All feeders" if len(self._names) > 1 else f"Feeder {literal(self._names[0])}"
        return f"{which} \u00b7 {axis_title}"

    @cached_property
    def stated(self) -> "pd.Series[Any]":
        """The feeder's row of `feeders.csv`."""
        return self.of(self.results.table("feeders")).iloc[0]
