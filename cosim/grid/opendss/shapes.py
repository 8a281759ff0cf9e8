"""The model's own load shapes, as functions of time."""

import json
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.model import FeederModel


@dataclass(frozen=True, eq=False)
class Curve:
    """Repeats after its last point.

    At a fixed interval, point n holds in the interval that ends at n, as in an OpenDSS run with
    that step size. Points with hours of their own are joined by straight lines.
    """

    values: Floats
    interval_h: float
    hours: Floats
    """Empty at a fixed interval."""

    def mean(self, start_h: float, end_h: float) -> float:
        period_h = self.interval_h * len(self.values) or self.hours[-1]
        offset_h = start_h // period_h * period_h
        periods, rest_h = divmod(end_h - offset_h, period_h)
        area = periods * self._areas[-1] + self._area(rest_h) - self._area(start_h - offset_h)
        return float(area / (end_h - start_h))

    def _area(self, hour: float) -> float:
        if self.interval_h:
            index = min(int(hour / self.interval_h), len(self.values) - 1)
            return float(self._areas[index] + self.values[index] * (hour - index * self.interval_h))
        hours, values = self._corners
        index = int(np.searchsorted(hours, hour, "right")) - 1
        height = (values[index] + np.interp(hour, hours, values)) / 2
        return float(self._areas[index] + height * (hour - hours[index]))

    @cached_property
    def _corners(self) -> tuple[Floats, Floats]:
        return np.append(0, self.hours), np.append(self.values[-1], self.values)

    @cached_property
    def _areas(self) -> Floats:
        if self.interval_h:
            return np.append(0, np.cumsum(self.values) * self.interval_h)
        hours, values = self._corners
        return np.append(0, np.cumsum(np.diff(hours) * (values[1:] + values[:-1]) / 2))


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    p: Curve
    q: Curve | None
    actual: bool
    """The values are kW and kvar, and not multipliers."""


def read_shapes(model: FeederModel, mode: str) -> list[Shape | None]:
    """The daily or yearly shape of each of `Network.loads`. A fixed load follows none."""
    dss = open_circuit(model)
    read = cache(partial(_read_shape, dss))
    shapes = []
    for load in dss.Loads:
        name = (load.Yearly() if mode == "yearly" else "") or load.Daily()
        follows = name and dss.Properties.Value("status").lower() != "fixed"
        states_pf = follows and "pf" in map(str.lower, json.loads(dss.Element.ToJSON()))
        shapes.append(read(name, states_pf) if follows else None)
    return shapes


def _read_shape(dss: Any, name: str, states_pf: bool) -> Shape:
    shape = dss.LoadShape
    shape.Name(name)
    count, interval_h = shape.Npts(), shape.HrInterval()
    p, q = np.array(shape.PMult(), float), np.array(shape.QMult(), float)
    hours = np.zeros(0) if interval_h else np.array(shape.TimeArray(), float)
    if not count or len(p) != count or not np.isfinite([*p, *q]).all():
        raise InputError(f"LoadShape.{name} has no values, or some that are no number. Mend it.")
    if not interval_h and (len(hours) != count or hours[-1] <= 0 or (np.diff(hours) < 0).any()):
        raise InputError(f"LoadShape.{name} needs an interval, or hours that rise. Mend it.")
    has_q = len(q) == count and (count > 1 or q.any())  # the engine gives [0] for none
    if shape.UseActual() and not has_q and not states_pf:  # OpenDSS then draws no kvar
        has_q, q = True, np.zeros(count)
    reactive = Curve(q, interval_h, hours) if has_q else None
    return Shape(name, Curve(p, interval_h, hours), reactive, bool(shape.UseActual()))
