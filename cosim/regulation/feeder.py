"""The real feeder through the ticks of a step. Its regulators and capacitors are held."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.grid.linear import OperatingPoint
from cosim.grid.network import Loading
from cosim.grid.watch import Reading
from cosim.messages import Report
from cosim.plant.feeder import FeederPlant
from cosim.plant.meters import excess_figures, extremes, loading_figures
from cosim.regulation.conditions import tick_loadings

MAX_HELD_VOLTAGES = 200_000  # readings are judged together, this many at a time
SAME_KVA = 1e-7


class TickedFeeder(FeederPlant):
    """After `measure` and `begin`, call `flow` for each tick and `report`; or only `passed`."""

    def begin(self) -> None:
        self._loadings = tick_loadings(self._scenario, self._step, self._loading)
        self._point: OperatingPoint | None = None
        self._idle: OperatingPoint | None = None
        self._held: list[tuple[OperatingPoint, OperatingPoint]] = []
        self._judged: list[Report] = []
        self._ticks: list[tuple[float, ...]] = []
        self._ends: list[OperatingPoint] = []
        """With the least and the most import."""

    def flow(self, kva: Complexes) -> float:
        """The import of the next tick."""
        point = self._solved(kva)
        self._held.append((point, self._idle_under(point.loading)))
        if len(self._held) * len(point.volts) >= MAX_HELD_VOLTAGES:
            self._judge()
        return point.reading.import_kw

    def passed(self, kva_by_tick: Iterable[Complexes]) -> tuple[Complexes, bool]:
        """Only each tick's import in kW + j kvar, and whether any broke a limit."""
        import_kva, broken, last = [], False, None
        limits = self._in_step(self._limits)
        for kva in kva_by_tick:
            point = self._solved(kva)
            import_kva.append(complex(point.reading.import_kw, point.reading.import_kvar))
            if (
                not broken
                and point is not last
                and limits.excess_pu(point.reading).max() > PROMISE_PU
            ):
                broken = (
                    self._excess_pu(point.reading, self._idle_under(point.loading).reading).max()
                    > PROMISE_PU
                )
            last = point
        return np.array(import_kva), bool(broken)

    def report(self) -> Report:
        """Powers are the step's means, and all that is judged by a limit is the worst tick's."""
        self._judge()
        ticks = dict(zip(_BY_TICK, np.transpose(self._ticks), strict=True))
        figures = {name: float(ticks[name].mean()) for name in _MEANS}
        if self._loading.source_pu is None:
            del figures["source_pu"]
        for name in self._judged[0].figures:
            worst = min if name == "v_min_pu" else max
            figures[name] = worst(part.figures[name] for part in self._judged)
        outside: float = 0
        for end in self._ends:
            self._feeder.solve(end.loading, end.kva, end.volts)
            counts = self._counts(figures["widened_limits"])
            outside = max(outside, counts["regulators_outside_band"])
        tables: dict[str, dict[str, list[Any]]] = {
            name: self._joined(name) for name in ("nodes", "lines", "transformers")
        }
        tables["extremes"] = _worst_rows([part.tables["extremes"] for part in self._judged])
        tables["controls"] = self._controls()
        tables["ticks"] = {name: values.tolist() for name, values in ticks.items()}
        figures |= counts | {"regulators_outside_band": outside}
        return Report(figures, tables=tables, memory=self.memory)

    def _solved(self, kva: Complexes) -> OperatingPoint:
        loading, last = next(self._loadings), self._point
        if last and last.loading is loading and np.abs(kva - last.kva).max(initial=0) <= SAME_KVA:
            return last
        self._kva = kva
        self._point = self._feeder.solve(loading, kva, (last or self._idle_under(loading)).volts)
        return self._point

    def _idle_under(self, loading: Loading) -> OperatingPoint:
        if not self._idle or self._idle.loading is not loading:
            start_volts = self._idle.volts if self._idle else None
            self._idle = self._feeder.solve(loading, start_volts=start_volts)
        return self._idle

    def _excess_pu(self, readings: Reading, idle: Reading) -> Floats:
        """Over the enforced limits, which `no_worse` widens by each tick's own idle power flow."""
        limits = self._in_step(self._limits)
        excess_pu = limits.excess_pu(readings)
        if self._stated.limits == "no_worse":
            widened_pu = np.maximum(self._limits.excess_pu(idle), 0)
            currents = slice(limits.phasors.start, limits.phasors.stop - limits.unbalances)
            excess_pu -= widened_pu
            excess_pu[..., currents] /= 1 + widened_pu[..., currents] / CURRENT_WEIGHT
        return excess_pu

    def _judge(self) -> None:
        if not self._held:
            return
        (points, idles), watch = zip(*self._held, strict=True), self._feeder.watch
        now, idle = _stacked(points), _stacked(idles)
        by_import = sorted([*self._ends, *points], key=lambda point: point.reading.import_kw)
        self._held, self._ends = [], [by_import[0], by_import[-1]]
        columns = (
            now.import_kw,
            now.import_kvar,
            idle.import_kw,
            map(self._feeder.losses_kw, points),
            now.voltage_pu.min(axis=1),
            now.voltage_pu.max(axis=1),
            (point.loading.scale for point in points),
            (point.loading.source_pu or np.nan for point in points),
        )
        self._ticks += zip(*columns, strict=True)  # type: ignore[call-overload]
        excess_pu = self._excess_pu(now, idle).max(axis=0)
        figures = loading_figures(watch, now) | excess_figures(watch, self._limits, excess_pu)
        figures = {name: float(value) for name, value in figures.items()}
        figures["widened_limits"] = int((self._limits.excess_pu(idle) > 0).any(axis=0).sum())
        amps, share = np.abs(now.phasors), len(points) / self._scenario.timeline.ticks
        tables: dict[str, dict[str, Any]] = {
            "nodes": {
                "voltage_pu": share * now.voltage_pu.mean(axis=0),
                "lowest_pu": now.voltage_pu.min(axis=0),
                "highest_pu": now.voltage_pu.max(axis=0),
            },
            "extremes": extremes(watch, self._stated, idle, now),
        }
        for name, part in (
            ("lines", amps[:, watch.lines]),
            ("transformers", amps[:, watch.windings]),
        ):
            tables[name] = {"current_a": share * part.mean(axis=0), "peak_a": part.max(axis=0)}
        self._judged.append(Report(figures, tables=tables))

    def _joined(self, table: str) -> dict[str, list[Any]]:
        parts = [part.tables[table] for part in self._judged]
        return {
            column: _JOINS.get(column, np.sum)([part[column] for part in parts], axis=0).tolist()
            for column in parts[0]
        }


_BY_TICK = (
    "actual_kw", "actual_kvar", "idle_kw", "losses_kw", "v_min_pu", "v_max_pu", "load_scale",
    "source_pu",
)  # fmt: skip
_MEANS = [name for name in _BY_TICK if not name.startswith("v_")]
_JOINS: dict[str, Any] = {"lowest_pu": np.min, "highest_pu": np.max, "peak_a": np.max}


def _stacked(points: Iterable[OperatingPoint]) -> Reading:
    """With a row for each tick."""
    parts: Any = zip(*(vars(point.reading).values() for point in points), strict=True)
    stacks: list[Any] = [np.array(part) for part in parts]
    return Reading(*stacks)


def _worst_rows(parts: list[dict[str, list[Any]]]) -> dict[str, list[Any]]:
    """Of several tables of `extremes`."""
    table = {column: list(values) for column, values in parts[0].items()}
    for row, quantity in enumerate(table["quantity"]):
        sign = -1 if quantity == "v_min" else 1
        worst = parts[int(np.argmax([sign * part["value"][row] for part in parts]))]
        for column, values in table.items():
            values[row] = worst[column][row]
        table["worsened"][row] = max(part["worsened"][row] for part in parts)
    return table
