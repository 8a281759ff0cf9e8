"""The controller's own copy of the feeder, seen through a linear model or in AC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import RunError
from cosim.grid.feeder import Feeder
from cosim.grid.limits import PROMISE_PU, Limits
from cosim.grid.linear import LinearModel, OperatingPoint
from cosim.grid.models.built_in import Linearizer
from cosim.grid.network import Loading
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.engine import PowerFlowError
from cosim.grid.watch import Reading
from cosim.scenario.model_choice import ModelChoice
from cosim.scenario.resolved import Scenario

MAX_HALVINGS = 12
BLIND_RANGE_PU = (0.1, 10.0)  # no power flow that has a solution leaves it
VERIFIED_PU = 5e-5
"""A limit counts as held within this. With the allowance, it stays inside the promise."""


@dataclass(frozen=True, eq=False)
class StepGrid:
    """The network at one step: its limits, and its linear model with every device at zero."""

    step: int
    settings: Settings
    """The positions of regulators and capacitors before the devices act."""
    model: LinearModel
    limits: Limits
    given_way_pu: Floats | None = None
    """By how much `limits` were widened because no dispatch holds them."""

    def giving_way(self, by_pu: Floats) -> "StepGrid":
        return replace(self, limits=self.limits.widened(by_pu), given_way_pu=by_pu)


@dataclass(frozen=True, eq=False)
class PowerFlowCheck:
    """What one dispatch does to the network, and the best linear model there."""

    model: LinearModel
    reading: Reading
    limits: Limits
    """The step's, unless live regulators have moved: `no_worse` widens them at their positions."""
    solved: bool = True
    """False where the power flow failed, and the reading is extrapolated."""
    settings: Settings = ()

    @cached_property
    def by_limit_pu(self) -> Floats:
        """The excess over each limit."""
        return self.limits.excess_pu(self.reading)

    @cached_property
    def excess_pu(self) -> float:
        """Over the worst limit."""
        return float(self.by_limit_pu.max()) if self.solved else np.inf

    @property
    def holds(self) -> bool:
        return self.excess_pu <= VERIFIED_PU


class GridModel:
    def __init__(self, scenario: Scenario) -> None:
        self.feeder: Feeder = scenario.open_feeder()
        stated = scenario.settings.feeder
        self.is_ac = scenario.settings.controller.method != "linear"
        self.is_live = self.is_ac and stated.controls == "live" and bool(self.feeder.settings)
        """Whether regulators and capacitors react to each dispatch that is evaluated."""
        self.positions = self.feeder.settings
        """Of regulators and capacitors, as last measured."""
        self._no_worse = stated.limits == "no_worse"
        self._stated = scenario.stated_limits(self.feeder)
        self._range_kw: Callable[[int], tuple[float, float]] = scenario.import_range_kw
        if not scenario.settings.controller.network:
            self._stated = Limits.stated(self.feeder.watch, *BLIND_RANGE_PU, False, False)
            self._range_kw = lambda _: (-np.inf, np.inf)
        self._capacity = 2 * scenario.settings.controller.horizon_steps + 8 + 64 * self.is_live
        self._idle: dict[tuple[Settings, Loading], tuple[LinearModel, Limits]] = {}
        name, code = scenario.settings.controller.linear_model, scenario.parts.linear_model
        chosen = ModelChoice(code.name if code else name, code)
        self._choice = ModelChoice("fixed_point") if self.is_ac else chosen
        self._linearizer = Linearizer(self.feeder)

    def steps(self, first_step: int, loadings: Sequence[Loading]) -> list[StepGrid]:
        """The network under each loading, with its controls at `positions`."""
        self.feeder.hold(self.positions)
        idle = [self._idle_state(loading) for loading in loadings]
        if self.is_ac:  # one tangent serves the horizon; the promised steps are refined afterwards
            tangent = self.feeder.jacobian_model(idle[0][0].point)
            idle = [(tangent.through(model.point), limits) for model, limits in idle]
        return [
            StepGrid(step, self.positions, model, self._at_step(limits, step))
            for step, (model, limits) in enumerate(idle, first_step)
        ]

    def evaluate(self, grid: StepGrid, kva: Complexes) -> PowerFlowCheck:
        if not self.is_ac:
            return PowerFlowCheck(grid.model, grid.model.predict(kva[None])[0], grid.limits)
        for halvings in range(MAX_HALVINGS):
            try:
                point, limits = self._solve(grid, kva / 2**halvings)
            except PowerFlowError:
                continue
            if not halvings:
                point = self._least_safe(point, limits)
            model = self.feeder.jacobian_model(point)
            reading = model.predict(kva[None])[0] if halvings else point.reading
            return PowerFlowCheck(model, reading, limits, not halvings, self.feeder.settings)
        return PowerFlowCheck(
            grid.model, grid.model.predict(kva[None])[0], grid.limits, solved=False
        )

    def _solve(self, grid: StepGrid, kva: Complexes) -> tuple[OperatingPoint, Limits]:
        idle, limits = grid.model.point, grid.limits
        self.feeder.hold(grid.settings)
        if self.is_live:
            try:
                self.feeder.settle(idle.loading, kva)
            except RunError as error:  # controls that hunt make this dispatch one to avoid
                raise PowerFlowError(str(error)) from error
        if self.feeder.settings != grid.settings:
            model, limits = self._idle_state(idle.loading)
            idle, limits = model.point, self._at_step(limits, grid.step)
            if grid.given_way_pu is not None:
                limits = limits.widened(grid.given_way_pu)
        return self.feeder.solve(idle.loading, kva, idle.volts), limits

    def _at_step(self, limits: Limits, step: int) -> Limits:
        return replace(limits, import_range_kw=self._range_kw(step))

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

    def _idle_state(self, loading: Loading) -> tuple[LinearModel, Limits]:
        """A model need not be exact there, and `no_worse` goes by what the model reads."""
        key = (self.feeder.settings, loading)
        state = self._idle.pop(key, None)
        if state is None:
            model = self._choice.at(self._linearizer, self.feeder.solve(loading), self._stated)
            idle = model.point.reading
            limits = self._stated.admitting(idle) if self._no_worse else self._stated
            state = model, limits.with_allowance(idle)
        self._idle[key] = state
        if len(self._idle) > self._capacity:
            del self._idle[next(iter(self._idle))]
        return state
