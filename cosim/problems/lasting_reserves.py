"""EPA for reserves that last a stated time, after which the outer trajectories recover.

A number of held steps may have a fraction: a last step of which only that share is held.
"""

import math
from collections.abc import Hashable
from dataclasses import astuple, dataclass, replace
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.optimize.problem import BASE, LOWER, UPPER, Problem
from cosim.optimize.terms import (
    AggregatorTerm,
    DeviceTerm,
    ImportVariables,
    KindNumbers,
    KindVariables,
)
from cosim.optimize.weights import ROOM_PENALTY
from cosim.problems.device_terms import LEAST_PRICE_SHARE, JointConstraints
from cosim.problems.import_terms import OrderedImports, ReserveIncome
from cosim.solver.conic import Statement


def with_lasting_reserves(epa: Problem, held_steps: float) -> Problem:
    (income,), steps = epa.terms(ReserveIncome), epa.horizon.steps
    is_held = np.arange(steps) < held_steps
    now = replace(
        income, up_price=income.up_price * is_held, down_price=income.down_price * is_held
    )
    return (
        epa.without(ReserveIncome, JointConstraints, OrderedImports)
        .adding_costs(now, LaterReserveIncome(held_steps, *astuple(income)))
        # Where the series end sooner, only what the devices can hold limits the rest.
        .requiring(ConstantReserves(min(held_steps, steps)), OrderedWhileHeld(held_steps))
    )


def held_shares(held_steps: float) -> Floats:
    """For each step that a reserve reaches into, the share of it that is held."""
    return np.asarray(np.minimum(held_steps - np.arange(math.ceil(held_steps)), 1.0))


@dataclass(frozen=True, eq=False)
class ConstantReserves(AggregatorTerm):
    """Each outer trajectory keeps one distance from the base."""

    held_steps: float

    @property
    def key(self) -> Hashable:
        return self.held_steps

    def state(self, imports: ImportVariables) -> Statement:
        shares, reserve_kw = held_shares(self.held_steps), cp.Variable(2)
        lower, base, upper = (kw[: len(shares)] for kw in imports.kw.values())
        up_kw, down_kw = reserve_kw[0] * shares, reserve_kw[1] * shares
        return Statement(0.0, [base - lower == up_kw, upper - base == down_kw, reserve_kw >= 0])


@dataclass(frozen=True, eq=False)
class OrderedWhileHeld(DeviceTerm):
    """The joint constraints (14) on the held steps, with the base between the other two."""

    held_steps: float

    @property
    def key(self) -> Hashable:
        return self.held_steps

    def state(self, devices: KindVariables) -> Statement:
        held_kw = [power.total_kw[: math.ceil(self.held_steps)] for power in devices.power.values()]
        ordered = [higher <= lower for lower, higher in pairwise(held_kw)]
        return Statement(constraints=ordered if devices.kind.has_memory else [])


@dataclass(frozen=True, eq=False)
class LaterReserveIncome(DeviceTerm):
    """Less the price of what each device could hold, from each later state of the base.

    From the first state, that limits the bounds, so no later move of the base can inflate them.
    """

    held_steps: float
    up_price: Floats
    down_price: Floats
    from_base: bool

    @property
    def key(self) -> Hashable:
        return self.held_steps

    def state(self, devices: KindVariables) -> Statement:
        if (holdable := devices.model[BASE].holdable) is None:
            return Statement()
        at_least_kw, at_most_kw = holdable(self.held_steps * devices.kind.step_h)
        count, power, constraints, priced = len(devices.kind.specs), devices.power, [], {}
        if self.held_steps > 1:
            beyond_kw = priced["unholdable"] = cp.Variable(count)
            constraints += [power[UPPER].total_kw[0] >= kw[0] - beyond_kw for kw in at_least_kw]
            constraints += [power[LOWER].total_kw[0] <= kw[0] + beyond_kw for kw in at_most_kw]
            constraints += [beyond_kw >= 0]
        if (first := math.floor(self.held_steps)) < devices.steps:
            least_kw, most_kw = (cp.Variable((devices.steps - first, count)) for _ in range(2))
            constraints += [least_kw >= kw[first:] for kw in at_least_kw]
            constraints += [most_kw <= kw[first:] for kw in at_most_kw]
            priced |= {"least": least_kw, "most": -most_kw, "base": power[BASE].total_kw[first:]}
        return Statement(constraints=constraints, priced=priced)

    def numbers(self, devices: KindNumbers) -> dict[str, Any]:
        prices = np.array([self.up_price, self.down_price])
        later = np.arange(math.floor(self.held_steps), prices.shape[1])
        share = np.minimum(later + 1 - self.held_steps, 1)[:, None]
        up, down = share * np.maximum(prices[:, later, None], 0)
        least_price = LEAST_PRICE_SHARE * devices.scale.unit_price
        return {
            "unholdable": ROOM_PENALTY * devices.scale.penalty,
            "least": np.maximum(down, least_price),
            "most": np.maximum(up, least_price),
            "base": (up - down) * self.from_base,
        }
