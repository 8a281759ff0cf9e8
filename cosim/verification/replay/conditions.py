"""Sets a step's load and source. Shapes act through OpenDSS's own daily or yearly mode."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.verification.replay.circuit import PlainCircuit

_FLAT = "daily=verify_flat yearly=verify_flat"


def at_step(series: Any, step: int) -> float:
    return float(series if isinstance(series, int | float) else series[step])


class Conditions:
    """`scenario` has the tables of a stored scenario.toml."""

    def __init__(self, circuit: PlainCircuit, scenario: Mapping[str, Any]) -> None:
        self._circuit, dss = circuit, circuit.dss
        self._load_mult = dss.Solution.LoadMult()
        self._sources = {name: float(circuit.value("pu")) for name in circuit.each("vsource")}
        circuit.run("new growthshape.verify_none npts=1 year=[1] mult=[1]")
        circuit.run("new loadshape.verify_flat npts=1 interval=1 mult=[1]")
        self._own_series = [
            self._taken_over(name, table)
            for table in scenario.get("loads", [])
            for name in table["name"]
        ]
        mode = scenario["feeder"].get("load_shapes", "none")
        self._shapes = None if mode == "none" else _Shapes(circuit, mode, scenario["time"])
        for index in range(len(self._sources)):
            circuit.run(f"new loadshape.verify_source_{index} npts=1 interval=1 mult=[1]")

    def apply(self, step: int, time: str, load_scale: float, source_pu: float) -> None:
        """`source_pu` is NaN where the run left the source as the model has it."""
        circuit = self._circuit
        circuit.dss.Solution.LoadMult(self._load_mult * load_scale)
        for element, series, kva in self._own_series:
            power = kva * at_step(series, step)
            circuit.run(f'edit "{element}" kw={power.real!r} kvar={power.imag!r}')
        if not np.isnan(source_pu):
            ratio = source_pu / next(iter(self._sources.values()))
            for index, (source, pu) in enumerate(self._sources.items()):
                shape = f"verify_source_{index}"  # a source's shape takes the place of its pu
                circuit.run(f"edit loadshape.{shape} mult=[{pu * ratio!r}]")
                circuit.run(f'edit "{source}" pu={pu * ratio!r} daily={shape} yearly={shape}')
        if self._shapes:
            self._shapes.apply(time, load_scale)

    def _taken_over(self, name: str, table: Mapping[str, Any]) -> tuple[str, Any, complex]:
        """A load with a series of its own, and its kW and kvar where that series is 1."""
        circuit, load, element = self._circuit, self._circuit.dss.Loads, f"load.{name}"
        load.Name(name)
        kva = complex(load.kW(), load.kvar())
        if "kw" in table:
            is_variable = circuit.value("status").lower() == "variable"
            kva /= kva.real * (self._load_mult if is_variable else 1)
            circuit.run(f'edit "{element}" growth=verify_none')
        circuit.run(f'edit "{element}" {_FLAT}')
        return element, table.get("kw", table.get("factor")), kva


class _Shapes:
    """Cuts each shape with a fixed interval down to one point: its mean over the step."""

    def __init__(self, circuit: PlainCircuit, mode: str, time: Mapping[str, Any]) -> None:
        self._circuit, self._mode, dss = circuit, mode, circuit.dss
        self._step_h = time["step_minutes"] / 60
        self._origin: pd.Timestamp | None = None
        for name in list(circuit.each("storage")):  # these keep the power that the script left
            circuit.run(f'edit "{name}" dispmode=external')
        for name in list(circuit.each("indmach012")):
            circuit.run(f'edit "{name}" {_FLAT}')
        self._scaled = self._shapes_in_load_kw()
        self._shapes = {}
        for shape in dss.LoadShape:
            p, q = np.array(shape.PMult()), np.array(shape.QMult())
            curves = [p, q] if len(q) == len(p) and (len(q) > 1 or q.any()) else [p]
            hours = np.array(shape.TimeArray())
            self._shapes[shape.Name()] = _from_hour_0(shape.HrInterval(), hours, curves)
        self._temperatures = {}
        dss.Circuit.SetActiveClass("tshape")
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.ActiveClass.Name(name)
            hours, values = (np.array(circuit.numbers(key)) for key in ("hour", "temp"))
            self._temperatures[name] = _from_hour_0(
                float(circuit.value("interval")), hours, [values]
            )
        circuit.run(f"set mode={mode} controlmode=off")

    def apply(self, time: str, load_scale: float) -> None:
        """The first call must be for the run's first step."""
        circuit, shape = self._circuit, self._circuit.dss.LoadShape
        clock = pd.Timestamp(time).tz_localize(None)
        if self._origin is None:
            day = clock.normalize()
            self._origin = day.replace(month=1, day=1) if self._mode == "yearly" else day
        start_h = (clock - self._origin) / pd.Timedelta(hours=1)
        circuit.dss.Solution.DblHour(start_h + self._step_h)
        for name, (interval_h, hours, curves) in self._shapes.items():
            now = [self._now(values, interval_h, start_h) for values in curves]
            shape.Name(name)
            shape.Npts(len(now[0]))
            for setter, values in zip((shape.PMult, shape.QMult), now, strict=False):
                setter(values * (load_scale if name in self._scaled else 1))
            if not interval_h:
                shape.TimeArray(hours)
        for name, (interval_h, hours, (values,)) in self._temperatures.items():
            points = self._now(values, interval_h, start_h).tolist()
            when = "" if interval_h else f"hour={hours.tolist()}"
            circuit.run(f'edit "tshape.{name}" npts={len(points)} temp={points} {when}')

    def _now(self, values: Floats, interval_h: float, start_h: float) -> Floats:
        if not interval_h or not len(values):
            return values
        first, last = start_h / interval_h, (start_h + self._step_h) / interval_h
        points = np.arange(int(first), int(last) + 1)
        shares = np.minimum(points + 1, last) - np.maximum(points, first)
        return np.array([np.average(values[points % len(values)], weights=shares)])

    def _shapes_in_load_kw(self) -> set[str]:
        """feeder.load multiplies these, though LoadMult does not. Other users get a copy."""
        circuit, shape = self._circuit, self._circuit.dss.LoadShape
        scaled, others = set(), []
        for element in circuit.each("load", "generator", "pvsystem", "vsource", "isource"):
            if name := circuit.value(self._mode).lower():
                is_load = (
                    element.startswith("load.") and circuit.value("status").lower() == "variable"
                )
                shape.Name(name)
                if is_load and shape.UseActual():
                    scaled.add(name)
                else:
                    others.append((element, name))
        for index, (element, name) in enumerate(others):
            if name in scaled:
                circuit.run(f'new loadshape.verify_{index} like="{name}"')
                circuit.run(f'edit "{element}" {self._mode}=verify_{index}')
        return scaled


def _from_hour_0(
    interval_h: float, hours: Floats, curves: list[Floats]
) -> tuple[float, Floats, list[Floats]]:
    """A shape with hours of its own begins with its last value, if it has none for hour 0."""
    if interval_h or not len(hours) or hours[0] <= 0:
        return interval_h, hours, curves
    return interval_h, np.append(0, hours), [np.append(values[-1], values) for values in curves]
