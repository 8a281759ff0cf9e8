"""Mehrotra's predictor-corrector method. It answers only once the optimality conditions hold."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.blocks import UnsuitedError
from cosim.solver.structured.cones import Cones, Scaling
from cosim.solver.structured.newton import Newton
from cosim.solver.structured.system import System

MAX_ITERATIONS = 70
PRIMAL_TOLERANCE = 1e-6  # in units of a typical port's rating
DUAL_TOLERANCE = 1e-4  # in units of a typical price
GAP_TOLERANCE = 3e-6  # for each constraint, in the product of those units
RELATIVE_GAP_TOLERANCE = 1e-8  # governs only where priced violations make the objective huge
STALL_ITERATIONS = 30  # a feasible problem has by then lost nearly all of its primal residual
FAR_OFF = 1e-2
WAYPOINT_GAP = 0.01  # later iterates are of no use as starts
ROUGH_GAP = 5e-3
STEP_SHARE = 0.99


class Iterate(NamedTuple):
    x: Floats
    slack: Floats
    dual: Floats


class Waypoint(NamedTuple):
    """An iterate on the way to one optimum, and a good start for a similar problem."""

    point: Iterate
    cones: Cones
    gap: float


class Minimum(NamedTuple):
    x: Floats
    objective: float
    path: list[Waypoint]


class Direction(NamedTuple):
    change: Iterate
    scaled_slack: Floats
    scaled_dual: Floats
    longest: float


def minimize(
    system: System,
    start: Waypoint | None = None,
    is_in_vain: Callable[[Floats], bool] | None = None,
) -> Minimum | None:
    """None if it nears no feasible point, which suggests infeasibility but does not prove it.

    `is_in_vain` is shown one rough solution. If it says so, that is returned as it is.
    """
    newton = Newton(system)
    if start and len(start.point.x) == len(system.q):
        with suppress(UnsuitedError):
            if found := _follow_path(system, newton, _resume(system, start), is_in_vain):
                return found
    return _follow_path(system, newton, _start(system, newton), is_in_vain)


def _follow_path(
    system: System, newton: Newton, point: Iterate, is_in_vain: Callable[[Floats], bool] | None
) -> Minimum | None:
    cones, infeasibility = system.cones, np.inf
    degree = cones.inequalities + cones.cones
    path: list[Waypoint] = []
    for iteration in range(MAX_ITERATIONS):
        gap = float(point.slack @ point.dual) / degree
        if not np.isfinite(gap) or (iteration > STALL_ITERATIONS and infeasibility > FAR_OFF):
            break
        if gap > WAYPOINT_GAP or not path:
            path.append(Waypoint(point, cones, gap))
        curved = system.p @ point.x
        dual_residual = curved + system.q + system.a_transposed_times(point.dual)
        primal_residual = system.a_times(point.x) + point.slack - system.b
        infeasibility = np.abs(primal_residual).max()
        objective = float((curved / 2 + system.q) @ point.x) + system.constant
        gap_tolerance = max(GAP_TOLERANCE, RELATIVE_GAP_TOLERANCE * abs(objective) / degree)
        if (
            infeasibility <= PRIMAL_TOLERANCE
            and np.abs(dual_residual).max() <= DUAL_TOLERANCE
            and gap + abs(dual_residual @ point.x) / degree <= gap_tolerance
        ):
            return Minimum(point.x, objective, path)
        if is_in_vain and gap <= ROUGH_GAP and infeasibility <= FAR_OFF:
            if is_in_vain(point.x):
                return Minimum(point.x, objective, path)
            is_in_vain = None
        try:
            point = _advance(system, newton, point, gap, (dual_residual, primal_residual))
        except UnsuitedError:
            break
    if infeasibility > FAR_OFF and len(path) > STALL_ITERATIONS / 3:
        return None
    raise UnsuitedError


def _advance(
    system: System, newton: Newton, point: Iterate, gap: float, residuals: tuple[Floats, Floats]
) -> Iterate:
    cones = system.cones
    scaling = Scaling(cones, point.slack, point.dual)
    newton.factor(scaling)
    predictor = _direction(system, newton, scaling, *residuals, scaling.point)
    target = (1 - min(predictor.longest, 1)) ** 3 * gap
    second_order = cones.product(predictor.scaled_slack, predictor.scaled_dual)
    aim = scaling.point + scaling.divided_by_point(second_order - target * cones.identity())
    corrector = _direction(system, newton, scaling, *residuals, aim)
    step = min(1, STEP_SHARE * corrector.longest)
    return Iterate(*(old + step * new for old, new in zip(point, corrector.change, strict=True)))


def _direction(
    system: System,
    newton: Newton,
    scaling: Scaling,
    dual_residual: Floats,
    primal_residual: Floats,
    aim: Floats,
) -> Direction:
    """The Newton step that removes both residuals, with scaled slack + scaled dual = -aim."""
    x, dual = newton.solve(-dual_residual, scaling.times(aim) - primal_residual)
    slack = -primal_residual - system.a_times(x)
    slack[: system.cones.equalities] = 0
    scaled_slack, scaled_dual = scaling.over(slack), scaling.times(dual)
    longest = min(scaling.longest_step(scaled_slack), scaling.longest_step(scaled_dual))
    return Direction(Iterate(x, slack, dual), scaled_slack, scaled_dual, longest)


def _start(system: System, newton: Newton) -> Iterate:
    """Least-squares estimates of the primal and of the dual, moved inside the cones."""
    cones, pressed = system.cones, system.penalty_duals()
    identity = cones.identity()
    newton.factor(Scaling(cones, identity / (1 + pressed), identity + pressed))
    x, _ = newton.solve(np.zeros_like(system.q), system.b)
    _, dual = newton.solve(-system.q - system.a_transposed_times(pressed), np.zeros_like(system.b))
    inside = cones.inside(dual + pressed, 1.0)
    inside[: cones.equalities] = dual[: cones.equalities]
    return Iterate(x, cones.inside(system.b - system.a_times(x), 1.0) / (1 + pressed), inside)


def _resume(system: System, start: Waypoint) -> Iterate:
    """The waypoint's fleet, with the border's slacks and duals put on the central path."""
    cones, blocks = system.cones, system.blocks
    slack = cones.inside(system.b - system.a_times(start.point.x), 3 * start.gap)
    dual = start.gap * cones.inverse(slack)
    for new, old in ((slack, start.point.slack), (dual, start.point.dual)):
        (linear, conic), (old_linear, old_conic) = cones.split(new), start.cones.split(old)
        new[: cones.equalities] = old[: cones.equalities]
        linear[: blocks.inequality_count] = old_linear[: blocks.inequality_count]
        conic[:, : blocks.cone_count] = old_conic[:, : blocks.cone_count]
    # A steep price may have changed, and only the dual of its variable's bound need follow it.
    residual = system.p @ start.point.x + system.q + system.a_transposed_times(dual)
    rows, columns, entries = system.pressed_bounds()
    dual[rows] = np.maximum(dual[rows] - residual[columns] / entries, dual[rows] / 10)
    return Iterate(start.point.x, slack, dual)
