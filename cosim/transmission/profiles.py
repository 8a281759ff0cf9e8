"""The operator's series as arrays, with a row for each step asked for."""

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.grid_series import UNIT_SERIES
from cosim.transmission.equipment import Buses, Generators


class GridProfiles:
    """Beyond its end, a series goes on at its last value."""

    def __init__(self, scenario: Scenario, buses: Buses, units: Generators) -> None:
        given, self._buses, self._units = scenario.parts.series, buses, units

        series = {key: one.values for key, one in scenario.series.items()}
        demand = series.get("operator.demand" if scenario.parts.case else "operator.demand_mw")
        self.multiplier = np.ones(scenario.reach) if demand is None else demand
        """Of each bus's own load."""
        self._reserve_mw = [
            series.get(f"operator.reserve_{way}_mw", 0 * self.multiplier) for way in ("up", "down")
        ]
        self._demands = given.demands
        self._of_units = {
            key: {units.names.index(name): one.values for name, one in given.of_units(key).items()}
            for key in UNIT_SERIES
        }
        every = [self.multiplier, *self._reserve_mw, *(one.series.values for one in given.demands)]
        every += [series for by_unit in self._of_units.values() for series in by_unit.values()]
        self.reach = min(map(len, every))
        """The number of steps for which all have a value."""

    def demand_mw(self, steps: Indices) -> Floats:
        demand_mw = np.outer(self.multiplier.take(steps, mode="clip"), self._buses.demand)
        for _, _, series, shares in self._demands:
            total_mw = series.values.take(steps, mode="clip")
            demand_mw[:, list(shares)] = np.outer(total_mw, list(shares.values()))
        return demand_mw

    def max_mw(self, steps: Indices, is_known: Flags) -> Floats:
        """The truth in the steps that are known, and the forecast in the others."""
        true_mw = self._over("available_mw", steps, self._units.max_mw)
        known_mw = np.where(is_known[:, None], true_mw, self._over("forecast_mw", steps, true_mw))
        return np.where(self._units.is_curtailable, np.maximum(known_mw, 0), known_mw)

    def committed(self, steps: Indices) -> Flags:
        return self._over("on", steps, np.ones(len(self._units.names))) > 0.5

    def reserve_mw(self, steps: Indices) -> Floats:
        return np.column_stack([mw.take(steps, mode="clip") for mw in self._reserve_mw])

    def _over(self, key: str, steps: Indices, default: Floats) -> Floats:
        """`default`, with the column of each unit that has this series replaced."""
        table = np.broadcast_to(default, (len(steps), len(self._units.names))).copy()
        for unit, series in self._of_units[key].items():
            table[:, unit] = series.take(steps, mode="clip")
        return table
