"""The value of an OpenDSS shape in one step. Each repeats after its last point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from cosim.arrays import Floats

_SAME_H = 1e-5


@dataclass(frozen=True, eq=False)
class Series:
    """Point n holds in the interval that ends at n, as in an OpenDSS run with that step size."""

    values: Floats
    interval_h: float

    def over(self, start_h: float, end_h: float) -> float:
        """The mean."""
        period_h = self.interval_h * len(self.values)
        offset_h = start_h // period_h * period_h
        periods, rest_h = divmod(end_h - offset_h, period_h)
        area = periods * self._areas[-1] + self._area(rest_h) - self._area(start_h - offset_h)
        return float(area / (end_h - start_h))

    def _area(self, hour: float) -> float:
        index = min(int(hour / self.interval_h), len(self.values) - 1)
        return float(self._areas[index] + self.values[index] * (hour - index * self.interval_h))

    @cached_property
    def _areas(self) -> Floats:
        return np.append(0, np.cumsum(self.values) * self.interval_h)


@dataclass(frozen=True, eq=False)
class Points:
    """Values at hours of their own. The last one also stands at hour 0, unless another does."""

    values: Floats
    hours: Floats
    between: Literal["line", "held", "zero"] = "line"

    def over(self, start_h: float, end_h: float) -> float:
        """The value at the step's end, where an OpenDSS run reads it."""
        hours, values = self.hours, self.values
        hour = end_h if end_h <= hours[-1] + _SAME_H else (end_h + _SAME_H / 2) % hours[-1]
        after = int(np.searchsorted(hours, hour - _SAME_H))
        if hours[after] - hour < _SAME_H:
            return float(values[after])
        before_h = hours[after - 1] if after else 0.0
        if self.between == "line":
            return float(np.interp(hour, (before_h, hours[after]), values[[after - 1, after]]))
        on_point = hour - before_h < _SAME_H
        return float(values[after - 1]) if on_point or self.between == "held" else 0.0


Curve: TypeAlias = Series | Points
ZERO, ONE = Series(np.zeros(1), 1.0), Series(np.ones(1), 1.0)
