"""The constraints' cones: inequalities, and three-dimensional second-order cones.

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
    def degree(self) -> int:
        return self.inequalities + self.cones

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

    def inverse(self, vector: Floats) -> Floats:
        linear, conic = self.split(vector)
        radius = np.hypot(conic[1], conic[2])
        return self.join(1 / linear, _SIGNS * conic / ((conic[0] - radius) * (conic[0] + radius)))

    def centred(self, slack_less_dual: Floats, gap: float) -> tuple[Floats, Floats]:
        """The slack and the dual on the central path at this gap that have this difference.

        So a limit that bound keeps about its price, and one that did not keeps about its room.
        """

        def slack_of(difference: Floats) -> Floats:
            larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * gap)) / 2
            return np.asarray(np.where(difference > 0, larger, gap / larger))

        linear, conic = self.split(slack_less_dual.copy())
        radius = np.hypot(conic[1], conic[2])
        high, low = slack_of(conic[0] + radius), slack_of(conic[0] - radius)
        conic *= (high - low) / np.maximum(2 * radius, 1e-300)
        conic[0] = (high + low) / 2
        centred_slack = self.join(slack_of(linear), conic)
        centred_dual = gap * self.inverse(centred_slack)
        centred_dual[: self.equalities] = -slack_less_dual[: self.equalities]
        return centred_slack, centred_dual

    def inside(self, vector: Floats, depth: float) -> Floats:
        """The vector, moved until it lies at least `depth` inside the cones."""
        linear, conic = self.split(vector.copy())
        conic[0] = np.maximum(conic[0], np.hypot(conic[1], conic[2]) + depth)
        return self.join(np.maximum(linear, depth), conic)
