"""Envelopes, schedules and P-Q regions as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.flexibility.envelope import Envelope
from cosim.flexibility.pq_region import PqRegion
from cosim.flexibility.schedules import Menu
from cosim.flexibility.worth import reliefs_by_step
from cosim.grid.limits import describe_limit
from cosim.optimize.period import PeriodModel, Reach
from cosim.optimize.problem import LOWER, UPPER
from cosim.plant.meters import extremes
from cosim.scenario.resolved import Scenario
from cosim.store.worth import worth_table

_BINDING = ["step", "time", "trajectory", "limit", "place", "bound", "unit", "widened"]
_REGIONS = ["step", "vertex", "p_kw", "q_kvar", "limit", "place", "status"]


class FlexTables:
    def __init__(self, scenario: Scenario, period: PeriodModel) -> None:
        self._scenario, self._period = scenario, period
        self._steps = np.arange(scenario.timeline.steps)
        self._times = pd.DatetimeIndex([scenario.timeline.time_of(s) for s in self._steps.tolist()])

    def bounds(self, envelope: Envelope) -> pd.DataFrame:
        return self._by_step().assign(
            lower_kw=envelope.import_kw[0],
            upper_kw=envelope.import_kw[1],
            status=[status.join(flags) for flags in envelope.flags],
        )

    def envelope(self, envelope: Envelope, no_network_kw: Floats) -> pd.DataFrame:
        points = [grid.model.point for grid in self._period.grids]
        weather = self._scenario.outlook(0, len(points))
        return self.bounds(envelope).assign(
            no_network_lower_kw=no_network_kw[0],
            no_network_upper_kw=no_network_kw[1],
            idle_kw=[point.reading.import_kw for point in points],
            load_scale=[point.loading.scale for point in points],
            pv_available_kw=self._scenario.fleet.pv_available_kw(weather, as_built=False),
        )

    def kinds(self, envelope: Envelope) -> pd.DataFrame:
        tables = []
        for kind, ports in self._scenario.fleet.port_slices.items():
            lower, upper = envelope.kva[..., ports].sum(axis=-1)
            powers = {"lower_p_kw": lower.real, "upper_p_kw": upper.real}
            powers |= {"lower_q_kvar": lower.imag, "upper_q_kvar": upper.imag}
            tables.append(self._by_step().assign(kind=kind, **powers))
        return pd.concat(tables, ignore_index=True)

    def setpoints(self, envelopes: Sequence[Envelope]) -> pd.DataFrame:
        """Of the total's envelope first, then of each phase's."""
        index: list[Any] = [[phase_label(e) for e in envelopes], [LOWER, UPPER], self._steps]
        rows: Any = pd.MultiIndex.from_product(index, names=["phase", "trajectory", "step"])
        return self.at_ports(rows.to_frame(index=False), np.array([e.kva for e in envelopes]))

    def at_ports(self, rows: pd.DataFrame, kva: Complexes) -> pd.DataFrame:
        """Each of `rows` once for every port, with its injection."""
        devices = self._scenario.fleet.devices
        ports = pd.DataFrame(
            [(device.name, device.kind, str(port)) for device in devices for port in device.ports],
            columns=["device", "kind", "port"],
        )
        return rows.merge(ports, how="cross").assign(p_kw=kva.real.ravel(), q_kvar=kva.imag.ravel())

    def schedules(self, menu: Menu) -> pd.DataFrame:
        schedule, step = np.indices(menu.import_kw.shape).reshape(2, -1)
        return pd.DataFrame(
            {"schedule": schedule, "step": step, "import_kw": menu.import_kw.ravel()}
        )

    def schedule_steps(self, menu: Menu) -> pd.DataFrame:
        return self._by_step().assign(
            lowest_kw=menu.import_kw.min(axis=0),
            highest_kw=menu.import_kw.max(axis=0),
            mix_error_kw=menu.mix_error_kw,
            status=[status.join(flags) for flags in menu.flags],
        )

    def regions(self, regions: Sequence[PqRegion]) -> pd.DataFrame:
        watch, rows = self._period.feeder.watch, []
        for step, region in enumerate(regions):
            for vertex, (kva, number) in enumerate(
                zip(region.import_kva, region.limits, strict=True)
            ):
                limit = ("devices", "") if number is None else describe_limit(watch, number)
                rows.append((step, vertex, kva.real, kva.imag, *limit, status.join(region.flags)))
        return pd.DataFrame(rows, columns=_REGIONS)

    def extremes(self, reach: Reach) -> pd.DataFrame:
        """The worst place for each quantity at each step, whether or not its limit is enforced."""
        watch, stated, rows = self._period.feeder.watch, self._scenario.settings.feeder, []
        for step, readings in reach.readings.items():
            idle = self._period.grids[step].model.point.reading
            low, high = (extremes(watch, stated, idle, one) for one in readings)
            for row, quantity in enumerate(high["quantity"]):
                own = low if quantity == "v_min" else high
                rows.append({"step": step} | {key: column[row] for key, column in own.items()})
        return pd.DataFrame(rows)

    def binding(self, envelope: Envelope) -> pd.DataFrame:
        feeder, rows = self._period.feeder, []
        stated = self._scenario.stated_limits(feeder)
        for trajectory, step, number in sorted(envelope.binding, key=lambda row: row[1]):
            bound = self._period.grids[step].limits.bounds[number]
            limit, place = name = describe_limit(feeder.watch, number)
            unit, widened = name.unit, name.unit != "kW" and bound != stated.bounds[number]
            where = (step, self._times[step], (LOWER, UPPER)[trajectory], limit, place)
            rows.append((*where, bound, unit, widened))
        return pd.DataFrame(rows, columns=_BINDING)

    def worth(self, envelope: Envelope, port_kva: Floats) -> pd.DataFrame:
        by_step = enumerate(reliefs_by_step(self._scenario, self._period, envelope, port_kva))
        rows = [
            {"step": step} | dict(zip(columns, cells, strict=True))
            for step, columns in by_step
            for cells in zip(*columns.values(), strict=True)
        ]
        return worth_table(pd.DataFrame(rows))

    def controls(self) -> pd.DataFrame:
        positions = enumerate([grid.settings for grid in self._period.grids])
        rows = [(step, *pair) for step, settings in positions for pair in settings]
        return pd.DataFrame(rows, columns=["step", "element", "setting"])

    def _by_step(self) -> pd.DataFrame:
        return pd.DataFrame({"step": self._steps, "time": self._times})


def phase_label(envelope: Envelope) -> str:
    return "total" if envelope.phase is None else "abc"[envelope.phase - 1]
