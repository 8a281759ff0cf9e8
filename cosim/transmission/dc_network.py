"""The DC power flow: how injections at buses share themselves among the lines."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim.arrays import Flags, Floats, Indices
from cosim.errors import RunError


@dataclass(frozen=True, eq=False)
class Lines:
    names: list[str]
    ends: Indices
    """A row a line: the bus that a positive flow leaves, and the one that it reaches."""
    mw_per_radian: Floats
    shift_radians: Floats
    rating_mw: Floats
    """Infinite where there is none."""
    angle_limits_mw: Floats
    """A row a line: the flows at the least and the greatest difference of angle allowed."""
    loss_per_mw2: Floats


class DcNetwork:
    """With one set of lines closed. A line carries `mw_per_radian` (angle across - shift)."""

    def __init__(self, lines: Lines, closed: Flags, buses: int) -> None:
        count = len(closed)
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), lines.ends.ravel())),
            shape=(count, buses),
        )
        joined = abs(incidence[np.flatnonzero(closed)])
        self.islands, self.island_of = connected_components(joined.T @ joined)
        susceptance = closed * lines.mw_per_radian
        self._per_angle = sparse.csr_array(incidence.multiply(susceptance[:, None]))
        self._shifted_mw = -susceptance * lines.shift_radians
        self._shift_injection_mw = incidence.T @ self._shifted_mw
        # The first bus of each island has the angle zero.
        references = np.unique(self.island_of, return_index=True)[1]
        self._others = others = np.delete(np.arange(buses), references)
        laplacian = sparse.csc_array((incidence.T @ self._per_angle)[others][:, others])
        try:
            self._factors = splu(laplacian) if len(others) else None
        except RuntimeError:
            raise RunError("the reactances of parallel branches cancel. Correct them.") from None
        self._shift_factors: dict[int, Floats] = {}

    def angles(self, injection_mw: Floats) -> Floats:
        return self._solved(injection_mw - self._shift_injection_mw)

    def flows_mw(self, injection_mw: Floats) -> Floats:
        return np.asarray(self._per_angle @ self.angles(injection_mw) + self._shifted_mw)

    def shift_factors(self, lines: Indices) -> Floats:
        """A row a line: its flow for one MW that enters at each bus."""
        for line in set(lines.tolist()) - self._shift_factors.keys():
            self._shift_factors[line] = self._solved(self._per_angle[[line]].toarray()[0])
        return np.reshape([self._shift_factors[line] for line in lines], (-1, len(self.island_of)))

    def _solved(self, injection_mw: Floats) -> Floats:
        angles = np.zeros(len(injection_mw))
        if self._factors:
            angles[self._others] = self._factors.solve(injection_mw[self._others])
        return angles
