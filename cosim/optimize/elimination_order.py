"""Keeps the network rows of a long horizon from making Clarabel slow.

Clarabel orders its elimination by least degree. So it removes each battery's chain of states first,
which joins the network rows of all steps into one dense block. Rows that say 0 <= 1 about the
states of one step raise their degree. The elimination then goes step by step, to the same optimum.
"""

import numpy as np

from cosim.arrays import Indices
from cosim.solver.conic import Program, Rows

FEW_ROWS = 100  # a dense block of this size costs nothing
SPARE_DEGREE = 10


def postpone_states(program: Program, p: Indices, rows_of_point: list[int]) -> None:
    if p.shape[1] == 1 or sum(rows_of_point) <= max(FEW_ROWS, 0):
        return
    states, steps = _states(program, p)
    # Step by step, blocks hold the states of a step; all at once, they hold every network row.
    if sum(rows_of_point) < 2 * len(states) / p.shape[1] + FEW_ROWS:
        return
    copies = max(rows_of_point) + SPARE_DEGREE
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
