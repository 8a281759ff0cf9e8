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
        assert self._newton
        system, found = self._newton.system, []
        blocks, no_change = system.blocks, np.zeros(len(system.b))
        for gradient in gradients:
            on_fleet = np.pad(gradient[: blocks.stated], (0, blocks.variables - blocks.stated))
            for_x = np.append(on_fleet @ blocks.basis, gradient[blocks.stated :])
            found.append(self._newton.solve(for_x, no_change)[1][self._border])
        return np.array(found)

    def release(self) -> None:
        self._newton = None
