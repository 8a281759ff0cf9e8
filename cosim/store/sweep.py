"""The results of a sweep: a row and a result folder for each case."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.store.base import Stored
from cosim.store.folder import ResultFolder
from cosim.store.run import StoredRun

CASES = "cases"
_SHOWN_ROWS = 20
_SHOWN_REASONS = 5
_SHOWN_FIGURES = ("offered_mwh", "delivered_share", "net_cost", "relaxed_steps")


def label_of(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


class StoredSweep(Stored):
    @cached_property
    def cases(self) -> pd.DataFrame:
        """A row a case: the varied keys, `complete`, the `reason` if not, and the run's figures."""
        return self.table("sweep")

    @property
    def varied(self) -> list[str]:
        """The varied keys."""
        return list(self.summary["varied"])

    def case(self, number: int) -> StoredRun:
        """The run of one row of `cases`."""
        if not 0 <= number < len(self.cases):
            raise InputError(f"no case {number}. They count from 0 to {len(self.cases) - 1}.")
        row = self.cases.iloc[number]
        if not row["folder"]:
            raise InputError(f"case {number} has no results: {row['reason']}")
        return StoredRun(ResultFolder(self.folder / row["folder"], within=self._folder))

    def describe(self) -> str:
        summary, cases = self.summary, self.cases
        title = f"{summary['scenario']}: {summary['finished']} of {len(cases)} cases complete"
        title += f", {summary['failed']} FAILED" if summary["failed"] else ""
        shown = ["case", *self.varied, *(name for name in _SHOWN_FIGURES if name in cases)]
        table = cases[shown].to_string(
            index=False, na_rep="-", float_format="{:.6g}".format, max_rows=_SHOWN_ROWS
        )
        unfinished = cases[~cases["complete"]].head(_SHOWN_REASONS)
        reasons = (f"case {n}: {reason}" for n, reason in unfinished["reason"].items())
        return "\n".join([f"{title}; {summary['runs']} newly run", table, *reasons])

    def _read(self, name: str) -> pd.DataFrame:
        table = super()._read(name)
        if name != "sweep":
            return table
        # From the summary, because a CSV cell cannot tell the name "007" from the number 7.
        values = pd.DataFrame(product(*self.summary["varied"].values()), columns=self.varied)
        if len(values) != len(table):
            raise InputError(
                f"{self.folder}: sweep.csv does not fit its summary. Repeat the sweep."
            )
        table = table.sort_values("case", ignore_index=True)
        texts = {column: table[column].fillna("").astype(str) for column in ("reason", "folder")}
        return table.assign(**{key: values[key] for key in self.varied}, **texts)
