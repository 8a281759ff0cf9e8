"""The box of kW and kvar that earns most. Four dispatches stand at its corners."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.messages import Prices
from cosim.optimize.problem import Problem, per_kw
from cosim.optimize.terms import AggregatorTerm, Horizon, ImportVariables, NetworkLimits, PowerFlow
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import DeviceLimits
from cosim.solver.conic import Statement

CORNERS = ("lower, lower", "lower, upper", "upper, lower", "upper, upper")
"""Of the active import, then of the reactive one."""
LEAST_RESERVE_SHARE = 0.05  # of the reserve price, so that unpaid reactive power is offered too
# An agreed base gives way only by what kvar do to the losses. If it never did, a base at the end of
# its interval would lose half of the range.
KVAR_PER_AGREED_KW = 25.0


def reactive_range(
    prices: Prices, step_h: float, base_kw: Floats, ends_kw: Floats, base_is_agreed: bool
) -> Problem:
    weights = Weights.of(prices, step_h)
    least = LEAST_RESERVE_SHARE * weights.reserve
    up, down = (np.maximum(per_kw(p, step_h), 2 * least) for p in (prices.reg_up, prices.reg_down))
    kvar = np.maximum(per_kw(0 * up if prices.reactive is None else prices.reactive, step_h), least)
    # Moving the base must not pay as reserve, whichever side is dearer.
    moving = np.abs(per_kw(prices.energy, step_h)) + up + down
    moving += base_is_agreed * np.minimum(weights.penalty, KVAR_PER_AGREED_KW * kvar)
    return Problem(
        "refinement",
        CORNERS,
        Horizon(prices.step, len(base_kw)),
        minimize=(BoxIncome(np.clip(base_kw, *ends_kw), ends_kw, up, down, kvar, moving),),
        subject_to=(PowerFlow(with_kvar=True), NetworkLimits(), DeviceLimits(), Rectangle()),
        unit_price=max(weights.reserve, float(kvar.mean())),
        penalty=weights.penalty,
        is_final=True,
    )


@dataclass(frozen=True, eq=False)
class Rectangle(AggregatorTerm):
    def state(self, imports: ImportVariables) -> Statement:
        kw, kvar = list(imports.kw.values()), list(imports.kvar.values())
        sides = [kw[0] == kw[1], kw[2] == kw[3], kvar[0] == kvar[2], kvar[1] == kvar[3]]
        return Statement(constraints=[*sides, kw[0] <= kw[3], kvar[0] <= kvar[3]])


@dataclass(frozen=True, eq=False)
class BoxIncome(AggregatorTerm):
    """Less the price of the range of kvar, and of the reserves within the planned `ends_kw`."""

    planned_kw: Floats
    ends_kw: Floats
    up_price: Floats
    down_price: Floats
    kvar_price: Floats
    moving_price: Floats

    def state(self, imports: ImportVariables) -> Statement:
        (lower, *_, upper), (lower_kvar, *_, upper_kvar) = (
            imports.kw.values(),
            imports.kvar.values(),
        )
        base, moved, planned_kw = (cp.Variable(imports.steps) for _ in range(3))
        ends_kw, paid = cp.Variable((2, imports.steps)), cp.Variable((2, imports.steps))
        return Statement(
            constraints=[
                *(lower <= base, base <= upper),
                *(base - planned_kw <= moved, planned_kw - base <= moved),
                *(paid[0] >= ends_kw[0], paid[0] >= lower, paid[1] <= ends_kw[1], paid[1] <= upper),
            ],
            inputs={"planned_kw": planned_kw, "ends_kw": ends_kw},
            priced={
                "up_price": -(base - paid[0]),
                "down_price": -(paid[1] - base),
                "kvar_price": -(upper_kvar - lower_kvar),
                "moving_price": moved,
            },
        )
