"""`controller.extend`: the user's own constraints and costs in a plan."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import cvxpy as cp
import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, RunError, did_you_mean
from cosim.messages import Prices
from cosim.optimize.fleet_model import FleetModel
from cosim.problems.user_terms import Quantity, UserModel, UserTerms
from cosim.scenario.resolved import Scenario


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

    def __init__(self, fleet: FleetModel, variable: Callable[[Quantity], cp.Variable]) -> None:
        self.import_kw = variable(Quantity("import"))
        names, exact = list(fleet.ports_by_device), fleet.exact_states

        def make(part: str, name: str) -> cp.Expression:
            one = variable(Quantity(part, name))
            # With losses the energy is concave in the power, so cvxpy refuses an upper limit on it.
            return one if part != "state" or exact[name] else cp.minimum(one, one)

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
        self, scenario: Scenario, prices: Prices, trajectories: Sequence[PlannedTrajectory]
    ) -> None:
        self.lower, self.base, self.upper = (list(trajectories) * 3)[:3]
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


def user_terms(
    scenario: Scenario, fleet: FleetModel, prices: Prices, count: int
) -> list[UserTerms]:
    """What the scenario's function adds to a plan of one trajectory, or of three."""
    if (code := scenario.parts.extension) is None:
        return []
    steps = len(prices.energy)
    label = f"{scenario.path.name}: controller.extend: {code.name}, at step {prices.step},"
    variables: defaultdict[Quantity, list[cp.Variable]]
    variables = defaultdict(lambda: [cp.Variable(steps) for _ in range(count)])

    def trajectory(place: int) -> PlannedTrajectory:
        return PlannedTrajectory(fleet, lambda quantity: variables[quantity][place])

    plan = ExtendedPlan(scenario, prices, [trajectory(place) for place in range(count)])
    try:
        code.get()(plan)
    except Exception as error:
        raise (RunError if prices.step else InputError)(f"{label} {code.failure(error)}") from error
    stated = cp.Problem(cp.Minimize(plan._cost), plan._constraints)
    if not (mentioned := {variable.id for variable in stated.variables()}):
        return []
    used = {k: each for k, each in variables.items() if any(v.id in mentioned for v in each)}
    model = UserModel(used, fleet.ports_by_device, plan._constraints, plan._cost)
    try:
        model.compiled(may_give_way=False)
    except InputError as error:
        raise InputError(f"{label} cannot be solved: {error}") from None
    return [UserTerms(model, np.eye(count)[:, None].repeat(steps, axis=1))]
