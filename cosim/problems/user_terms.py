"""The constraints and costs of `controller.extend`, as one term that any problem can carry.

The user's variables stand for the trajectories of a plan. A problem with other trajectories ties
each of its own to a mix of those. So a constraint on all of a plan's trajectories holds for every
mix, and one on a single trajectory holds where that one is dispatched.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from cosim.arrays import Flags, Floats, Indices, sums_by
from cosim.optimize.terms import FleetColumns, LinkingTerm, LinkResult
from cosim.solver.conic import Compiled, Program, Rows, Statement

RELAXED_BEYOND = 1e-3
AS_PLANNED_KW = 5e-3
OUTBID = 4.0  # a penalty is at least this many times the user's steepest price
FAINT_SQUARE = 1e-14  # on variables that nothing ties, which would otherwise have no one value


class Quantity(NamedTuple):
    """What one of the user's variables stands for, on each trajectory."""

    part: str
    """`p`, `q`, `state` or `import`."""
    device: str = ""


@dataclass(frozen=True, eq=False)
class UserModel:
    """What the user's function has stated."""

    variables: Mapping[Quantity, Sequence[cp.Variable]]
    """One for each trajectory, with a value a step."""
    ports: Mapping[str, slice]
    constraints: Sequence[cp.Constraint]
    cost: cp.Expression | float = 0.0
    _compiled: dict[bool, Compiled] = field(default_factory=dict, init=False)

    @cached_property
    def constraints_only(self) -> "UserModel":
        return replace(self, cost=0.0) if isinstance(self.cost, cp.Expression) else self

    @cached_property
    def steps_of(self) -> dict[str, Flags]:
        """For each slack: the steps that its entries speak of, shaped (steps, entries)."""
        own = [variable for each in self.variables.values() for variable in each]
        slacks = self.compiled(True).priced
        return {k: _steps_of(self.constraints[int(k)].expr, own) for k in slacks}

    def compiled(self, may_give_way: bool) -> Compiled:
        if may_give_way not in self._compiled:
            constraints, slacks = list(self.constraints), {}
            for number, one in enumerate(self.constraints if may_give_way else ()):
                if isinstance(one, Equality | Inequality):
                    slack = slacks[str(number)] = cp.Variable(one.expr.shape or (1,))
                    constraints[number] = _excess(one) <= slack
                    constraints.append(slack >= 0)
            own = {f"{k} {n}": v for k, each in self.variables.items() for n, v in enumerate(each)}
            statement = Statement(self.cost, constraints, own | slacks, priced=slacks)
            self._compiled[may_give_way] = Compiled(statement)
        return self._compiled[may_give_way]


