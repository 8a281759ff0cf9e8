"""`controller.extend`: the user's own constraints and costs in a plan."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy.constraints import Equality, Inequality

from cosim.arrays import Flags, Floats, Indices
from cosim.control.fleet_model import FleetColumns, FleetModel
from cosim.control.task import BASE, LOWER, UPPER
from cosim.errors import InputError, RunError, did_you_mean
from cosim.messages import Prices
from cosim.scenario.resolved import Scenario
from cosim.scenario.user_code import UserCode
from cosim.solver.conic import Compiled, Program, Rows, Statement

RELAXED_BEYOND = 1e-3


class ByDevice(Mapping[str, cp.Expression]):
    """An expression for each device's name, with one value a step. Each is made when first used."""

    def __init__(
        self, names: Sequence[str], make: Callable[[str], cp.Expression], what: str
    ) -> None:
        self._names, self._make, self._what = names, make, what
        self._made: dict[str, cp.Expression] = {}

    def __getitem__(self, name: str) -> cp.Expression:
        if name not in self._made:
            if name not in self._names:
                hint = did_you_mean(str(name), self._names)
                raise KeyError(f'no device "{name}" has {self._what}.{hint}')
            self._made[name] = self._make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class PlannedTrajectory:
    """One trajectory of a plan, as cvxpy expressions with one value a step.

    Attributes:
        import_kw: The import at the substation.
        p_kw: By device name, its injection in total over its phases.
        q_kvar: The same for reactive power.
        state: By device name, its state at each step's end: kWh stored, or degrees indoors.
    """

    def __init__(self, fleet: FleetModel, steps: int) -> None:
        self.import_kw = cp.Variable(steps)
        self._used: dict[tuple[str, str], cp.Variable] = {}
        names, exact = list(fleet.ports_by_device), fleet.exact_states

        def make(part: str, name: str) -> cp.Expression:
            variable = self._used[part, name] = cp.Variable(steps)
            # With losses the energy is concave in the power, so cvxpy refuses an upper limit on it.
            return variable if part != "state" or exact[name] else cp.minimum(variable, variable)

        self.p_kw = ByDevice(names, lambda name: make("p", name), "a power")
        self.q_kvar = ByDevice(names, lambda name: make("q", name), "a power")
        self.state = ByDevice(list(exact), lambda name: make("state", name), "a state")


class ExtendedPlan:
    """What the function of `controller.extend` is given, once for each plan.

    Attributes:
        lower: The trajectory of least import.
        base: The trajectory that the feeder would choose.
        upper: The trajectory of most import.
        step: The plan's first step.
        step_h: The length of a step, in hours.
        time: When each step of the horizon begins.
        series: By name, the prices and each of `controller.series`, with one value a step.
    """

    def __init__(
        self, scenario: Scenario, prices: Prices, trajectories: Mapping[str, PlannedTrajectory]
    ) -> None:
        self.base = trajectories[BASE]
        self.lower, self.upper = (trajectories.get(label, self.base) for label in (LOWER, UPPER))
        self.step, self.step_h = prices.step, scenario.timeline.step_h
        table = series_ahead(scenario, prices)
        self.time = table.index
        self.series: dict[str, Floats] = {str(k): v.to_numpy() for k, v in table.items()}
        self._constraints: list[cp.Constraint] = []
        self._cost: cp.Expression | float = 0.0

    def require(self, *constraints: cp.Constraint | Sequence[cp.Constraint]) -> None:
        """Add cvxpy constraints, each of which must be convex."""
        for one in constraints:
            if isinstance(one, list | tuple):
                self.require(*one)
            elif not isinstance(one, cp.Constraint):
                raise TypeError(f"require takes cvxpy constraints, not {one!r:.40}")
            elif not one.is_dcp():
                raise ValueError("this constraint is not convex by cvxpy's rules")
            else:
                self._constraints.append(one)

    def add_cost(self, cost: cp.Expression | float) -> None:
        """Add a convex cvxpy expression to the plan's cost, in money over the horizon."""
        expression = cp.Expression.cast_to_const(cost)
        if not expression.is_scalar():
            raise ValueError("a cost must be one number, so put it in cvxpy.sum")
        if not expression.is_convex():
            raise ValueError("this cost is not convex by cvxpy's rules")
        self._cost = self._cost + expression


