"""The Nesterov-Todd scaling W of a primal-dual pair, and the algebra of a step in its terms."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.kernels import inner, kernel

Triple: TypeAlias = tuple[float, float, float]
SYMMETRIC_ENTRIES = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
"""The order in which a cone's symmetric 3 x 3 block is kept."""
# For each cone, W is its size times the boost to its axis. The point is kept with a norm of one.
_AXIS, _POINT, _SIZE, _NORM, _FIELDS = 0, 3, 6, 7, 8


class ScaledStep(NamedTuple):
    conic: Floats
    """A row for each cone: its slack's change times the inverse of W, then its dual's times W."""
    longest: float
    """The multiple of the change at which the slack or the dual leaves its cone."""


class Scaling(NamedTuple):
    """W times the dual, and the inverse of W times the slack, are the same *point*.

    For an inequality, W² is slack / dual, so its step needs no scaling and is kept as it is.
    """

    first: int
    """The place of the first inequality."""
    linear_slack: Floats
    linear_dual: Floats
    linear_weights: Floats
    """The inverse of W² for each inequality."""
    conic: Floats
    """A row of fields for each cone."""


def scaling_of(slack: Floats, dual: Floats, equalities: int, inequalities: int) -> Scaling:
    middle = equalities + inequalities
    s, z = slack[equalities:middle], dual[equalities:middle]
    return Scaling(equalities, s, z, z / s, _scale(slack[middle:], dual[middle:]))


@kernel
def _scale(slack: Floats, dual: Floats) -> Floats:
    count = len(slack) // 3
    conic = np.empty((count, _FIELDS))
    for k in range(count):
        s, z = _get(slack, k, count), _get(dual, k, count)
        s_norm, z_norm = _norm(s), _norm(z)
        s, z = _times(1 / s_norm, s), _times(1 / z_norm, z)
        axis = _times(1 / math.sqrt(2 + 2 * _dot(s, z)), (s[0] + z[0], s[1] - z[1], s[2] - z[2]))
        conic[k, _AXIS], conic[k, _AXIS + 1], conic[k, _AXIS + 2] = axis
        conic[k, _POINT], conic[k, _POINT + 1], conic[k, _POINT + 2] = _boost(axis, z)
        size = math.sqrt(s_norm / z_norm)
        conic[k, _SIZE], conic[k, _NORM] = size, size * z_norm
    return conic


@kernel
def conic_square(conic: Floats, inverse: bool) -> Floats:
    """W² or its inverse for these cones, with a row for each of `SYMMETRIC_ENTRIES`."""
    square = np.empty((6, len(conic)))
    for k in range(len(conic)):
        (a, b, c), factor = _field(conic, k, _AXIS), conic[k, _SIZE] * conic[k, _SIZE]
        if inverse:
            b, c, factor = -b, -c, 1 / factor
        square[0, k], square[1, k], square[2, k] = _times(
            factor, (2 * a * a - 1, 2 * a * b, 2 * a * c)
        )
        square[3, k], square[4, k], square[5, k] = _times(
            factor, (2 * b * b + 1, 2 * b * c, 2 * c * c + 1)
        )
    return square


@kernel
def weighted(scaling: Scaling, vector: Floats) -> Floats:
    """The inverse of W², times the vector."""
    first, _, _, linear, conic = scaling
    product, middle, count = np.zeros(len(vector)), first + len(linear), len(conic)
    given, found = vector[first:], product[first:]
    for k in range(len(linear)):
        found[k] = linear[k] * given[k]
    given, found = vector[middle:], product[middle:]
    for k in range(count):
        axis, u = _mirrored(_field(conic, k, _AXIS)), _get(given, k, count)
        turned = _plus(_times(2 * _dot(axis, u), axis), (-u[0], u[1], u[2]))
        _put(found, k, count, _times(1 / (conic[k, _SIZE] * conic[k, _SIZE]), turned))
    return product


