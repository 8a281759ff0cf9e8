"""Iterates the engine's power flow for as long as that makes it better."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.network import Convergence

MAX_ITERATIONS = 500
LOOSE_PU = 1e-5
"""The fallback. A load that jumps at a voltage limit, or rounding noise on a winding that has no
ground, can keep a power flow from ever meeting the tight tolerance."""
_ROUND = 24  # iterations between looks at the progress
_PROGRESS = 0.8  # a round must shrink the change of an iteration to this share
_COARSE_PU = 1e-3


class Iteration:
    """`restart` undoes what the last solution left in the elements."""

    def __init__(self, dss: Any, nodes: int, restart: Callable[[], None]) -> None:
        self._dss, self._solution, self._nodes, self._restart = dss, dss.Solution, nodes, restart

    def volts(self) -> Complexes:
        """A writable view of the engine's node voltages, without its ground entry."""
        memory = self._dss.dss_ffi.buffer(self._dss.YMatrix.VVector(), 16 * (self._nodes + 1))
        return np.frombuffer(memory, dtype=complex)[1:]

    def solve(self, start: Complexes, convergence: Convergence) -> bool:
        """Whether a solution was found. The engine then holds it."""
        tolerance_pu, further = convergence
        if tolerance_pu < LOOSE_PU and self._converges(start, tolerance_pu):
            return True
        self._begin(start)
        if not self._run(LOOSE_PU, MAX_ITERATIONS):
            return False
        if further:
            self._run(0.0, further)
        return True

    def reachable(self, start: Complexes) -> Convergence:
        """The default, unless the power flow gets near its solution and then only jitters."""
        tight = Convergence()
        counts = []
        for tolerance_pu in (_COARSE_PU, LOOSE_PU):
            self._begin(start)
            if not self._run(tolerance_pu, MAX_ITERATIONS):
                return tight
            counts.append(self._solution.Iterations())
        further = max(counts[1] - counts[0], 2)  # what two more digits should take
        self._run(0.0, 2 * further)
        changes = [self._change_pu() for _ in range(2)]
        if max(changes) < tight.tolerance_pu:
            return tight
        changes += [self._change_pu() for _ in range(8)]
        if np.median(changes) < tight.tolerance_pu or (np.diff(changes) < 0).all():
            return tight
        return Convergence(LOOSE_PU, further)

    def _converges(self, start: Complexes, tolerance_pu: float) -> bool:
        self._begin(start)
        last_pu = np.inf
        for _ in range(MAX_ITERATIONS // _ROUND):
            if self._run(tolerance_pu, _ROUND):
                return True
            change_pu = self._change_pu()
            if not change_pu < _PROGRESS * last_pu:
                break
            last_pu = change_pu
        return False

    def _begin(self, start: Complexes) -> None:
        self._restart()
        self.volts()[:] = start

    def _run(self, tolerance_pu: float, iterations: int) -> bool:
        self._solution.Convergence(tolerance_pu)
        self._solution.MaxIterations(iterations)
        self._solution.Solve()
        return bool(self._solution.Converged() and np.isfinite(self.volts()).all())

    def _change_pu(self) -> float:
        """Make one iteration, and return the engine's own measure of what it changed."""
        before_pu = np.array(self._dss.Circuit.AllBusMagPu())
        self._run(0.0, 1)
        with np.errstate(invalid="ignore"):
            return float(np.abs(self._dss.Circuit.AllBusMagPu() - before_pu).max())
