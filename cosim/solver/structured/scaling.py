"""The Nesterov-Todd scaling W of a primal-dual pair, and the algebra of a step in its terms."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.kernels import helper, kernel

Triple: TypeAlias = tuple[float, float, float]
SYMMETRIC_ENTRIES = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
"""The order in which a cone's symmetric 3 x 3 block is kept."""
# For each cone, W is its size times the boost to its axis. The point is kept with a norm of one.
_AXIS, _POINT, _SIZE, _NORM, _FIELDS = 0, 3, 6, 7, 8


class ScaledStep(NamedTuple):
    """A change of the slack times the inverse of W, and a change of the dual times W."""

    slack: Floats
    dual: Floats
    longest: float
    """The multiple of the change at which the slack or the dual leaves its cone."""


class Scaling:
    """W times the dual, and the inverse of W times the slack, are the same *point*.

    For an inequality, W² is slack / dual, so its step needs no scaling and is kept as it is.
    """

    def __init__(self, cones: Cones, slack: Floats, dual: Floats) -> None:
        self._first, self._middle = cones.equalities, cones.equalities + cones.inequalities
        self._slack, self._dual = (
            slack[self._first : self._middle],
            dual[self._first : self._middle],
        )
        self.linear_weights = self._dual / self._slack
        """The inverse of W² for each inequality."""
        self._conic = _scale(slack[self._middle :], dual[self._middle :])

    def conic_square(self, first: int, stop: int, inverse: bool) -> Floats:
        """W² or its inverse for these cones, with a row for each of `SYMMETRIC_ENTRIES`."""
        return _square(self._conic[first:stop], inverse)

    def weighted(self, vector: Floats) -> Floats:
        """The inverse of W², times the vector."""
        return _weighted(self.linear_weights, self._conic, self._first, vector)

    def scaled(self, slack: Floats, dual: Floats) -> ScaledStep:
        return ScaledStep(*_scaled(self._slack, self._dual, self._conic, self._first, slack, dual))

    def correction(self, predictor: ScaledStep, gap: float) -> Floats:
        """What the slack must make up, for the predictor's curvature and to stay at this gap."""
        slack, dual, _ = predictor
        return _correction(self._dual, self._conic, self._first, slack, dual, gap)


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
def _square(conic: Floats, inverse: bool) -> Floats:
    square = np.empty((6, len(conic)))
    for k in range(len(conic)):
        (a, b, c), factor = _field(conic, k, _AXIS), conic[k, _SIZE] ** 2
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
def _weighted(linear: Floats, conic: Floats, first: int, vector: Floats) -> Floats:
    product, middle, count = np.zeros(len(vector)), first + len(linear), len(conic)
    given, found = vector[first:], product[first:]
    for k in range(len(linear)):
        found[k] = linear[k] * given[k]
    given, found = vector[middle:], product[middle:]
    for k in range(count):
        axis, u = _mirrored(_field(conic, k, _AXIS)), _get(given, k, count)
        turned = _plus(_times(2 * _dot(axis, u), axis), (-u[0], u[1], u[2]))
        _put(found, k, count, _times(1 / conic[k, _SIZE] ** 2, turned))
    return product


@kernel
def _scaled(
    at_slack: Floats, at_dual: Floats, conic: Floats, first: int, slack: Floats, dual: Floats
) -> tuple[Floats, Floats, float]:
    scaled_slack, scaled_dual, outward = slack.copy(), dual.copy(), 1e-9
    s, z = slack[first:], dual[first:]
    for k in range(len(at_slack)):
        if -s[k] > outward * at_slack[k] or -z[k] > outward * at_dual[k]:
            outward = max(-s[k] / at_slack[k], -z[k] / at_dual[k])
    middle, count = first + len(at_slack), len(conic)
    s, z = scaled_slack[middle:], scaled_dual[middle:]
    for k in range(count):
        axis, size = _field(conic, k, _AXIS), conic[k, _SIZE]
        u = _times(1 / size, _boost(_mirrored(axis), _get(s, k, count)))
        v = _times(size, _boost(axis, _get(z, k, count)))
        _put(s, k, count, u)
        _put(z, k, count, v)
        back = _mirrored(_field(conic, k, _POINT))
        beyond = max(_outside(_boost(back, u)), _outside(_boost(back, v)))
        if beyond > outward * conic[k, _NORM]:
            outward = beyond / conic[k, _NORM]
    return scaled_slack, scaled_dual, 1 / outward


@kernel
def _correction(
    at_dual: Floats, conic: Floats, first: int, slack: Floats, dual: Floats, gap: float
) -> Floats:
    """W u, for the u whose product with the point is that of slack and dual, less the gap."""
    correction, middle, count = np.zeros(len(slack)), first + len(at_dual), len(conic)
    s, z, found = slack[first:], dual[first:], correction[first:]
    for k in range(len(at_dual)):
        found[k] = (s[k] * z[k] - gap) / at_dual[k]
    s, z, found = slack[middle:], dual[middle:], correction[middle:]
    for k in range(count):
        u, v, point = _get(s, k, count), _get(z, k, count), _field(conic, k, _POINT)
        product = (_dot(u, v) - gap, u[0] * v[1] + v[0] * u[1], u[0] * v[2] + v[0] * u[2])
        head = _dot(_mirrored(point), product)
        rest = _times(1 / point[0], _plus(product, _times(-head, point)))
        boosted = _boost(_field(conic, k, _AXIS), (head, rest[1], rest[2]))
        _put(found, k, count, _times(conic[k, _SIZE] / conic[k, _NORM], boosted))
    return correction


@helper
def _get(rows: Floats, cone: int, cones: int) -> Triple:
    return rows[cone], rows[np.uint64(cone + cones)], rows[np.uint64(cone + 2 * cones)]


@helper
def _put(rows: Floats, cone: int, cones: int, u: Triple) -> None:
    rows[cone], rows[np.uint64(cone + cones)], rows[np.uint64(cone + 2 * cones)] = u


@helper
def _field(conic: Floats, cone: int, first: int) -> Triple:
    return conic[cone, first], conic[cone, first + 1], conic[cone, first + 2]


@helper
def _dot(u: Triple, v: Triple) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@helper
def _plus(u: Triple, v: Triple) -> Triple:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@helper
def _times(factor: float, u: Triple) -> Triple:
    return factor * u[0], factor * u[1], factor * u[2]


@helper
def _mirrored(u: Triple) -> Triple:
    return u[0], -u[1], -u[2]


@helper
def _outside(u: Triple) -> float:
    """How far u lies outside the cone."""
    return math.sqrt(u[1] ** 2 + u[2] ** 2) - u[0]


@helper
def _norm(u: Triple) -> float:
    radius = math.sqrt(u[1] ** 2 + u[2] ** 2)
    return math.sqrt((u[0] - radius) * (u[0] + radius))


@helper
def _boost(axis: Triple, u: Triple) -> Triple:
    """The hyperbolic rotation that takes (1, 0, 0) to `axis`."""
    head = _dot(axis, u)
    along = (u[0] + head) * (1 / (1 + axis[0]))
    return head, u[1] + along * axis[1], u[2] + along * axis[2]
