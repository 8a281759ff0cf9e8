"""The marginals of an optimum, from the factors of the iteration that reached it."""

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.interior_point import Newton
from cosim.solver.structured.system import BorderPlaces


class NewtonMarginals:
    def __init__(self, newton: Newton, dual: Floats, unit_price: float) -> None:
        self._newton: Newton | None = newton
        self._border = BorderPlaces.of(newton.system.cones, newton.system.blocks).rows
        self.duals = unit_price * dual[self._border]

    def slopes(self, gradients: Floats) -> Floats:
        if not self._newton:
            return np.full((len(gradients), len(self.duals)), np.nan)
        newton, blocks = self._newton, self._newton.system.blocks
        on_fleet = np.zeros((blocks.variables, len(gradients)))
        on_fleet[: blocks.stated] = gradients[:, : blocks.stated].T
        for_x = np.hstack([(blocks.basis.T @ on_fleet).T, gradients[:, blocks.stated :]])
        unmoved = np.zeros(len(newton.system.b))
        return np.array([newton.solve(row.copy(), unmoved)[1][self._border] for row in for_x])

    def release(self) -> None:
        self._newton = None
