"""Replays each tick of a step, and holds the step's figures against all of them."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.verification.replay.circuit import PlainCircuit
from cosim.verification.replay.conditions import Conditions, at_step
from cosim.verification.replay.findings import (
    DELIVERY_SHARE,
    FLOOR_KW,
    REPORT_SHARE,
    Deviation,
    each_voltage,
    figures,
    limits,
)
from cosim.verification.replay.meters import Measured, Meters

MEAN_MISS_SHARE = 0.1  # of the interval's width


class _ByTick:
    """A stored series: a number, one value a step, or a file of values and when each begins."""

    def __init__(self, stored: Any, folder: Path, ticks: int, tick_s: float) -> None:
        self._stored, self._ticks, self._tick_us = stored, ticks, round(tick_s * 1e6)
        if isinstance(stored, dict):
            if not (path := (folder / stored["file"]).resolve()).is_relative_to(folder.resolve()):
                raise RunError(f"{folder}: it names {path}, which is no file of its own.")
            rows = pd.read_csv(path)
            self._edges = rows["microsecond"].to_numpy(float)
            values = rows["value"].to_numpy()[:-1] * stored["scale"] + stored["offset"]
            self._areas = np.append(0, np.cumsum(values * np.diff(self._edges)))

    def __getitem__(self, tick: int) -> float:
        if not isinstance(self._stored, dict):
            return at_step(self._stored, tick // self._ticks)
        areas = np.interp(np.array([tick, tick + 1]) * self._tick_us, self._edges, self._areas)
        return float(areas[1] - areas[0]) / self._tick_us


class TickReplay:
    """`scenario` has the tables of the stored scenario.toml in `folder`."""

    def __init__(self, circuit: PlainCircuit, scenario: Mapping[str, Any], folder: Path) -> None:
        self._circuit, self._stated, time = circuit, scenario["feeder"], scenario["time"]
        self._tick_s, self._makes_offers = time["tick_seconds"], scenario["controller"]["offers"]
        self._ticks = round(60 * time["step_minutes"] / self._tick_s)
        loads = [dict(table) for table in scenario.get("loads", [])]
        for table in loads:
            key = "kw" if "kw" in table else "factor"
            table[key] = _ByTick(table[key], folder, self._ticks, self._tick_s)
        by_tick = {"loads": loads, "time": {"step_minutes": self._tick_s / 60}}
        self._conditions = Conditions(circuit, {**scenario, **by_tick})
        self._has_profiles = bool(loads) or self._stated.get("load_shapes", "none") != "none"

    def begin(self, row: Mapping[str, Any], ticks: pd.DataFrame) -> None:
        """Set the conditions of the step's first tick."""
        if len(ticks) != self._ticks:
            raise RunError(f"step {row['step']} does not hold its {self._ticks} ticks once each.")
        self._apply(row, 0, ticks.iloc[0])

    def step(
        self,
        row: Mapping[str, Any],
        ticks: pd.DataFrame,
        setpoints: pd.DataFrame,
        meters: Meters,
        recorded_pu: Floats,
    ) -> tuple[list[Deviation], list[Deviation]]:
        """The worst of each figure, and of each promise."""
        found: dict[str, Deviation] = {}
        promised: dict[str, Deviation] = {}
        import_kva, mean_pu, sums = [], 0 * recorded_pu, np.zeros(2)
        worst: dict[str, Floats] = {}
        for tick, idle, now in self._replayed(row, ticks, setpoints, meters):
            own = figures(tick, idle, now)
            _keep_worst(found, (one._replace(name=f"{one.name} of a tick") for one in own))
            _keep_worst(promised, limits(row, self._stated, idle, now, meters.places))
            import_kva.append(now.import_kva)
            mean_pu += now.values["voltage"] / self._ticks
            sums += np.array([idle.import_kva.real, now.losses_kw]) / self._ticks
            for kind, values in now.values.items():
                if len(both := np.append(worst.get(kind, []), values)):
                    both = np.array([both.min(), both.max()])
                worst[kind] = both
        mean = Measured(complex(np.mean(import_kva)), sums[1], worst)
        _keep_worst(found, figures(row, Measured(complex(sums[0]), 0, {}), mean))
        _keep_worst(found, [each_voltage(recorded_pu, mean_pu, meters.places["voltage"])])
        command_kw = ticks["command_kw"].to_numpy(float)
        passive_kw, actual_kw = ticks["passive_kw"].to_numpy(float), np.real(import_kva)
        allowed_kw = FLOOR_KW + REPORT_SHARE * float(np.abs(import_kva).max())
        for column, kw in (
            ("command_kw", command_kw.mean()),
            ("miss_kw", np.abs(actual_kw - command_kw).mean()),
            ("max_miss_kw", np.abs(actual_kw - command_kw).max()),
            ("passive_kw", passive_kw.mean()),
            ("moved_kw", np.abs(actual_kw - passive_kw).mean()),
        ):
            _keep_worst(found, [Deviation(column, abs(row[column] - kw), allowed_kw, "kW")])
        has_command = self._makes_offers and len(setpoints) > 0
        commands = _commands(row, command_kw, np.array(import_kva)) if has_command else ()
        return list(found.values()), [*commands, *promised.values()]

    def _apply(self, row: Mapping[str, Any], number: int, tick: Any) -> None:
        time = pd.Timestamp(row["time"]) + pd.Timedelta(seconds=number * self._tick_s)
        drive = float(tick["load_scale"]), float(tick["source_pu"])
        self._conditions.apply(row["step"] * self._ticks + number, str(time), *drive)

    def _replayed(
        self, row: Mapping[str, Any], ticks: pd.DataFrame, setpoints: pd.DataFrame, meters: Meters
    ) -> Iterator[tuple[Any, Measured, Measured]]:
        """Each tick's row, its power flow with devices at zero, and that with its set-points."""
        ports: list[str] = []
        kva = np.zeros((self._ticks, 0), complex)
        if len(setpoints):
            ports = setpoints["port"].iloc[: len(setpoints) // self._ticks].tolist()
            powers = setpoints[["p_kw", "q_kvar"]].to_numpy(float)
            if len(powers) % self._ticks:
                raise RunError(f"step {row['step']} lacks set-points for some of its ticks.")
            kva = (powers @ [1, 1j]).reshape(self._ticks, -1)
        last = None
        for number, tick in enumerate(ticks.to_dict("records")):
            drive = repr((tick["load_scale"], tick["source_pu"]))
            if drive != last or self._has_profiles:
                last = drive
                self._apply(row, number, tick)
                self._circuit.solve({})
                idle = meters.read()
            by_port: dict[str, complex] = {}
            for port, power in zip(ports, kva[number].tolist(), strict=True):
                by_port[port] = by_port.get(port, 0) + power
            self._circuit.solve(by_port)
            yield tick, idle, meters.read()


def _commands(row: Mapping[str, Any], command_kw: Floats, import_kva: Any) -> Iterator[Deviation]:
    least = max(FLOOR_KW, DELIVERY_SHARE * (row["upper_kw"] - row["lower_kw"]))
    asked = {"kw": command_kw, "kvar": np.full(len(command_kw), row.get("command_kvar", np.nan))}
    for unit, found in (("kw", import_kva.real), ("kvar", import_kva.imag)):
        command, shown = asked[unit], unit.replace("kw", "kW")
        if unit == "kw" or not np.isnan(command).all():
            lower, upper = row[f"lower_{unit}"], row[f"upper_{unit}"]
            outside = np.max([lower - command.min(), command.max() - upper, 0])
            yield Deviation(f"command_{unit} outside its interval", outside, FLOOR_KW, shown)
            miss, allowed = np.abs(found - command).mean(), MEAN_MISS_SHARE * (upper - lower)
            yield Deviation(f"command_{unit} missed on average", miss, max(allowed, least), shown)


def _keep_worst(worst: dict[str, Deviation], findings: Iterable[Deviation]) -> None:
    for finding in findings:
        if finding.name not in worst or finding.rank > worst[finding.name].rank:
            worst[finding.name] = finding
