"""Joins the participants' reports of each step into rows, and passes them to the journal."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa

from cosim.grid.watch import Watch
from cosim.messages import Report
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import MACHINE_CODE, seconds_by_activity, timed
from cosim.store.accounts import DEVICE_STEPS, REPORTED, DeviceLedger
from cosim.store.journal import Checkpoint, Columns, Journal
from cosim.store.step_row import step_row
from cosim.store.ticks import TICK_SETPOINTS, TICKS, tick_columns, tick_setpoints
from cosim.store.worth import PORT_PRICES, with_prices

Reports = Mapping[str, Mapping[str, Report]]
"""By feeder, then by participant."""
WHOLE_SYSTEM = "whole\tsystem"
"""The name under which the operator reports. No feeder has it."""


class Recorder:
    def __init__(
        self,
        feeders: Mapping[str, Scenario],
        journal: Journal,
        start: Checkpoint,
        after_step: Callable[[int], None],
    ) -> None:
        self._feeders, self._journal, self._after_step = feeders, journal, after_step
        self._labels = {name: _labels(scenario) for name, scenario in feeders.items()}
        self._ledgers = {name: DeviceLedger(scenario) for name, scenario in feeders.items()}
        self._earlier_s, self._started = start.seconds, _clock()

    def start_clock(self) -> None:
        self._started = _clock()

    @timed("writing")
    def record(self, step: int, reports: Reports) -> dict[str, dict[str, Any]]:
        """Return each feeder's row of `steps.csv`. Of the whole system's reports, tables count."""
        step_rows = {}
        tables: defaultdict[str, list[Columns]] = defaultdict(list)
        for feeder, by_role in reports.items():
            labels = self._labels.get(feeder, {})
            # Tables of nodes, lines and transformers are joined side by side, others end to end.
            joined = {name: dict(columns) for name, columns in labels.items()}
            parts: list[tuple[str, Columns]] = [
                *joined.items(),
                (TICKS, tick_columns(by_role.values())),
            ]
            for report in by_role.values():
                for name, columns in report.tables.items():
                    if name in joined:
                        joined[name] |= {k: np.array(v, np.float32) for k, v in columns.items()}
                    elif name == TICK_SETPOINTS:
                        parts.append((name, tick_setpoints(self._feeders[feeder], report.tables)))
                    elif name == "setpoints":
                        fleet = self._feeders[feeder].fleet
                        parts.append((name, with_prices(columns, by_role.values(), fleet)))
                    elif name not in (*REPORTED, TICKS, PORT_PRICES):
                        parts.append((name, columns))
            if feeder in self._feeders:
                row = step_row(self._feeders[feeder], step, list(by_role.values()))
                step_rows[feeder] = row
                parts.append((DEVICE_STEPS, self._ledgers[feeder].rows(row, [*by_role.values()])))
                parts.append(("steps", {column: [value] for column, value in row.items()}))
            for name, part in parts:
                if rows := len(next(iter(part.values()), ())):
                    owner = {"feeder": [feeder] * rows} if feeder in self._feeders else {}
                    tables[name].append({"step": [step] * rows, **owner, **part})
        memory = {
            feeder: {role: report.memory for role, report in by_role.items()}
            for feeder, by_role in reports.items()
        }
        resumable = all(
            step + 1 == scenario.timeline.steps or scenario.commitment_at(step + 1)
            for scenario in self._feeders.values()
        )
        seconds = self._earlier_s + _clock() - self._started
        self._journal.append(tables, step + 1, seconds, memory if resumable else None)
        self._after_step(step)
        return step_rows


def _clock() -> float:
    """It stands still while the solver's machine code is made, which only a first run does."""
    return perf_counter() - seconds_by_activity.get(MACHINE_CODE, 0.0)


def _labels(scenario: Scenario) -> dict[str, dict[str, Any]]:
    watch = Watch(scenario.network, scenario.settings.feeder.voltage_across)
    return {
        "nodes": {"node": pa.array(watch.voltage_names, pa.string())},
        "lines": {
            "line": pa.array(watch.phasor_names[watch.lines], pa.string()),
            "rating_a": watch.rating_a[watch.lines].astype(np.float32),
        },
        "transformers": {
            "winding": pa.array(watch.phasor_names[watch.windings], pa.string()),
            "rating_a": watch.rating_a[watch.windings].astype(np.float32),
        },
    }
