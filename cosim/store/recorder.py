"""Joins the participants' reports of each step into rows, and passes them to the journal."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa

from cosim import status
from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.grid.watch import Watch
from cosim.messages import Report
from cosim.scenario.resolved import Scenario
from cosim.status import delivery_tolerance_kw
from cosim.stopwatch import timed
from cosim.store.journal import Checkpoint, Columns, Journal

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
        self._earlier_s, self._started = start.seconds, perf_counter()

    def start_clock(self) -> None:
        self._started = perf_counter()

    @timed("writing")
    def record(self, step: int, reports: Reports) -> dict[str, dict[str, Any]]:
        """Return each feeder's row of `steps.csv`. Of the whole system's reports, tables count."""
        step_rows = {}
        tables: defaultdict[str, list[Columns]] = defaultdict(list)
        for feeder, by_role in reports.items():
            labels = self._labels.get(feeder, {})
            # Node and line tables are joined side by side, and all others end to end.
            joined = {name: dict(columns) for name, columns in labels.items()}
            parts = list(joined.items())
            for report in by_role.values():
                for name, columns in report.tables.items():
                    if name in joined:
                        joined[name] |= {k: np.array(v, np.float32) for k, v in columns.items()}
                    else:
                        parts.append((name, columns))
            if feeder in self._feeders:
                row = _step_row(self._feeders[feeder], step, list(by_role.values()))
                step_rows[feeder] = row
                parts.append(("steps", {column: [value] for column, value in row.items()}))
            for name, columns in parts:
                if rows := len(next(iter(columns.values()))):
                    owner = {"feeder": [feeder] * rows} if feeder in self._feeders else {}
                    tables[name].append({"step": [step] * rows, **owner, **columns})
        memory = {
            feeder: {role: report.memory for role, report in by_role.items()}
            for feeder, by_role in reports.items()
        }
        resumable = all(
            step + 1 == scenario.timeline.steps or scenario.commitment_at(step + 1)
            for scenario in self._feeders.values()
        )
        seconds = self._earlier_s + perf_counter() - self._started
        self._journal.append(tables, step + 1, seconds, memory if resumable else None)
        self._after_step(step)
        return step_rows


def _labels(scenario: Scenario) -> dict[str, dict[str, Any]]:
    watch = Watch(scenario.network, scenario.settings.feeder.voltage_across)
    return {
        "nodes": {"node": pa.array(watch.voltage_names, pa.string())},
        "lines": {
            "line": pa.array(watch.phasor_names[watch.lines], pa.string()),
            "rating_a": watch.rating_a[watch.lines].astype(np.float32),
        },
    }


def _step_row(scenario: Scenario, step: int, reports: list[Report]) -> dict[str, Any]:
    row: dict[str, Any] = {"time": str(scenario.timeline.time_of(step))}
    for report in reports:
        row |= {name: row.get(name, 0) + value for name, value in report.figures.items()}
    pv_kw = sum(
        pv.spec.plant.get("kw", vars(pv.spec)["kw"]) for pv in scenario.fleet.by_kind.get("pv", ())
    )
    row["pv_available_kw"] = float(np.clip(scenario.outlook(step, 1).pv[0], 0, 1) * pv_kw)
    lower_kw, base_kw, upper_kw = row["lower_kw"], row["base_kw"], row["upper_kw"]
    mwh_per_kw = scenario.timeline.step_h / 1e3
    row["energy_cost"] = row["energy_price"] * row["actual_kw"] * mwh_per_kw
    row["reserve_income"] = mwh_per_kw * (
        row["reg_up_price"] * (base_kw - lower_kw) + row["reg_down_price"] * (upper_kw - base_kw)
    )
    miss_kw = abs(row["actual_kw"] - row["command_kw"])
    row["delivered"] = miss_kw <= delivery_tolerance_kw(upper_kw - lower_kw)
    excess_pu = max(row["voltage_excess_pu"], CURRENT_WEIGHT * row["current_excess"])
    row["within_limits"] = excess_pu <= PROMISE_PU
    flags = {flag for report in reports for flag in report.flags}
    if scenario.settings.controller.method == "ac":  # `linear` promises nothing about the plant
        if not row["delivered"]:
            flags.add(status.UNDELIVERED)
        if not row["within_limits"] and status.NETWORK_RELAXED not in flags:
            flags.add(status.LIMIT_BROKEN)
    return row | {"status": status.join(flags)}
