"""Mehrotra's predictor-corrector method. It answers only once the optimality conditions hold."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.matrix import a_times, a_transposed_times
from cosim.solver.structured.progress import Progress
from cosim.solver.structured.scaling import ScaledStep, Scaling, add_correction, scaled_step
from cosim.solver.structured.sparse_rows import add_product
from cosim.solver.structured.system import BlockSystem
from cosim.solver.structured.unsuited import UnsuitedError

MAX_ITERATIONS = 70
GAP_TOLERANCE = 3e-6  # for each constraint, in the product of those units
# A projection's error goes as the root of the gap, because its limits bind at no price.
PROJECTION_GAP_TOLERANCE = 1e-8
RELATIVE_GAP_TOLERANCE = 1e-8  # governs only where priced violations make the objective huge
# Rounding can end the progress short of that. Clarabel, which would take over, aims no higher.
CLARABEL_RELATIVE_GAP = 1e-7
WAYPOINT_GAP = 4e-3  # a later iterate has too little room to make way for more rows
WIDE_START_FROM_STEPS = 17
STEP_SHARE = 0.99
MOST_CENTRING = 0.3  # the share of the gap that a step aims to keep, however short its predictor


class Newton(Protocol):
    """Solves the equations [[P, A'], [A, -W²]] of one system."""

    scaling: Scaling
    """W, as it was last factored."""

    @property
    def system(self) -> BlockSystem: ...

    def factor(self, slack: Floats, dual: Floats) -> None: ...

    def solve(self, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats, Floats]:
        """x and z, and then A x."""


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
    steps_ago: int = 0
    """How far the horizon has moved on since."""


class Minimum(NamedTuple):
    x: Floats
    objective: float
    waypoint: Waypoint
    dual: Floats


def minimize(
    newton: Newton,
    start: Waypoint | None = None,
    is_in_vain: Callable[[Floats], bool] | None = None,
    gap_tolerance: float = GAP_TOLERANCE,
) -> Minimum | None:
    """None if it nears no feasible point, which suggests infeasibility but does not prove it.

    `is_in_vain` is shown one rough solution. If it says so, that is returned as it is.
    """
    system = newton.system
    follow_path = partial(_follow_path, system, newton, is_in_vain, gap_tolerance)
    if start and len(start.point.x) == len(system.q):
        with suppress(UnsuitedError):
            if found := follow_path(_resume(system, start), Progress.is_jammed):
                return found
    point = _start(system, newton)
    if system.stages.steps >= WIDE_START_FROM_STEPS:
        with suppress(UnsuitedError):
            if found := follow_path(point, Progress.is_crawling):
                return found
        point = _widened(system, point)
    return follow_path(point)


def _follow_path(
    system: BlockSystem,
    newton: Newton,
    is_in_vain: Callable[[Floats], bool] | None,
    gap_tolerance: float,
    point: Iterate,
    gives_up: Callable[[Progress], bool] | None = None,
) -> Minimum | None:
    progress, nearly = Progress(), None
    primal_residual, degree = _primal_residual(system, point), system.cones.degree
    for _ in range(MAX_ITERATIONS):
        if not progress.goes_on(gap := float(point.slack @ point.dual) / degree):
            break
        if gap >= WAYPOINT_GAP or not progress.iterations:
            waypoint = Waypoint(point, system.cones, gap, system.labels)
        dual_residual, cost = _dual_residual(system, point)
        found = Minimum(point.x, cost + system.constant, waypoint, point.dual)
        size = abs(found.objective)
        if gap <= max(gap_tolerance, CLARABEL_RELATIVE_GAP * size / degree):
            primal_residual = _primal_residual(system, point)  # an answer must not rest on updates
        progress.add(gap, np.abs(primal_residual).max())
        excess = progress.most_excess_cost(system.cones, point.x, dual_residual)
        if excess <= max(gap_tolerance * degree, RELATIVE_GAP_TOLERANCE * size):
            return found
        if excess <= CLARABEL_RELATIVE_GAP * size:
            nearly = found
        if gives_up and gives_up(progress):
            return None
        if is_in_vain and progress.is_rough:
            if is_in_vain(point.x):
                return found
            is_in_vain = None
        try:
            newton.factor(point.slack, point.dual)
        except UnsuitedError:
            break
        point, primal_residual = _advance(newton, point, gap, dual_residual, primal_residual)
    if nearly or progress.seems_infeasible:
        return nearly
    raise UnsuitedError


def _primal_residual(system: BlockSystem, point: Iterate) -> Floats:
    return a_times(system.a, point.x) + point.slack - system.b


def _dual_residual(system: BlockSystem, point: Iterate) -> tuple[Floats, float]:
    """P x + q + A'z, and then the cost."""
    (on_fleet, on_own, q), x = system.cost, point.x
    slope = add_product(on_own, x, add_product(on_fleet, x, q.copy()))
    value = float(slope @ x + q @ x) / 2
    slope += a_transposed_times(system.a, point.dual)
    return slope, value


def _advance(
    newton: Newton, point: Iterate, gap: float, dual_residual: Floats, primal_residual: Floats
) -> tuple[Iterate, Floats]:
    """One step that removes both residuals, with slack + W² dual aimed at a smaller gap.

    It also gives the new primal residual. The slacks make up for any error of the solve, so only
    the equalities can keep more of it than the step leaves.
    """
    for_x, for_z, scaling = -dual_residual, point.slack - primal_residual, newton.scaling

    def direction() -> tuple[Iterate, ScaledStep, Floats]:
        x, dual, on_rows = newton.solve(for_x, for_z)
        slack = np.negative(np.add(on_rows, primal_residual, on_rows), on_rows)
        unmet, slack[: scaling.first] = -slack[: scaling.first], 0
        return Iterate(x, slack, dual), ScaledStep(*scaled_step(scaling, slack, dual)), unmet

    predictor, scaled, _ = direction()
    target = min((1 - min(scaled.longest, 1.0)) ** 3, MOST_CENTRING) * gap
    add_correction(scaling, predictor.slack, predictor.dual, scaled.conic, target, for_z)
    change, scaled, unmet = direction()
    step = min(1.0, STEP_SHARE * scaled.longest)
    for now, more in zip(point, change, strict=True):
        more *= step
        more += now
    primal_residual = (1 - step) * primal_residual
    primal_residual[: scaling.first] += step * unmet
    return change, primal_residual


def _start(system: BlockSystem, newton: Newton) -> Iterate:
    """Least-squares estimates of the primal and of the dual, moved inside the cones."""
    cones, pressed = system.cones, system.penalty_duals()
    identity = cones.identity()
    newton.factor(identity / (1 + pressed), identity + pressed)
    x, _, on_rows = newton.solve(np.zeros_like(system.q), system.b)
    unpressed = -system.q - a_transposed_times(system.a, pressed)
    dual = newton.solve(unpressed, np.zeros_like(system.b))[1]
    inside = cones.inside(dual + pressed, 1.0)
    inside[: cones.equalities] = dual[: cones.equalities]
    return Iterate(x, cones.inside(system.b - on_rows, 1.0) / (1 + pressed), inside)


def _widened(system: BlockSystem, point: Iterate) -> Iterate:
    """With room for any dual to take on the steepest price, which takes more iterations.

    Where a building cannot be kept cool for hours, the penalties of all those steps fall on a few
    limits, and the usual start cannot get there.
    """
    cones, steepest = system.cones, np.abs(system.q).max(initial=1)
    return Iterate(
        point.x, cones.inside(point.slack, 1.0), point.dual + steepest * cones.identity()
    )


def _resume(system: BlockSystem, start: Waypoint) -> Iterate:
    """The waypoint moved on in time, with the slacks and duals of new rows on the central path."""
    cones, blocks = system.cones, system.blocks
    later = blocks.successors.after(start.steps_ago)
    x = system.moved_on(start.point.x, later)
    slack = cones.inside(system.b - a_times(system.a, x), 3 * start.gap)
    dual = start.gap * cones.inverse(slack)
    lines, old_lines = (c.inequalities - blocks.inequality_count for c in (cones, start.cones))
    line, old_line = _same_rows(system.labels[:lines], start.labels[:old_lines])
    cone, old_cone = _same_rows(system.labels[lines:], start.labels[old_lines:])
    for new, old in ((slack, start.point.slack), (dual, start.point.dual)):
        (linear, conic), (old_linear, old_conic) = cones.split(new), start.cones.split(old)
        first = len(later.links)
        new[:first], new[first : cones.equalities] = old[later.links], old[first : cones.equalities]
        first = blocks.inequality_count
        linear[:first] = old_linear[later.inequalities]
        linear[first + line] = old_linear[first + old_line]
        first = blocks.cone_count
        conic[:, :first] = old_conic[:, later.cones]
        conic[:, first + cone] = old_conic[:, first + old_cone]
    # A steep price may have changed, and only the dual of its variable's bound need follow it.
    point = Iterate(x, slack, dual)
    residual = _dual_residual(system, point)[0]
    rows, columns, entries = system.pressed_bounds()
    dual[rows] = np.maximum(dual[rows] - residual[columns] / entries, dual[rows] / 10)
    return point


def _same_rows(labels: Indices, old_labels: Indices) -> tuple[Indices, Indices]:
    return np.intersect1d(labels, old_labels, return_indices=True)[1:]
