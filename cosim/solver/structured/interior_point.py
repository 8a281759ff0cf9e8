"""Mehrotra's predictor-corrector method. It answers only once the optimality conditions hold."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.matrix import Matrix, a_times, a_transposed_times
from cosim.solver.structured.newton import Factors, Newton, solve
from cosim.solver.structured.progress import Progress
from cosim.solver.structured.scaling import ScaledStep, correction, scaled_step
from cosim.solver.structured.sparse_rows import add_multiple, add_product
from cosim.solver.structured.system import Cost, System
from cosim.solver.structured.unsuited import UnsuitedError

MAX_ITERATIONS = 70
GAP_TOLERANCE = 3e-6  # for each constraint, in the product of those units
# A projection's error goes as the root of the gap, because its limits bind at no price.
PROJECTION_GAP_TOLERANCE = 1e-8
RELATIVE_GAP_TOLERANCE = 1e-8  # governs only where priced violations make the objective huge
# Rounding can end the progress short of that. Clarabel, which would take over, aims no higher.
CLARABEL_RELATIVE_GAP = 1e-7
WAYPOINT_GAP = 4e-3  # a later iterate has too little room to make way for more rows
STEP_SHARE = 0.99
MOST_CENTRING = 0.3  # the share of the gap that a step aims to keep, however short its predictor


class Iterate(NamedTuple):
    x: Floats
    slack: Floats
    dual: Floats


class Waypoint(NamedTuple):
    """An iterate on the way to one optimum, and a good start for a similar problem."""

    point: Iterate
    cones: Cones
    gap: float
    labels: Indices
    """Of the border's inequalities, and then of its cones."""


class Minimum(NamedTuple):
    x: Floats
    objective: float
    waypoint: Waypoint


class Direction(NamedTuple):
    change: Iterate
    scaled: ScaledStep


def minimize(
    system: System,
    start: Waypoint | None = None,
    is_in_vain: Callable[[Floats], bool] | None = None,
    gap_tolerance: float = GAP_TOLERANCE,
) -> Minimum | None:
    """None if it nears no feasible point, which suggests infeasibility but does not prove it.

    `is_in_vain` is shown one rough solution. If it says so, that is returned as it is.
    """
    newton = Newton(system)
    follow_path = partial(_follow_path, system, newton, is_in_vain, gap_tolerance)
    if start and len(start.point.x) == len(system.q):
        with suppress(UnsuitedError):
            if found := follow_path(_resume(system, start), is_warm=True):
                return found
    return follow_path(_start(system, newton))


def _follow_path(
    system: System,
    newton: Newton,
    is_in_vain: Callable[[Floats], bool] | None,
    gap_tolerance: float,
    point: Iterate,
    is_warm: bool = False,
) -> Minimum | None:
    progress, nearly = Progress(), None
    for _ in range(MAX_ITERATIONS):
        if not progress.goes_on(gap := float(point.slack @ point.dual) / system.cones.degree):
            break
        if gap >= WAYPOINT_GAP or not progress.iterations:
            waypoint = Waypoint(point, system.cones, gap, system.labels)
        dual_residual, primal_residual, cost = _residuals(system.cost, system.a, system.b, point)
        progress.add(gap, np.abs(primal_residual).max())
        found = Minimum(point.x, cost + system.constant, waypoint)
        excess = progress.most_excess_cost(system.cones, point.x, dual_residual)
        size = abs(found.objective)
        if excess <= max(gap_tolerance * system.cones.degree, RELATIVE_GAP_TOLERANCE * size):
            return found
        if excess <= CLARABEL_RELATIVE_GAP * size:
            nearly = found
        if is_warm and progress.is_jammed:
            return None
        if is_in_vain and progress.is_rough:
            if is_in_vain(point.x):
                return found
            is_in_vain = None
        try:
            factors = newton.factor(point.slack, point.dual)
        except UnsuitedError:
            break
        point = _advance(factors, point, gap, dual_residual, primal_residual)
    if nearly or progress.seems_infeasible:
        return nearly
    raise UnsuitedError


