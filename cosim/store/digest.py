"""A run's long tables, reduced in one pass each to what its charts show."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol
from weakref import proxy

import numpy as np
import pandas as pd

from cosim.store.chunks import Reduction

_SNAPSHOT_VOLTAGES = 100_000
_MAX_SNAPSHOTS = 200
_NAMED_DEVICES = 4
_WORST_ERRORS = {model: (model, "max") for model in ("linear", "predicted")}


@dataclass(frozen=True)
class Voltages:
    by_step: pd.DataFrame
    """The worst errors of the `linear` and the `predicted` voltages."""
    by_node: pd.DataFrame
    """The extremes over the run."""
    snapshots: pd.DataFrame
    """Every node, at a sample of the steps."""


@dataclass(frozen=True)
class Currents:
    by_step: pd.DataFrame
    """The highest `loading`, and for lines the worst errors."""
    peaks: pd.DataFrame
    """Each `place` at its highest `loading`, with the `step`, `current_a` and `rating_a`."""


class RunTables(Protocol):
    @property
    def steps(self) -> pd.DataFrame: ...

    def table(self, name: str) -> pd.DataFrame: ...

    def _chunks(self, name: str) -> Iterator[pd.DataFrame]: ...


class Digest:
    """Every table here has a `feeder` column."""

    def __init__(self, results: RunTables) -> None:
        self._results: RunTables = proxy(results)  # a cycle would keep a temporary folder alive
        self._scales: dict[str, pd.DataFrame] = {}
        self._last_rows: dict[str, tuple[set[int], pd.DataFrame]] = {}

    @cached_property
    def nodes(self) -> Voltages:
        by_step = Reduction(["feeder", "step"], **_WORST_ERRORS)
        low, high = ("lowest_pu", "highest_pu") if self._has_ticks else ("voltage_pu",) * 2
        by_node = Reduction(["feeder", "node"], low_pu=(low, "min"), high_pu=(high, "max"))
        count = min(_SNAPSHOT_VOLTAGES // len(self._results.table("buses")), _MAX_SNAPSHOTS)
        shown, snapshots = self.sample(self._results.steps["step"].unique(), count), []
        by_feeder = self._results.steps.set_index("step").groupby("feeder")
        shown += [*by_feeder["v_min_pu"].idxmin(), *by_feeder["v_max_pu"].idxmax()]
        for chunk in self._results._chunks("nodes"):
            by_step.add(_with_errors(chunk, "voltage_pu"))
            by_node.add(chunk)
            snapshots.append(chunk[chunk["step"].isin(shown)])
        return Voltages(by_step.result(), by_node.result(), pd.concat(snapshots))

    @cached_property
    def lines(self) -> Currents:
        return self._currents("lines", "line", _WORST_ERRORS)

    @cached_property
    def transformers(self) -> Currents:
        return self._currents("transformers", "winding", {})

    @cached_property
    def peak_loadings(self) -> pd.DataFrame:
        """Each line and transformer at its worst conductor and step, the highest first."""
        lines, windings, parts = self.lines.peaks, self.transformers.peaks, []
        for kind, peaks, pattern, where in (
            ("Line", lines, r"^(.*)\.(\d+)$", r"phase \2"),
            ("Transformer", windings, r"^(.*)\.(\d+)\.(\d+)$", r"winding \2, node \3"),
        ):
            places = peaks["place"].astype(str).str
            names, conductors = (places.replace(pattern, to, regex=True) for to in (r"\1", where))
            parts.append(peaks.assign(kind=kind, name=names, where=conductors))
        rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        rows = rows.sort_values("loading", ascending=False, kind="stable")
        return rows.drop_duplicates(["feeder", "kind", "name"])

    @cached_property
    def extremes(self) -> pd.DataFrame:
        return self._results.table("extremes")

    @cached_property
    def applied(self) -> pd.DataFrame:
        """The active power of each kind at each step."""
        return self._reduce("setpoints", ["feeder", "kind", "step"], p_kw=("p_kw", "sum"))

    @cached_property
    def binding(self) -> pd.DataFrame:
        """In how many steps each limit bound each trajectory."""
        keys = ["feeder", "limit", "place", "trajectory"]
        return self._reduce("binding", keys, steps=("step", "count"))

    @cached_property
    def solves(self) -> pd.DataFrame:
        """The last iteration of each distributed solve."""
        keys = ["feeder", "step", "problem", "solve"]
        return self._reduce("convergence", keys, iteration=("iteration", "max"))

    @cached_property
    def states(self) -> pd.DataFrame:
        """The spread of each recorded `state` of each `kind`, at each step.

        Where a kind has few devices, `named` tells them apart; it is empty otherwise. Energy is in
        percent of `kwh`, where that is given. `scaled` marks a kind whose devices' limits differ:
        its values are in percent of the way from each one's lower limit to its upper one.
        """
        devices = self._devices.set_index(["feeder", "device"], drop=False)
        kinds = devices.reset_index(drop=True).groupby(["feeder", "kind"])["device"]
        few = kinds.transform("size").to_numpy() <= _NAMED_DEVICES
        devices = devices.assign(named=np.where(few, devices["device"], ""))
        labels = devices[["feeder", "kind", "named"]].astype("category")
        spread = {how: ("value", how) for how in ("min", "max", "sum", "count")}
        reduction = Reduction(["feeder", "kind", "named", "state", "step"], **spread)
        for chunk in self._results._chunks("states"):
            rows = devices.index.get_indexer(pd.MultiIndex.from_frame(chunk[["feeder", "device"]]))
            for state in chunk.columns.drop(["step", "feeder", "device"]):
                scale = self.state_scale(state).iloc[rows]
                value = (chunk[state].to_numpy() - scale["zero"].to_numpy()) / scale["unit"]
                part = labels.iloc[rows].assign(
                    state=state, step=chunk["step"].to_numpy(), value=value.to_numpy()
                )
                reduction.add(part[part["value"].notna()].reset_index(drop=True))
        return reduction.result()

    def state_scale(self, state: str) -> pd.DataFrame:
        """For each device: a state shows as (value - `zero`) / `unit`, between `low` and `high`."""
        if state not in self._scales:
            self._scales[state] = self._scale_of(state)
        return self._scales[state]

    def _scale_of(self, state: str) -> pd.DataFrame:
        devices = self._devices
        given = devices.reindex(columns=["kwh", "min_soc", "max_soc", "min_c", "max_c"])
        scale = devices[["feeder", "kind"]].assign(zero=0.0, unit=1.0, low=np.nan, high=np.nan)
        scale["as_share"] = (state == "energy_kwh") & (given["kwh"] > 0)
        if state == "energy_kwh":
            scale["unit"] = (given["kwh"] / 100).where(scale["as_share"], 1.0)
            scale[["low", "high"]] = 100 * given[["min_soc", "max_soc"]].to_numpy()
        elif state == "indoor_c":
            scale[["low", "high"]] = given[["min_c", "max_c"]].to_numpy()
        span = scale["high"] - scale["low"]
        kinds = scale.assign(span=span).groupby(["feeder", "kind"])
        differ = (kinds[["low", "high"]].transform("nunique") > 1).any(axis=1)
        scale["scaled"] = scaled = differ & (kinds["span"].transform("min") > 0)
        scale.loc[scaled, "zero"] = scale["low"] * scale["unit"]
        scale.loc[scaled, "unit"] *= span / 100
        scale.loc[scaled, ["low", "high"]] = 0.0, 100.0
        return scale

    def sample(self, candidates: Collection[int], count: int) -> list[int]:
        """About `count` of the steps, evenly spread, and those at or just before the worst ones."""
        ordered, steps = np.sort(list(candidates)), self._results.steps
        if len(ordered) <= count:
            return [int(step) for step in ordered]
        miss_kw = (steps["actual_kw"] - steps["command_kw"]).abs()
        measures = (miss_kw, steps["v_max_pu"], -steps["v_min_pu"], steps["voltage_excess_pu"])
        worst = [steps["step"].iloc[measure.argmax()] for measure in measures]
        places = np.r_[
            np.linspace(0, len(ordered) - 1, max(count - len(worst), 2)).round(),
            np.searchsorted(ordered, worst, side="right") - 1,
        ]
        return [int(step) for step in np.unique(ordered[places.astype(int)])]

    def rows_at(self, table: str, steps: Collection[int]) -> pd.DataFrame:
        """Of all feeders. Their charts ask in turn for the same steps, so the last are kept."""
        if table not in self._last_rows or self._last_rows[table][0] != set(steps):
            parts = [chunk[chunk["step"].isin(steps)] for chunk in self._results._chunks(table)]
            rows = pd.concat(parts, ignore_index=True) if parts else self._results.table(table)
            self._last_rows[table] = set(steps), rows
        return self._last_rows[table][1]

    @cached_property
    def plans(self) -> pd.DataFrame:
        """The steps at which a plan was made, with the number of steps that each covers."""
        return self._reduce("plans", ["feeder", "step"], length=("for_step", "count"))

    def _currents(self, table: str, label: str, errors: dict[str, tuple[str, str]]) -> Currents:
        by_step = Reduction(["feeder", "step"], loading=("loading", "max"), **errors)
        columns = ["feeder", "place", "step", "current_a", "rating_a", "loading"]
        peaks = []
        for chunk in self._results._chunks(table):
            peak_a = chunk["peak_a" if self._has_ticks else "current_a"]
            chunk["loading"] = peak_a / chunk["rating_a"]
            by_step.add(_with_errors(chunk, "current_a") if errors else chunk)
            chunk["current_a"] = peak_a
            peaks.append(_peaks(chunk.rename(columns={label: "place"})[columns]))
            if len(peaks) > 1:
                peaks = [_peaks(pd.concat(peaks, ignore_index=True))]
        return Currents(by_step.result(), peaks[0] if peaks else pd.DataFrame(columns=columns))

    @property
    def _has_ticks(self) -> bool:
        return "miss_kw" in self._results.steps

    @cached_property
    def _devices(self) -> pd.DataFrame:
        return self._results.table("devices")

    def _reduce(self, table: str, keys: list[str], **figures: tuple[str, str]) -> pd.DataFrame:
        reduction = Reduction(keys, **figures)
        for chunk in self._results._chunks(table):
            reduction.add(chunk)
        return reduction.result()


def _peaks(rows: pd.DataFrame) -> pd.DataFrame:
    highest = rows.groupby(["feeder", "place"], sort=False, observed=True)["loading"].idxmax()
    return rows.loc[highest].astype({"feeder": str, "place": str})


def _with_errors(chunk: pd.DataFrame, actual: str) -> pd.DataFrame:
    unit = actual.rpartition("_")[2]
    errors = {model: (chunk[f"{model}_{unit}"] - chunk[actual]).abs() for model in _WORST_ERRORS}
    return chunk.assign(**errors)
