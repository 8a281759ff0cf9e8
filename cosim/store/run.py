"""The results of a closed-loop run, finished or not."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cosim.errors import InputError
from cosim.store.accounts import DEVICE_STEPS, accounts
from cosim.store.base import Stored, is_older, read_summary
from cosim.store.cells import read_csv
from cosim.store.chunks import read_chunks
from cosim.store.digest import Digest
from cosim.store.journal import read_batches, read_checkpoints, table_file
from cosim.store.limit_summary import count_exceeded, summarize_extremes
from cosim.store.run_summary import HEADERS, summarize_steps
from cosim.store.ticks import TICKS, summarize_ticks
from cosim.store.upgrade import (
    FORMAT_1_FIGURES,
    extremes_of,
    upgraded_facts,
    upgraded_table,
    with_distances,
)
from cosim.store.worth import RELIEFS, worth_of_run


class StoredRun(Stored):
    @cached_property
    def summary(self) -> dict[str, Any]:
        stored = read_summary(self.folder)
        if stored["complete"]:
            return stored
        figures = self._upgraded._figures(upgraded_facts(stored))
        if stored["format"] == 1:  # it goes on with the keys that it has
            return stored | {key: figures[key] for key in figures if key in FORMAT_1_FIGURES}
        return stored | figures

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each step and feeder: the interval, the command and what was delivered."""
        return self.table("steps")

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """What the plant applied at each port."""
        return self.table("setpoints")

    @cached_property
    def states(self) -> pd.DataFrame:
        """Stored energy and indoor temperature at the end of each step."""
        return self.table("states")

    @cached_property
    def controls(self) -> pd.DataFrame:
        """The positions of regulators and capacitors."""
        return self.table("controls")

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Each watched voltage: in AC, and as the controller predicted it."""
        return self.table("nodes")

    @cached_property
    def lines(self) -> pd.DataFrame:
        """Each conductor's current: in AC, and as the controller predicted it."""
        return self.table("lines")

    @cached_property
    def plans(self) -> pd.DataFrame:
        """What each plan foresaw for every step of its horizon."""
        return self.table("plans")

    @cached_property
    def ticks(self) -> pd.DataFrame:
        """With `time.tick_seconds`: the command, the import and the voltages of each tick."""
        return self.table(TICKS)

    @cached_property
    def accounts(self) -> pd.DataFrame:
        """Each device's energy, curtailment and share of the benefit, and then the losses'."""
        if "accounts" in self.table_names:
            return self.table("accounts")
        if not self._has_accounts:
            raise InputError(
                f"{self.folder}: this run has no accounts of its devices. Run it again."
            )
        return accounts(self._chunks(DEVICE_STEPS), self.table("devices"), self.steps, self.summary)

    @cached_property
    def worth(self) -> pd.DataFrame:
        """What relieving each limit that bound would add to the benefit, the dearest first."""
        if "worth" in self.table_names:
            return self.table("worth")
        if not self._has_worth:
            raise InputError(
                f"{self.folder}: an older cosim began this run, and priced no limit. Run it again."
            )
        reliefs = self.table(RELIEFS) if RELIEFS in self.table_names else pd.DataFrame()
        return worth_of_run(reliefs, self.steps, self.summary)

    @property
    def _has_worth(self) -> bool:
        return not self._is_older

    @property
    def _has_accounts(self) -> bool:
        """A run that an older release began lacks the rows. One without devices needs none."""
        return DEVICE_STEPS in self.table_names or (
            self.table("devices").empty and len(self.steps) > 0 and not self._is_older
        )

    @property
    def _is_older(self) -> bool:
        return is_older(read_summary(self.folder))

    @property
    def table_names(self) -> list[str]:
        growing = (Path(name).stem for name in self._finished_sizes or ())
        return sorted({*super().table_names, *HEADERS, *growing})

    @property
    def _upgraded(self) -> "StoredRun":
        """The run with every key, table and column of today. Verdicts and charts read this one."""
        return self._of_older_release or self

    @cached_property
    def _of_older_release(self) -> "StoredRun | None":
        return _UpgradedRun(self._folder) if self._is_older else None

    def _figures(self, facts: dict[str, Any]) -> dict[str, Any]:
        """Of the finished steps."""
        steps = self._read("steps")
        figures = summarize_steps(steps, facts, read_checkpoints(self.folder)[0].seconds)
        if len(steps):
            extremes = self._read("extremes")
            figures["missed_commands"] = int((~steps["delivered"]).sum())
            figures |= count_exceeded(extremes, steps) | {"extremes": summarize_extremes(extremes)}
        if len(steps) and "tick_seconds" in facts:
            figures |= summarize_ticks(self._chunks(TICKS), facts)
        return figures

    @cached_property
    def _finished_sizes(self) -> dict[str, int] | None:
        """How much of each file belongs to finished steps; None once the run is complete."""
        if read_summary(self.folder)["complete"]:
            return None
        return read_checkpoints(self.folder)[0].sizes

    @cached_property
    def _digest(self) -> Digest:
        return Digest(self)

    def _chunks(self, name: str) -> Iterator[pd.DataFrame]:
        """The finished steps' rows of a long table, in pieces; none if there is no such table."""
        sizes, file = self._finished_sizes, table_file(name)
        if sizes is not None:
            return read_chunks(self.folder / file, sizes[file]) if file in sizes else iter(())
        paths = (self.folder / f"{name}{ending}" for ending in (".parquet", ".csv"))
        path = next(filter(Path.is_file, paths), None)
        return read_chunks(path, path.stat().st_size) if path else iter(())

    def _read(self, name: str) -> pd.DataFrame:
        sizes, file = self._finished_sizes, table_file(name)
        if sizes is None or (file not in sizes and name not in HEADERS):
            return super()._read(name)
        if file not in sizes:
            return pd.DataFrame(columns=HEADERS[name])
        if file.endswith(".csv"):
            return read_csv((self.folder / file).read_bytes()[: sizes[file]])
        batches = list(read_batches(self.folder / file, sizes[file]))
        table: pd.DataFrame = pa.Table.from_batches(batches).to_pandas()
        return table


class _UpgradedRun(StoredRun):
    _of_older_release = None

    @cached_property
    def summary(self) -> dict[str, Any]:
        stored = upgraded_facts(read_summary(self.folder))
        figures = self._figures(stored)
        summary = figures | stored if stored["complete"] else stored | figures
        if stored["format"] == 1 and (worst := summary.get("extremes", {}).get("line")):
            summary["max_line_loading"] = worst["value"]
        return summary

    @property
    def table_names(self) -> list[str]:
        return sorted({*super().table_names, "extremes"})

    def _read(self, name: str) -> pd.DataFrame:
        if read_summary(self.folder)["format"] == 1:
            if name == "extremes":
                return extremes_of(
                    self._chunks("nodes"), self._chunks("lines"), self._read("feeders")
                )
            if name == "buses":
                return with_distances(super()._read(name), self._read("branches"))
        return upgraded_table(name, super()._read(name))
