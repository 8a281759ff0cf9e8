"""The algebra of inequalities and three-dimensional second-order cones.

A vector holds the equalities, then the inequalities, then the cones as three rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats

_SIGNS = np.array([[1.0], [-1.0], [-1.0]])


@dataclass(frozen=True)
class Cones:
    equalities: int
    inequalities: int
    cones: int

    @property
    def size(self) -> int:
        return self.equalities + self.inequalities + 3 * self.cones

    def split(self, vector: Any) -> tuple[Any, Any]:
        """Views of the inequalities, and of the cones shaped (3, cones)."""
        middle = self.equalities + self.inequalities
        return vector[self.equalities : middle], vector[middle:].reshape(3, self.cones)

    def join(self, linear: Floats, conic: Floats) -> Floats:
        return np.concatenate([np.zeros(self.equalities), linear, conic.ravel()])

    def identity(self) -> Floats:
        return self.join(np.ones(self.inequalities), np.repeat([1.0, 0.0, 0.0], self.cones))

    def product(self, u: Floats, v: Floats) -> Floats:
        (u_linear, u_conic), (v_linear, v_conic) = self.split(u), self.split(v)
        conic = u_conic[0] * v_conic + v_conic[0] * u_conic
        conic[0] = _dot(u_conic, v_conic)
        return self.join(u_linear * v_linear, conic)

    def inverse(self, vector: Floats) -> Floats:
        linear, conic = self.split(vector)
        return self.join(1 / linear, _SIGNS * conic / _determinant(conic))

    def inside(self, vector: Floats, depth: float) -> Floats:
        """The vector, moved until it lies at least `depth` inside the cones."""
        linear, conic = self.split(vector.copy())
        conic[0] = np.maximum(conic[0], np.hypot(conic[1], conic[2]) + depth)
        return self.join(np.maximum(linear, depth), conic)


class Scaling:
    """The Nesterov-Todd scaling W of a primal-dual pair: W z = inverse(W) s = `point`."""

    def __init__(self, cones: Cones, slack: Floats, dual: Floats) -> None:
        self.cones = cones
        (s_linear, s_conic), (z_linear, z_conic) = cones.split(slack), cones.split(dual)
        self.linear = np.sqrt(s_linear / z_linear)
        s_norm, z_norm = np.sqrt(_determinant(s_conic)), np.sqrt(_determinant(z_conic))
        s_unit, z_unit = s_conic / s_norm, z_conic / z_norm
        self._axis = (s_unit + _SIGNS * z_unit) / np.sqrt(2 + 2 * _dot(s_unit, z_unit))
        self._mirrored_axis = _SIGNS * self._axis
        self._size = np.sqrt(s_norm / z_norm)
        self.point = self.times(dual)
        self._point_norm = np.sqrt(s_norm * z_norm)
        self._mirrored_point = _SIGNS * cones.split(self.point)[1] / self._point_norm

    def times(self, vector: Floats) -> Floats:
        linear, conic = self.cones.split(vector)
        return self.cones.join(linear * self.linear, self._size * _boost(self._axis, conic))

    def over(self, vector: Floats) -> Floats:
        linear, conic = self.cones.split(vector)
        return self.cones.join(
            linear / self.linear, _boost(self._mirrored_axis, conic) / self._size
        )

    def conic_square(self, which: slice, inverse: bool) -> Floats:
        """Each cone's block of W², or of its inverse, shaped (3, 3, cones)."""
        axis = (self._mirrored_axis if inverse else self._axis)[:, which]
        blocks = 2 * axis[:, None] * axis[None] - np.diagflat(_SIGNS)[:, :, None]
        return np.asarray(blocks * self._size[which] ** (-2 if inverse else 2))

    def divided_by_point(self, vector: Floats) -> Floats:
        """The u for which product(point, u) = vector."""
        (linear, conic), (p_linear, p_conic) = (
            self.cones.split(vector),
            self.cones.split(self.point),
        )
        first = _dot(self._mirrored_point, conic) / self._point_norm
        quotient = (conic - first * p_conic) / p_conic[0]
        quotient[0] = first
        return self.cones.join(linear / p_linear, quotient)

    def longest_step(self, direction: Floats) -> float:
        """How far `point` can move along a scaled direction within the cones."""
        linear, conic = self.cones.split(direction)
        p_linear, _ = self.cones.split(self.point)
        seen = _boost(self._mirrored_point, conic)
        outward = (np.sqrt(seen[1] ** 2 + seen[2] ** 2) - seen[0]) / self._point_norm
        return float(1 / max(outward.max(initial=0), -(linear / p_linear).min(initial=0), 1e-9))


def _dot(u: Floats, v: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", u, v))


def _determinant(u: Floats) -> Floats:
    radius = np.sqrt(u[1] ** 2 + u[2] ** 2)
    return np.asarray((u[0] - radius) * (u[0] + radius))


def _boost(axis: Floats, u: Floats) -> Floats:
    """The hyperbolic rotation that takes (1, 0, 0) to `axis`."""
    first = _dot(axis, u)
    rotated = u + (u[0] + first) / (1 + axis[0]) * axis
    rotated[0] = first
    return np.asarray(rotated)
