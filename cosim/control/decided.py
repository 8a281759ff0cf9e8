"""A step from its plan to its dispatch, and how its command follows the offer."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.disaggregation import Dispatch, Order
from cosim.control.economic import Course
from cosim.optimize.problem import BASE, Problem
from cosim.optimize.promise import Promise
from cosim.optimize.row_generation import LinearOptimum
from cosim.scenario.schema.operator import OperatorSection

_BETWEEN_BOUNDS = ("lower", "upper", "uniform", "corners")


@dataclass(frozen=True, eq=False)
class Decided:
    """A step, from its plan to its dispatch."""

    problem: Problem
    costed: LinearOptimum
    offset: int
    """The step's place in the plan."""
    promise: Promise
    promised_step: int
    """And in the promise."""
    shares: Floats
    """How the command follows each trajectory."""
    dispatch: Dispatch
    is_agreed: bool = False

    @classmethod
    def of_order(cls, order: Order, dispatch: Dispatch, operator: OperatorSection) -> "Decided":
        (problem, optimum, _), offset = order.made.plan, order.offset
        made, shares = order.made, _command_shares(order, operator)
        # A bound that lies on the base moves with it, and of the base the plan knows more.
        on_base = (
            np.abs(made.promise.import_kw - made.promise.import_kw[1])[:, offset] <= order.aim_kw
        )
        shares = shares * ~on_base + np.eye(3)[1] * shares[on_base].sum()
        return cls(
            problem, optimum, offset, made.promise, offset, shares, dispatch, made.base_is_agreed
        )

    @classmethod
    def of_course(cls, course: Course, dispatch: Dispatch, step: int) -> "Decided":
        assert dispatch.promise
        problem, costed = course.plan.problem, course.costed or course.plan.optimum
        offset = step - course.first_step
        return cls(problem, costed, offset, dispatch.promise, 0, np.ones(1), dispatch)

    @property
    def base(self) -> int:
        """Its place among the trajectories."""
        return self.problem.trajectories.index(BASE)

    @property
    def is_off_base(self) -> bool:
        """Whether the command follows a bound at all."""
        return bool(self.shares[self.base] != np.abs(self.shares).sum())

    @property
    def given_up_kva(self) -> Complexes:
        """What the correction in AC has taken from each planned trajectory."""
        planned_kva = self.costed.solution.kva[:, self.offset]
        return np.asarray(planned_kva - self.promise.kva[:, self.promised_step])

    @property
    def binding(self) -> list[int]:
        return [number for _, step, number in self.promise.binding if step == self.promised_step]


def _command_shares(order: Order, operator: OperatorSection) -> Floats:
    """How the command would follow the lower bound, the base and the upper bound.

    A policy that is not built in is taken to keep its place between the base and a bound.
    """
    offer, command_kw = order.made.offer, order.command[0, 0]
    lower, base, upper = (
        kw[order.offset] for kw in (offer.lower_kw, offer.base_kw, offer.upper_kw)
    )
    if operator.policy in ("base", "lower", "upper"):
        return np.array([operator.policy == name for name in ("lower", "base", "upper")], float)
    if upper - lower <= order.aim_kw:
        return np.array([0.0, 1.0, 0.0])
    is_centred = operator.policy == "signal" and operator.signal_centre == "middle"
    if operator.policy in _BETWEEN_BOUNDS or is_centred:
        place = float(np.clip((command_kw - lower) / (upper - lower), 0, 1))
        return np.array([1 - place, 0.0, place])
    if operator.policy == "gaussian" and lower < command_kw < upper:
        draw = (command_kw - base) / (upper - lower)
        return np.array([-draw, 1.0, draw])
    if abs(command_kw - base) <= order.aim_kw and operator.policy != "gaussian":
        return np.array([0.0, 1.0, 0.0])
    if command_kw <= lower or command_kw >= upper:
        return np.array([command_kw <= lower, 0.0, command_kw >= upper], float)
    end = lower if command_kw < base else upper
    way = (command_kw - base) / (end - base)
    return np.array([way * (end == lower), 1 - way, way * (end == upper)])