@kernel
def scaled_step(scaling: Scaling, slack: Floats, dual: Floats) -> tuple[Floats, float]:
    """The fields of a `ScaledStep`."""
    first, at_slack, at_dual, _, conic = scaling
    s, z, outward = slack[first:], dual[first:], 1e-9
    for k in range(len(at_slack)):
        if -s[k] > outward * at_slack[k] or -z[k] > outward * at_dual[k]:
            outward = max(-s[k] / at_slack[k], -z[k] / at_dual[k])
    middle, count = first + len(at_slack), len(conic)
    s, z, scaled = slack[middle:], dual[middle:], np.empty((count, 6))
    for k in range(count):
        axis, size = _field(conic, k, _AXIS), conic[k, _SIZE]
        u = _times(1 / size, _boost(_mirrored(axis), _get(s, k, count)))
        v = _times(size, _boost(axis, _get(z, k, count)))
        scaled[k, 0], scaled[k, 1], scaled[k, 2] = u
        scaled[k, 3], scaled[k, 4], scaled[k, 5] = v
        back = _mirrored(_field(conic, k, _POINT))
        beyond = max(_outside(_boost(back, u)), _outside(_boost(back, v)))
        if beyond > outward * conic[k, _NORM]:
            outward = beyond / conic[k, _NORM]
    return scaled, 1 / outward


@kernel
def add_correction(
    scaling: Scaling, slack: Floats, dual: Floats, scaled: Floats, gap: float, total: Floats
) -> None:
    """Add what the slack must make up, for a predictor's curvature and to stay at this gap.

    It is W u, where u times the point is the predictor's slack times its dual, less the gap.
    """
    first, _, at_dual, _, conic = scaling
    s, z, found = slack[first:], dual[first:], total[first:]
    for k in range(len(at_dual)):
        found[k] += (s[k] * z[k] - gap) / at_dual[k]
    found, count = total[first + len(at_dual) :], len(conic)
    for k in range(count):
        u, v, point = _field(scaled, k, 0), _field(scaled, k, 3), _field(conic, k, _POINT)
        product = (_dot(u, v) - gap, u[0] * v[1] + v[0] * u[1], u[0] * v[2] + v[0] * u[2])
        head = _dot(_mirrored(point), product)
        rest = _times(1 / point[0], _plus(product, _times(-head, point)))
        boosted = _boost(_field(conic, k, _AXIS), (head, rest[1], rest[2]))
        made_up = _times(conic[k, _SIZE] / conic[k, _NORM], boosted)
        _put(found, k, count, _plus(_get(found, k, count), made_up))


@inner
def _get(rows: Floats, cone: int, cones: int) -> Triple:
    return rows[cone], rows[np.uint64(cone + cones)], rows[np.uint64(cone + 2 * cones)]


@inner
def _put(rows: Floats, cone: int, cones: int, u: Triple) -> None:
    rows[cone], rows[np.uint64(cone + cones)], rows[np.uint64(cone + 2 * cones)] = u


@inner
def _field(conic: Floats, cone: int, first: int) -> Triple:
    return conic[cone, first], conic[cone, first + 1], conic[cone, first + 2]


@inner
def _dot(u: Triple, v: Triple) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inner
def _plus(u: Triple, v: Triple) -> Triple:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inner
def _times(factor: float, u: Triple) -> Triple:
    return factor * u[0], factor * u[1], factor * u[2]


@inner
def _mirrored(u: Triple) -> Triple:
    return u[0], -u[1], -u[2]


@inner
def _outside(u: Triple) -> float:
    """How far u lies outside the cone."""
    return math.sqrt(u[1] * u[1] + u[2] * u[2]) - u[0]


@inner
def _norm(u: Triple) -> float:
    radius = math.sqrt(u[1] * u[1] + u[2] * u[2])
    return math.sqrt((u[0] - radius) * (u[0] + radius))


@inner
def _boost(axis: Triple, u: Triple) -> Triple:
    """The hyperbolic rotation that takes (1, 0, 0) to `axis`."""
    head = _dot(axis, u)
    along = (u[0] + head) * (1 / (1 + axis[0]))
    return head, u[1] + along * axis[1], u[2] + along * axis[2]
