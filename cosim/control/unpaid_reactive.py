"""Keeps a market from paying for what reactive power does to the import of active power."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Flags
from cosim.control.coupling import Coupling
from cosim.control.task import Coordinator, Solution, Task
from cosim.devices.fleet import Fleet


class UnpaidReactive:
    """A `Coordinator` whose market sees the kW that inverters would cause without their kvar.

    The network's rows still see everything, so reactive power is used where it relieves a limit.
    """

    def __init__(self, coordinator: Coordinator, fleet: Fleet) -> None:
        self._coordinator = coordinator
        kinds = [fleet.as_modelled(name) for name in fleet.by_kind]
        self._of_inverter: Flags = np.concatenate(
            [np.full(len(kind.port_kva), kind.free_reactive_power) for kind in kinds]
        )

    def paid_part(self, kva: Complexes) -> Complexes:
        """Injections, or a gradient, without the inverters' reactive part."""
        return np.where(self._of_inverter, kva.real, kva)

    def solve(self, task: Task, coupling: Coupling) -> Solution | None:
        return self._coordinator.solve(task, self._unpaid(coupling))

    def _unpaid(self, coupling: Coupling) -> Coupling:
        gradient, extend = self.paid_part(coupling.import_gradient), coupling.extended
        if gradient.shape[2] == 2:  # the second import is in kvar
            gradient[:, :, 1] = coupling.import_gradient[:, :, 1]

        def extended(kva: Complexes) -> Coupling | None:
            wider = extend(kva) if extend else None
            return self._unpaid(wider) if wider else None

        return replace(coupling, import_gradient=gradient, extended=extended if extend else None)
