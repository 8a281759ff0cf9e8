"""Lets a plan refill lossy storage to its ceiling.

A plan bounds the energy from above by the line of charging, which forgets what discharging has
lost. Any slope between the two efficiencies' is a bound too. So where the first bound binds too
early, the plan is solved again with the slope that is exact for each step's sign.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Flags, Floats
from cosim.devices.base import scaled
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.problem import BASE, Problem
from cosim.optimize.row_generation import LinearOptimum
from cosim.optimize.terms import DeviceTerm, KindNumbers, KindVariables
from cosim.solver.conic import Statement

IDLE_SHARE = 1e-4  # of a rating: in kW for a power, and in kWh for an energy
PINNED_SHARE = 0.25  # a floor this near the ceiling leaves the bound too little room for losses
MAX_CHOICES = 2


@dataclass(frozen=True, eq=False)
class DischargeLosses(DeviceTerm):
    """The bound on the energy counts the losses of discharging in chosen steps, or in all."""

    bounds_losses: ClassVar[bool] = True
    guide_kw: Floats
    """The steps in which these injections discharge. NaN is a relaxation, which may overfill."""

    def state(self, devices: KindVariables) -> Statement:
        if (loss_h := devices.kind.discharge_loss_h) is None:
            return Statement()
        total_kw = cp.vstack([power.total_kw for power in devices.power.values()])
        lost_kwh = cp.vstack([power.lost_kwh for power in devices.power.values()])
        discharging, charging = cp.Variable(total_kw.shape), cp.Variable(total_kw.shape)
        return Statement(
            constraints=[lost_kwh <= scaled(loss_h, total_kw) + charging, lost_kwh <= discharging],
            inputs={"discharging": discharging, "charging": charging},
        )

    def numbers(self, devices: KindNumbers) -> dict[str, Any]:
        """Each input lifts one of the two lines out of the way."""
        kind, loss_h = devices.kind, devices.kind.discharge_loss_h
        if loss_h is None:
            return {}
        lift_kwh = loss_h * kind.totals(kind.port_kva)
        total_kw = kind.totals(self.guide_kw[..., devices.ports])
        return {"discharging": lift_kwh * ~(total_kw <= 0), "charging": lift_kwh * ~(total_kw > 0)}

    def first(self, steps: int) -> Self:
        return replace(self, guide_kw=self.guide_kw[:, :steps])


class _Headroom(NamedTuple):
    """Of one kind on one trajectory, steps by devices, in hours at each device's rating."""

    bound: Floats
    true: Floats
    is_due: Flags
    """Where it must be nearly full."""

    @property
    def is_cramped(self) -> bool:
        """Whether the bound is at the ceiling where the true energy is not."""
        return bool(((self.bound < IDLE_SHARE) & (self.true > 10 * IDLE_SHARE)).any())

    @property
    def is_pinned(self) -> bool:
        """Whether it must be full, so that the bound lets it discharge little before."""
        return bool(((self.bound < IDLE_SHARE) & self.is_due).any())


def with_discharge_losses(
    fleet: FleetModel,
    problem: Problem,
    solve: Callable[[Problem], LinearOptimum],
    only_if_pinned: bool = False,
) -> tuple[Problem, LinearOptimum]:
    """The problem with the slopes that its solution needs, and that solution."""
    found, hint_kw = solve(problem), None
    kva = found.solution.kva
    rooms = list(_headrooms(fleet, problem, kva))
    is_pinned = any(room.is_pinned for room in rooms)
    if not is_pinned and (only_if_pinned or not any(room.is_cramped for room in rooms)):
        return problem, found
    if is_pinned or len(kva) == 1:  # a relaxation shows where storage that rests should discharge
        relaxed = solve(problem.requiring(DischargeLosses(np.full(kva.shape, np.nan)))).solution.kva
        hint_kw = relaxed.real[problem.trajectories.index(BASE)]
        if all(room.true.min() > -IDLE_SHARE for room in _headrooms(fleet, problem, relaxed)):
            kva = relaxed
    for _ in range(MAX_CHOICES):
        guide_kw = _signs(fleet, kva, hint_kw)
        problem = problem.without(DischargeLosses).requiring(DischargeLosses(guide_kw))
        kva = (found := solve(problem)).solution.kva
        if not any(room.is_cramped for room in _headrooms(fleet, problem, kva, guide_kw)):
            break
    return problem, found


def admitting(fleet: FleetModel, problem: Problem, kva: Complexes) -> Problem:
    """With the slopes of these trajectories, if the line of charging would rule them out."""
    if all(room.bound.min() > -IDLE_SHARE for room in _headrooms(fleet, problem, kva)):
        return problem
    return problem.requiring(DischargeLosses(_signs(fleet, kva, None)))


def _signs(fleet: FleetModel, kva: Complexes, hint_kw: Floats | None) -> Floats:
    """Either slope is exact for a device that rests, so there the hint chooses."""
    signs = np.zeros(kva.shape)
    for name, kind in fleet.kinds.items():
        ports, idle_kw = fleet.slices[name], IDLE_SHARE * kind.totals(kind.port_kva)
        total_kw = kind.totals(kva.real[..., ports])
        if hint_kw is not None:
            total_kw = np.where(
                np.abs(total_kw) < idle_kw, kind.totals(hint_kw[:, ports]), total_kw
            )
        discharges: Flags = total_kw >= idle_kw
        signs[..., ports] = discharges[..., kind.device_of_port]
    return signs


def _headrooms(
    fleet: FleetModel, problem: Problem, kva: Complexes, guide_kw: Floats | None = None
) -> Iterator[_Headroom]:
    lossy = {name: k for name, k in fleet.kinds.items() if k.discharge_loss_h is not None}
    inputs = fleet.inputs(problem.horizon) if lossy else {}
    for name, kind in lossy.items():
        given, ports, rating_kw = inputs[name], fleet.slices[name], kind.totals(kind.port_kva)
        assert kind.discharge_loss_h is not None
        for place, total_kw in enumerate(kind.totals(kva.real[..., ports])):
            counted = False if guide_kw is None else kind.totals(guide_kw[place, :, ports]) > 0
            bound, true = (
                kind.headroom_kwh(given, total_kw, kind.discharge_loss_h * total_kw * where)
                for where in (counted, total_kw > 0)
            )
            is_due = given["min_kwh"] > (1 - PINNED_SHARE) * given["max_kwh"]
            yield _Headroom(
                bound / rating_kw, true / rating_kw, is_due & (kind.discharge_loss_h > 0)
            )