@kernel
def _residuals(cost: Cost, a: Matrix, b: Floats, point: Iterate) -> tuple[Floats, Floats, float]:
    """P x + q + A'z and A x + s - b, and then the cost."""
    x, slack, dual = point
    slope = add_product(cost.on_own, x, add_product(cost.on_fleet, x, cost.q.copy()))
    value = (np.dot(slope, x) + np.dot(cost.q, x)) / 2
    primal = add_multiple(add_multiple(a_times(a, x), 1.0, slack), -1.0, b)
    return add_multiple(slope, 1.0, a_transposed_times(a, dual)), primal, value


@kernel
def _advance(
    factors: Factors, point: Iterate, gap: float, dual_residual: Floats, primal_residual: Floats
) -> Iterate:
    predictor = _direction(factors, dual_residual, primal_residual, point.slack).scaled
    target = min((1 - min(predictor.longest, 1.0)) ** 3, MOST_CENTRING) * gap
    aim = add_multiple(correction(factors.scaling, predictor, target), 1.0, point.slack)
    change, scaled = _direction(factors, dual_residual, primal_residual, aim)
    step = min(1.0, STEP_SHARE * scaled.longest)
    return Iterate(
        add_multiple(point.x.copy(), step, change.x),
        add_multiple(point.slack.copy(), step, change.slack),
        add_multiple(point.dual.copy(), step, change.dual),
    )


@inner
def _direction(
    factors: Factors, dual_residual: Floats, primal_residual: Floats, aim: Floats
) -> Direction:
    """The Newton step that removes both residuals, with slack + W² dual = -aim."""
    x, dual, slack = solve(factors, -dual_residual, add_multiple(aim.copy(), -1.0, primal_residual))
    for row in range(len(slack)):
        slack[row] = 0.0 if row < factors.scaling.first else -primal_residual[row] - slack[row]
    return Direction(Iterate(x, slack, dual), scaled_step(factors.scaling, slack, dual))


def _start(system: System, newton: Newton) -> Iterate:
    """Least-squares estimates of the primal and of the dual, moved inside the cones."""
    cones, pressed = system.cones, system.penalty_duals()
    identity = cones.identity()
    factors = newton.factor(identity / (1 + pressed), identity + pressed)
    x, _, on_rows = solve(factors, np.zeros_like(system.q), system.b)
    dual = solve(
        factors, -system.q - a_transposed_times(system.a, pressed), np.zeros_like(system.b)
    )[1]
    inside = cones.inside(dual + pressed, 1.0)
    inside[: cones.equalities] = dual[: cones.equalities]
    return Iterate(x, cones.inside(system.b - on_rows, 1.0) / (1 + pressed), inside)


def _resume(system: System, start: Waypoint) -> Iterate:
    """The waypoint, with the slacks and duals of new rows put on the central path."""
    cones, blocks = system.cones, system.blocks
    slack = cones.inside(system.b - a_times(system.a, start.point.x), 3 * start.gap)
    dual = start.gap * cones.inverse(slack)
    lines, old_lines = (c.inequalities - blocks.inequality_count for c in (cones, start.cones))
    line, old_line = _same_rows(system.labels[:lines], start.labels[:old_lines])
    cone, old_cone = _same_rows(system.labels[lines:], start.labels[old_lines:])
    for new, old in ((slack, start.point.slack), (dual, start.point.dual)):
        (linear, conic), (old_linear, old_conic) = cones.split(new), start.cones.split(old)
        new[: cones.equalities] = old[: cones.equalities]
        first = blocks.inequality_count
        linear[:first], linear[first + line] = old_linear[:first], old_linear[first + old_line]
        first = blocks.cone_count
        conic[:, :first], conic[:, first + cone] = (
            old_conic[:, :first],
            old_conic[:, first + old_cone],
        )
    # A steep price may have changed, and only the dual of its variable's bound need follow it.
    point = Iterate(start.point.x, slack, dual)
    residual = _residuals(system.cost, system.a, system.b, point)[0]
    rows, columns, entries = system.pressed_bounds()
    dual[rows] = np.maximum(dual[rows] - residual[columns] / entries, dual[rows] / 10)
    return point


def _same_rows(labels: Indices, old_labels: Indices) -> tuple[Indices, Indices]:
    return np.intersect1d(labels, old_labels, return_indices=True)[1:]
