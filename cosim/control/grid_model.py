"""The controller's own copy of the feeder, seen through the paper's linear model or in AC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.feeder import Feeder
from cosim.grid.limits import PROMISE_PU, Limits
from cosim.grid.linear import LinearModel, OperatingPoint
from cosim.grid.network import Loading
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.engine import PowerFlowError
from cosim.grid.watch import Reading
from cosim.scenario.resolved import Scenario

MAX_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class StepGrid:
    """The network at one step: its limits, and its linear model with every device at zero."""

    step: int
    model: LinearModel
    limits: Limits


class Look(NamedTuple):
    """What one dispatch does to the network, and the best linear model there."""

    model: LinearModel
    reading: Reading
    solved: bool = True
    """False where the power flow failed, and the reading is extrapolated."""


class GridModel:
    def __init__(self, scenario: Scenario) -> None:
        self.feeder: Feeder = scenario.open_feeder()
        self.is_ac = scenario.settings.controller.method == "ac"
        self._no_worse = scenario.settings.feeder.limits == "no_worse"
        self._stated = scenario.stated_limits(self.feeder)
        self._range_kw = scenario.import_range_kw
        self._capacity = 2 * scenario.settings.controller.horizon_steps + 8
        self._idle: dict[tuple[Settings, Loading], tuple[OperatingPoint, Limits]] = {}

    def steps(self, first_step: int, loadings: Sequence[Loading]) -> list[StepGrid]:
        """The network under each loading, at the present positions of its controls."""
        points, idle_limits = zip(*map(self._idle_state, loadings), strict=True)
        # In AC, one tangent serves the whole horizon; the promised steps are refined afterwards.
        model_at = self.feeder.fixed_point_model
        if self.is_ac:
            model_at = self.feeder.jacobian_model(points[0]).through
        return [
            StepGrid(step, model_at(point), replace(limits, import_range_kw=self._range_kw(step)))
            for step, (point, limits) in enumerate(
                zip(points, idle_limits, strict=True), first_step
            )
        ]

    def look(self, grid: StepGrid, kva: Complexes) -> Look:
        if not self.is_ac:
            return Look(grid.model, grid.model.predict(kva[None])[0])
        idle = grid.model.point
        for halvings in range(MAX_HALVINGS):
            try:
                point = self.feeder.solve(idle.loading, kva / 2**halvings, idle.volts)
            except PowerFlowError:
                continue
            if not halvings:
                point = self._least_safe(point, grid.limits)
                return Look(self.feeder.jacobian_model(point), point.reading)
            model = self.feeder.jacobian_model(point)
            return Look(model, model.predict(kva[None])[0], solved=False)
        return Look(grid.model, grid.model.predict(kva[None])[0], solved=False)

    def _least_safe(self, point: OperatingPoint, limits: Limits) -> OperatingPoint:
        """Another solution of the same dispatch, if one breaks a limit or sits on it.

        Its voltages are overstated, so that the correction goes on until that solution is gone.
        """
        worst, worst_pu = point, max(limits.excess_pu(point.reading).max(), PROMISE_PU / 2)
        for other in self.feeder.other_solutions(point):
            apart_pu = other.reading.voltage_pu - point.reading.voltage_pu
            beyond_pu = other.reading.voltage_pu + PROMISE_PU * apart_pu / np.abs(apart_pu).max()
            reading = replace(other.reading, voltage_pu=beyond_pu)
            if (excess_pu := limits.excess_pu(reading).max()) > worst_pu:
                worst, worst_pu = replace(other, reading=reading), excess_pu
        return worst

    def _idle_state(self, loading: Loading) -> tuple[OperatingPoint, Limits]:
        key = (self.feeder.settings, loading)
        state = self._idle.pop(key, None)
        if state is None:
            point = self.feeder.solve(loading)
            limits = self._stated.admitting(point.reading) if self._no_worse else self._stated
            state = point, limits.with_allowance(point.reading)
        self._idle[key] = state
        if len(self._idle) > self._capacity:
            del self._idle[next(iter(self._idle))]
        return state
