"""The central solver for a long period, whose network rows would otherwise make it slow.

Clarabel orders its elimination by least degree. So it removes each battery's chain of states first,
which joins the network rows of all steps into one dense block. Rows that say 0 <= 1 about the
states of one step raise their degree. The elimination then goes step by step, to the same optimum.
"""

import numpy as np

from cosim.arrays import Indices
from cosim.control.coupling import Coupling
from cosim.control.fleet_model import FleetModel
from cosim.control.task import Solution, Task
from cosim.solver.conic import Program, Rows
from cosim.solver.solvers import solve

FEW_ROWS = 100  # a dense block of this size costs nothing
SPARE_DEGREE = 10


class PeriodCentral:
    def __init__(self, fleet: FleetModel, solver: str) -> None:
        self._fleet, self._solver = fleet, solver

    def solve(self, task: Task, coupling: Coupling) -> Solution | None:
        program = Program()
        columns = self._fleet.add_to(program, task)
        if self._solver == "clarabel" and coupling.rows:
            rows = [len(r.line_bound) + 3 * len(r.cone_radius) for r in coupling.rows.values()]
            _postpone_states(program, columns.p, rows)
        coupling.add_to(program, columns.p, columns.q)
        found = solve(program, self._solver, self._fleet.unit_kw, task.unit_price)
        if found is None:
            return None
        return Solution(columns.kva(found.x), found.objective, columns.comfort_relaxed(found.x))


def _postpone_states(program: Program, p: Indices, rows_of_site: list[int]) -> None:
    states, steps = _states(program, p)
    # Step by step, blocks hold the states of a step; all at once, they hold every network row.
    if sum(rows_of_site) < 2 * len(states) / p.shape[1] + FEW_ROWS:
        return
    copies = max(rows_of_site) + SPARE_DEGREE
    row = (steps[:, None] * copies + np.arange(copies)).ravel()
    bound = np.ones((steps.max(initial=-1) + 1) * copies)
    program.inequalities.append(Rows(row, np.repeat(states, copies), np.zeros(len(row)), bound))


def _states(program: Program, p: Indices) -> tuple[Indices, Indices]:
    """The columns that share rows with the powers of two steps, and the earlier step of each."""
    step_of_column = np.full(program.size, -1)
    step_of_column[p] = np.arange(p.shape[1])[:, None]
    first, last = np.full(program.size, p.shape[1]), np.full(program.size, -1)
    for block in (*program.equalities, *program.inequalities):
        step_of_row = np.full(len(block.bound), -1)
        np.maximum.at(step_of_row, block.row, step_of_column[block.column])
        step = step_of_row[block.row]
        np.minimum.at(first, block.column[step >= 0], step[step >= 0])
        np.maximum.at(last, block.column, step)
    states = np.flatnonzero((last > first) & (step_of_column < 0))
    return states, first[states]