@dataclass(frozen=True, eq=False)
class UserTerms(LinkingTerm):
    model: UserModel
    shares: Floats
    """Shaped (the problem's trajectories, its steps, the user's trajectories). Those of the
    problem with no share are left alone."""
    first_step: int = 0
    """Where the problem begins within the user's steps. The steps outside it are left free."""

    @property
    def uses_states(self) -> bool:
        return any(quantity.part == "state" for quantity in self.model.variables)

    @property
    def import_tolerance_kw(self) -> float | None:
        return AS_PLANNED_KW if Quantity("import") in self.model.variables else None

    @property
    def least_penalty(self) -> float:
        return OUTBID * float(np.abs(self.model.compiled(False).evaluate({}, {})[1]).max(initial=0))

    def first(self, steps: int) -> Self:
        return replace(self, shares=self.shares[:, :steps])

    def without_costs(self) -> Self:
        return replace(self, model=self.model.constraints_only)

    def on_mixes(self, shares: Floats, steps: int, first_step: int = 0) -> Self:
        """Its constraints, for other trajectories: each has a row of shares, or one a step."""
        shares = np.reshape(shares, (len(shares), -1, self.shares.shape[2]))
        shares = np.broadcast_to(shares, (len(shares), steps, shares.shape[2]))
        return replace(self.without_costs(), shares=shares, first_step=first_step)

    def admitting(self, result: LinkResult) -> Self:
        constraints = list(self.model.constraints)
        for number, slack in result.slacks.items():
            excess = _excess(constraints[number])
            constraints[number] = excess <= slack.reshape(excess.shape) + RELAXED_BEYOND / 10
        model = replace(self.model, constraints=constraints) if result.slacks else self.model
        return replace(self, model=model)

    def add_to(
        self, program: Program, fleet: FleetColumns, import_kw: Indices | None, prices: Floats
    ) -> Callable[[Floats], LinkResult]:
        compiled, first = self.model.compiled(bool(np.isfinite(prices).any())), program.size
        columns = program.include(compiled, {}, dict.fromkeys(compiled.priced, 0.0))
        program.add_squares(np.arange(first, program.size), np.array(FAINT_SQUARE))
        stated = program.equalities[-1], program.inequalities[-1], program.cones[-1]
        for k in compiled.priced:  # an entry has the price of the first step that it speaks of
            step = self.model.steps_of[k].argmax(axis=0) - self.first_step
            _price_slack(program, columns[k].ravel(), prices.take(step, mode="clip"))
        tied, steps = self.shares.any(axis=(1, 2)), self.shares.shape[1]
        span = self.first_step + np.arange(steps)
        for quantity, each in self.model.variables.items():
            own = np.stack([columns[f"{quantity} {n}"][span] for n in range(len(each))], axis=-1)
            real = self._columns(quantity, fleet, import_kw)[tied]
            column = np.dstack([real, np.broadcast_to(own, self.shares[tied].shape)])
            value = np.dstack([np.ones(real.shape), -self.shares[tied]])
            row = np.indices(value.shape).reshape(3, -1)[:2].T @ (steps, 1)
            used, bound = value != 0, np.zeros(len(value) * steps)
            program.equalities.append(Rows(row[used.ravel()], column[used], value[used], bound))

        def result_of(x: Floats) -> LinkResult:
            slacks = {int(k): np.maximum(x[columns[k]], 0) for k in compiled.priced}
            slacks = {k: slack for k, slack in slacks.items() if slack.max() > RELAXED_BEYOND}
            relaxed = np.zeros(steps, bool)
            for k, slack in slacks.items():
                beyond = self.model.steps_of[str(k)] @ (slack.ravel() > RELAXED_BEYOND)
                relaxed |= beyond.take(span, mode="clip")
            has_cost = isinstance(self.model.cost, cp.Expression)
            return LinkResult(slacks, relaxed, has_cost or _any_is_tight(*stated, x))

        return result_of

    def _columns(self, of: Quantity, fleet: FleetColumns, import_kw: Indices | None) -> Indices:
        """The columns whose sum it is, shaped (trajectories, steps, any)."""
        if of.part in ("p", "q"):
            return np.asarray(getattr(fleet, of.part)[..., self.model.ports[of.device]])
        return np.asarray(fleet.states[of.device] if of.part == "state" else import_kw)[..., None]


def _excess(constraint: cp.Constraint) -> cp.Expression:
    return cp.abs(constraint.expr) if isinstance(constraint, Equality) else constraint.expr


def _steps_of(expression: cp.Expression, own: Sequence[cp.Variable]) -> Flags:
    """An entry speaks of a step if it is unknown without it. One of no step counts for all."""
    steps = own[0].size if own else 1
    if expression.shape == (steps,):
        return np.eye(steps, dtype=bool)
    ids, found = {variable.id for variable in own}, np.zeros((steps, expression.size), bool)
    for step in range(steps):
        for variable in expression.variables():
            is_known = np.arange(steps) != step if variable.id in ids else False
            variable.save_value(np.where(is_known, np.ones(variable.shape), np.nan))
        with np.errstate(all="ignore"):
            found[step] = np.isnan(np.ravel(expression.value))
    return np.asarray(found | ~found.any(axis=0))


def _price_slack(program: Program, slack: Indices, price: Floats) -> None:
    """Where the price is infinite, it is held at zero."""
    is_hard = np.isinf(price)
    program.add_slope(slack[~is_hard], price[~is_hard])
    if count := int(is_hard.sum()):
        rows = Rows(np.arange(count), slack[is_hard], np.ones(count), np.zeros(count))
        program.equalities.append(rows)


def _any_is_tight(equalities: Rows, inequalities: Rows, cones: Rows, x: Floats) -> bool:
    row, column, value, bound, *_ = inequalities
    room = bound - sums_by(row, value * x[column], len(bound))
    return bool(len(equalities.bound) or len(cones.bound) or (room < 100 * RELAXED_BEYOND).any())
