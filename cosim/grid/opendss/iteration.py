"""Iterates the engine's power flow for as long as that makes it better."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.grid.network import Convergence

MAX_ITERATIONS = 500
TIGHT_PU, LOOSE_PU = 1e-7, 1e-5
"""A load that jumps at a voltage limit, or rounding on a winding that has no ground, can keep a
power flow from ever meeting the first tolerance."""
_COARSE_PU = 1e-3
_PROGRESS = 0.995  # two iterations must shrink the change to this share
_PATIENCE = 30  # iterations, while the change is still above the loose tolerance


class Iteration:
    """`base_v` is each node's, and `restart` undoes what the last solution left in the elements."""

    def __init__(self, dss: Any, base_v: Floats, restart: Callable[[], None]) -> None:
        self._dss, self._solution, self._restart = dss, dss.Solution, restart
        self.controls_acted = False
        """In the last solve."""
        self._base_v = np.maximum(base_v, 1.0)

    def volts(self) -> Complexes:
        """A writable view of the engine's node voltages, without its ground entry."""
        memory = self._dss.dss_ffi.buffer(self._dss.YMatrix.VVector(), 16 * (len(self._base_v) + 1))
        return np.frombuffer(memory, dtype=complex)[1:]

    def solve(self, start: Complexes, convergence: Convergence) -> bool:
        """Whether a solution was found. The engine then holds it."""
        self.controls_acted = False
        self._begin(start)
        if convergence.stalls:
            if found := self._run(LOOSE_PU, MAX_ITERATIONS):
                self._run(0.0, convergence.further_iterations)
            return found
        if self._run(TIGHT_PU, convergence.usual_iterations):
            return True
        change_pu, _ = self._go_on()
        if change_pu <= TIGHT_PU:
            return True
        if not change_pu <= LOOSE_PU:
            self._begin(start)
        return self._run(LOOSE_PU, MAX_ITERATIONS)

    def probe(self, start: Complexes) -> Convergence:
        """What the power flow at the present load can reach."""
        self._begin(start)
        if not self._run(LOOSE_PU, MAX_ITERATIONS):
            return Convergence()
        to_loose = self._solution.Iterations()
        change_pu, to_tight = self._go_on()
        if change_pu <= TIGHT_PU:
            return Convergence(to_loose + to_tight)
        self._begin(start)
        self._run(_COARSE_PU, MAX_ITERATIONS)
        two_digits = max(to_loose - self._solution.Iterations(), 2)
        return Convergence(to_loose + two_digits, two_digits)

    def _go_on(self) -> tuple[float, int]:
        """Iterate while it helps. Gives the last change, 0 once converged, and the count."""
        changes_pu: list[float] = []
        magnitudes_v = np.abs(self.volts())
        for count in range(1, MAX_ITERATIONS):
            if self._run(TIGHT_PU, 1):
                return 0.0, count
            before_v, magnitudes_v = magnitudes_v, np.abs(self.volts())
            if not np.isfinite(magnitudes_v).all():
                return np.inf, count
            changes_pu.append(float((np.abs(magnitudes_v - before_v) / self._base_v).max()))
            now_pu = max(changes_pu[-2:])
            back = 2 if now_pu <= LOOSE_PU else _PATIENCE
            if count >= back + 2 and now_pu > _PROGRESS * max(changes_pu[-back - 2 : -back]):
                break
        return now_pu, count

    def _begin(self, start: Complexes) -> None:
        self._restart()
        self.volts()[:] = start

    def _run(self, tolerance_pu: float, iterations: int) -> bool:
        self._solution.Convergence(tolerance_pu)
        self._solution.MaxIterations(iterations)
        self._solution.Solve()
        self.controls_acted |= self._solution.ControlIterations() > 1
        return bool(self._solution.Converged() and np.isfinite(self.volts()).all())
