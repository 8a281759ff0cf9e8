"""Solves the devices' half and the aggregator's half as one problem."""

from cosim.control.conic import Program
from cosim.control.coupling import Coupling
from cosim.control.fleet_model import FleetModel
from cosim.control.solvers import solve
from cosim.control.task import Solution, Task


class Central:
    def __init__(self, fleet: FleetModel, solver: str) -> None:
        self.fleet, self._solver = fleet, solver

    def solve(self, task: Task, coupling: Coupling) -> Solution | None:
        program = Program()
        columns = self.fleet.add_to(program, task)
        coupling.add_to(program, columns.p, columns.q)
        found = solve(program, self._solver, self.fleet.unit_kw, task.unit_price)
        if found is None:
            return None
        return Solution(columns.kva(found.x), found.objective, columns.comfort_relaxed(found.x))