def series_ahead(scenario: Scenario, prices: Prices) -> pd.DataFrame:
    """The broadcast prices and the user's own series, with a row for each step from now on."""
    steps, timeline = len(prices.energy), scenario.timeline
    columns = {
        "energy_price": prices.energy,
        "reg_up_price": prices.reg_up,
        "reg_down_price": prices.reg_down,
    } | {
        name: scenario.values(f"controller.series.{name}", prices.step, steps)
        for name in scenario.settings.controller.series
    }
    times = pd.date_range(timeline.time_of(prices.step), periods=steps, freq=timeline.step)
    return pd.DataFrame(columns, times.rename("time"))


class Extension:
    """What the user's function has added to one plan. Its variables are tied to the plan's."""

    def __init__(
        self,
        scenario: Scenario,
        code: UserCode,
        fleet: FleetModel,
        prices: Prices,
        labels: Sequence[str],
    ) -> None:
        self._fleet, self._steps = fleet, len(prices.energy)
        self._label = (
            f"{scenario.path.name}: controller.extend: {code.name}, at step {prices.step},"
        )
        self._trajectories = {label: PlannedTrajectory(fleet, self._steps) for label in labels}
        self._plan = ExtendedPlan(scenario, prices, self._trajectories)
        try:
            code.get()(self._plan)
        except Exception as error:
            fault = RunError if prices.step else InputError
            raise fault(f"{self._label} {code.failure(error)}") from error
        self._variables: dict[Any, cp.Variable] = {}
        for place, one in enumerate(self._trajectories.values()):
            self._variables |= {(place, *key): v for key, v in one._used.items()}
            self._variables[place, "import", ""] = one.import_kw
        self.uses_states = any(part == "state" for _, part, _ in self._variables)
        self._hard = self._compile(self._plan._constraints, {})
        self.steepest_price = float(np.abs(self._hard.evaluate({}, {})[1]).max(initial=0))

    def add_to(
        self, program: Program, imports: Indices, fleet: FleetColumns, price: float | None
    ) -> list[Indices]:
        """With a price its constraints may give way. Returns the columns of by how much they do."""
        compiled = self._hard if price is None else self._yielding
        columns = program.include(compiled, {}, dict.fromkeys(compiled.priced, price or 0.0))
        for place, part, name in self._variables:
            if part == "import":
                parts = imports[place][:, None]
            elif part == "state":
                parts = fleet.states[name][place][:, None]
            else:
                parts = getattr(fleet, part)[place][:, self._fleet.ports_by_device[name]]
            tied = np.column_stack([columns[f"{place} {part} {name}"], parts])
            row, term = np.indices(tied.shape).reshape(2, -1)
            value, bound = np.where(term, -1.0, 1.0), np.zeros(len(tied))
            program.equalities.append(Rows(row, tied.ravel(), value, bound))
        return [columns[name] for name in compiled.priced]

    def relaxed(self, slacks: Sequence[Floats]) -> Flags:
        """For each step, whether a constraint gave way at it, or one that is of no single step."""
        relaxed = np.zeros(self._steps, bool)
        for slack in slacks:
            beyond = slack > RELAXED_BEYOND
            relaxed |= beyond if beyond.shape == relaxed.shape else beyond.any()
        return relaxed

    @cached_property
    def _yielding(self) -> Compiled:
        constraints, slacks = [], {}
        for number, one in enumerate(self._plan._constraints):
            if isinstance(one, Equality | Inequality):
                slack = slacks[f"slack {number}"] = cp.Variable(one.expr.shape or (1,))
                excess = cp.abs(one.expr) if isinstance(one, Equality) else one.expr
                constraints += [excess <= slack, slack >= 0]
            else:
                constraints.append(one)
        return self._compile(constraints, slacks)

    def _compile(self, constraints: list[Any], slacks: dict[str, cp.Variable]) -> Compiled:
        outputs = {" ".join(map(str, key)): v for key, v in self._variables.items()} | slacks
        try:
            return Compiled(Statement(self._plan._cost, constraints, outputs, priced=slacks))
        except InputError as error:
            raise InputError(f"{self._label} cannot be solved: {error}") from None
