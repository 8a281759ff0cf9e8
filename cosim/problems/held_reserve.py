"""A schedule that also holds reserve.

The lower and the upper trajectory are no courses through time here. Each of their steps is a call
of the reserve from the state that the base has reached by then, and so must keep the network's
limits in that step.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import Holdable, Trajectory, each_step
from cosim.devices.inverter import capacity_circle
from cosim.optimize.problem import BASE, LOWER, UPPER, Problem, per_kw
from cosim.optimize.terms import KindVariables, QuadraticPenalty
from cosim.problems.device_terms import LEAST_PRICE_SHARE, DeviceLimits
from cosim.problems.import_terms import ReserveIncome
from cosim.problems.lasting_reserves import held_shares
from cosim.scenario.schema.settings import Settings
from cosim.solver.conic import Statement

_CALLS = {LOWER: 1, UPPER: -1}  # the sign of the injection that each adds to the base's


def with_held_reserve(schedule: Problem, settings: Settings) -> Problem:
    """Add `reserve_income` to give the reserve a price."""
    tie_breaks = [
        QuadraticPenalty((0.0, *one.active_price, 0.0), (0.0, *one.reactive_price, 0.0))
        for one in schedule.terms(QuadraticPenalty)
    ]
    problem = replace(schedule, trajectories=(LOWER, BASE, UPPER))
    problem = problem.without(DeviceLimits, QuadraticPenalty).adding_costs(*tie_breaks)
    assert settings.held_steps  # a requirement of reserve gives it a default
    return problem.requiring(CallableReserve(settings.held_steps))


def reserve_income(problem: Problem, price_per_mwh: Floats, step_h: float) -> ReserveIncome:
    """With a least price, so that a schedule tells of all the room that it has."""
    up, down = np.maximum(per_kw(price_per_mwh.T, step_h), LEAST_PRICE_SHARE * problem.unit_price)
    return ReserveIncome(up, down)


@dataclass(frozen=True, eq=False)
class CallableReserve(DeviceLimits):
    """The devices' limits on the base, and on a call that lasts `held_steps` from each step.

    A kind with a state that cannot say what it could hold must be able to answer every call in
    turn, as in (14).
    """

    held_steps: float

    @property
    def key(self) -> Hashable:
        return self.held_steps

    def state(self, devices: KindVariables) -> Statement:
        kind, base, holdable = devices.kind, devices.power[BASE], devices.model[BASE].holdable
        calls = [(devices.power[label], sign) for label, sign in _CALLS.items()]
        if holdable is None:
            limits = super().state(devices)
            more = [sign * (call.total_kw - base.total_kw) >= 0 for call, sign in calls]
            more += [call.q_kvar == base.q_kvar for call, _ in calls if kind.free_reactive_power]
            return replace(limits, constraints=[*limits.constraints, *more])
        of_base = devices._replace(power={BASE: base}, model={BASE: devices.model[BASE]})
        limits, more = super().state(of_base), []
        for label, (call, sign) in zip(_CALLS, calls, strict=True):
            move_kw = cp.Variable(base.total_kw.shape)
            to_ports = kind.port_sum.T.multiply(1 / kind.port_sum.sum(axis=0)[:, None]).tocsr()
            more += [call.p_kw == base.p_kw + move_kw @ to_ports, call.q_kvar == base.q_kvar]
            more += self._lasting(move_kw, base, sign, holdable, kind.step_h)
            if kind.free_reactive_power:
                more.append(capacity_circle(call, kind.port_kva))
            # The call's own model goes unused, and so its variables are put out of the way.
            if (shortfall_kwh := devices.model[label].shortfall_kwh) is not None:
                more.append(shortfall_kwh == 0)
            if call.lost_kwh is not None and kind.discharge_loss_h is not None:
                most_kwh = kind.discharge_loss_h * kind.totals(kind.port_kva)
                more.append(call.lost_kwh == each_step(-2 * most_kwh, call.lost_kwh))
        return replace(limits, constraints=[*limits.constraints, *more])

    def _lasting(
        self, move_kw: cp.Variable, base: Trajectory, sign: int, holdable: Any, step_h: float
    ) -> list[cp.Constraint]:
        """The move fits beside the base in each held step, and beside its mean over them all."""
        steps, shares = move_kw.shape[0], held_shares(self.held_steps)[: move_kw.shape[0]]

        def ends_kw(hours: float) -> Any:
            found: Holdable = holdable(hours)
            return found.at_most_kw if sign > 0 else found.at_least_kw

        constraints = [
            sign * (share * move_kw[: steps - lead] + base.total_kw[lead:] - end_kw[lead:]) <= 0
            for end_kw in ends_kw(step_h)
            for lead, share in enumerate(shares)
        ]
        if self.held_steps > 1:
            window = np.sum([share * np.eye(steps, k=k) for k, share in enumerate(shares)], axis=0)
            mean_kw = (window / window.sum(axis=1, keepdims=True)) @ base.total_kw
            hours = self.held_steps * step_h
            constraints += [sign * (move_kw + mean_kw - end_kw) <= 0 for end_kw in ends_kw(hours)]
        return constraints
