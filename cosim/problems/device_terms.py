"""The devices' terms. Each kind states its own physics and cost, (4) to (7), in `cosim/devices`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.devices.base import DeviceKind, Trajectory
from cosim.optimize.problem import BASE, LOWER, UPPER
from cosim.optimize.terms import DeviceTerm, KindNumbers, KindVariables, QuadraticPenalty
from cosim.optimize.weights import COMFORT_PENALTY, MISS_PENALTY, ROOM_PENALTY, Weights
from cosim.scenario.end_value import priced_kwh
from cosim.scenario.schema.controller import ControllerSection
from cosim.solver.conic import Statement

LEAST_PRICE_SHARE = 1e-3  # a variable with a bound on one side needs some price to press it there


@dataclass(frozen=True, eq=False)
class DeviceLimits(DeviceTerm):
    """Equations (4) to (7), on every trajectory. Comfort may give way, at a price."""

    def state(self, devices: KindVariables) -> Statement:
        constraints = [one for model in devices.model.values() for one in model.constraints]
        for power in devices.power.values():
            constraints += _balanced(devices.kind, power)
        short = [m.shortfall_kwh for m in devices.model.values() if m.shortfall_kwh is not None]
        priced = {"shortfall": cp.sum(cp.hstack(short), axis=1)} if short else {}
        return Statement(constraints=constraints, priced=priced)

    def numbers(self, devices: KindNumbers) -> dict[str, Floats]:
        per_kwh = COMFORT_PENALTY * devices.scale.penalty / devices.kind.step_h
        return {"shortfall": per_kwh * devices.scale.urgency}


@dataclass(frozen=True, eq=False)
class JointConstraints(DeviceTerm):
    """Equation (14b, c): then every schedule between two trajectories keeps the state's limits.

    All powers are injections here, so (14c) points the same way as (14b).
    """

    def state(self, devices: KindVariables) -> Statement:
        if not devices.kind.has_memory:
            return Statement()
        lower, upper = devices.power[LOWER], devices.power[UPPER]
        return Statement(constraints=[upper.total_kw <= lower.total_kw])


@dataclass(frozen=True, eq=False)
class DeviceCosts(DeviceTerm):
    """Equation (16) without its last term: wear, discomfort and curtailment, on the base."""

    def state(self, devices: KindVariables) -> Statement:
        return Statement(cost=devices.model[BASE].cost)


@dataclass(frozen=True, eq=False)
class EndValue(DeviceTerm):
    """Less the worth of the energy that the devices hold after the base's last step."""

    price_per_kwh: float | None = None
    ends_run: bool = False
    """If so, lossy batteries count as they do in the summary."""

    @property
    def key(self) -> Hashable:
        return None if self.price_per_kwh is None else (self.price_per_kwh < 0, self.ends_run)

    def state(self, devices: KindVariables) -> Statement:
        if self.price_per_kwh is None or not devices.kind.has_memory:
            return Statement()
        stored_kwh = devices.model[BASE].stored_kwh
        if stored_kwh is not None and self.ends_run:
            stored_kwh = priced_kwh(devices.kind, stored_kwh)
        # At a negative price a concave worth is not a convex cost, so what was drawn stands for it.
        is_concave = devices.kind.discharge_loss_h is not None or not (
            stored_kwh is None or stored_kwh.is_affine()
        )
        if stored_kwh is None or (self.price_per_kwh < 0 and is_concave):
            stored_kwh = -devices.kind.step_h * cp.sum(devices.power[BASE].total_kw, axis=0)
        if stored_kwh.is_affine():
            return Statement(priced={"exact": -stored_kwh})
        at_least_kwh = cp.Variable(stored_kwh.shape)
        return Statement(0.0, [at_least_kwh <= stored_kwh], priced={"bounded": -at_least_kwh})

    def numbers(self, devices: KindNumbers) -> dict[str, float]:
        price, least = self.price_per_kwh or 0.0, LEAST_PRICE_SHARE * devices.scale.unit_price
        return {"exact": price, "bounded": max(price, least)}


FREE_END = EndValue()


@dataclass(frozen=True, eq=False)
class FeasibleFuture(DeviceTerm):
    """Stands for a plan's later steps: a device with a state stays between its planned powers."""

    options_kw: Floats
    """Shaped (trajectories, any, steps, ports). The least and the greatest along the second axis
    bound a device's total."""

    @classmethod
    def of(cls, planned_kva: Complexes, trajectories: int, first_step: int = 0) -> Self:
        """Any sequence of powers between the outer two is safe (Proposition 1).

        The base may lie outside them (Remark 5): one step towards it is safe too, but mixing it in
        over several steps is not.
        """
        planned_kw = planned_kva.real
        outer = [0, *[-1] * (len(planned_kw) - 1)]
        safe_kw = planned_kw if planned_kw.shape[1] == 1 else planned_kw[outer]
        options_kw = np.repeat(safe_kw[None], trajectories, axis=0)
        if trajectories == len(planned_kw) == 3:
            options_kw[1] = planned_kw
        return cls(options_kw[:, :, first_step:])

    def state(self, devices: KindVariables) -> Statement:
        if not devices.kind.has_memory:
            return Statement()
        total_kw = cp.vstack([power.total_kw for power in devices.power.values()])
        least_kw, most_kw, outside_kw = (cp.Variable(total_kw.shape) for _ in range(3))
        return Statement(
            constraints=[
                total_kw >= least_kw - outside_kw,
                total_kw <= most_kw + outside_kw,
                outside_kw >= 0,
            ],
            inputs={"least_kw": least_kw, "most_kw": most_kw},
            priced={"outside": cp.sum(outside_kw)},
        )

    def numbers(self, devices: KindNumbers) -> dict[str, Any]:
        totals_kw = devices.kind.totals(self.options_kw[..., devices.ports])
        bounds = {"least_kw": totals_kw.min(axis=1), "most_kw": totals_kw.max(axis=1)}
        return bounds | {"outside": ROOM_PENALTY * devices.scale.penalty}

    def at(self, ports: Indices) -> Self:
        return replace(self, options_kw=self.options_kw[..., ports])


def tie_breaks(
    trajectories: tuple[str, ...], weights: Weights, stated: ControllerSection
) -> QuadraticPenalty:
    """Small costs on reactive power, which is otherwise free, and on uneven use of storage."""
    earning = [weights.reserve + weights.energy * (label == BASE) for label in trajectories]
    return QuadraticPenalty(
        (stated.evenness_tie_break * weights.reserve,) * len(trajectories),
        tuple(stated.reactive_tie_break * price for price in earning),
    )


def reactive_as_planned(weights: Weights, kva: Complexes) -> QuadraticPenalty:
    """Without it, a command out of reach is chased with megavars, for the sake of their losses."""
    price = MISS_PENALTY * weights.penalty / 2
    return QuadraticPenalty((0.0,) * len(kva), (price,) * len(kva), kva)


def _balanced(kind: DeviceKind[Any], power: Trajectory) -> list[cp.Constraint]:
    """Each further port of a balanced device repeats the one before it."""
    device = kind.device_of_port
    ports = 1 + np.flatnonzero((np.diff(device) == 0) & (kind.values("balanced")[device[1:]] > 0))
    free = (power.p_kw, power.q_kvar) if kind.free_reactive_power else (power.p_kw,)
    return [part[:, ports] == part[:, ports - 1] for part in free if len(ports)]
