"""A compiled fleet's rows, whole or cut into steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Indices, Sparse
from cosim.solver.conic import Compiled
from cosim.solver.structured.unsuited import UnsuitedError

# A copy is kept in a unit this large, so that its step's equality eliminates it and not the state.
# A state's bounds then stay simple, which keeps digits when they bind.
COPY_UNIT = 4.0


class FleetMatrices(NamedTuple):
    """The columns are the statement's variables, and then any copies of them."""

    equalities: Sparse
    inequalities: Sparse
    cones: Sparse
    curvature: Sparse
    """The upper half of P."""
    links: Sparse
    """A row for each copy, which is zero where it equals its original."""
    steps: Indices
    """Of each column."""
    row_steps: list[Indices]
    """Of each equality, each inequality and each cone."""
    is_cut: bool = False

    @classmethod
    def of(cls, compiled: Compiled, p: Indices, q: Indices) -> "FleetMatrices":
        """`p` and `q` are shaped (trajectories, steps, ports)."""
        if set(compiled.cone_sizes) - {3}:
            raise UnsuitedError
        equalities, inequalities, cones = parts = [sp.csr_array(rows) for rows in compiled.blocks]
        rows, (_, end, _) = sp.vstack(parts, format="coo"), _ends(parts)
        # A cone's three rows must stay together.
        unit = np.where(rows.row < end, rows.row, end + (rows.row - end) // 3)
        steps = np.full(compiled.size, -1)
        steps[p] = steps[q] = np.arange(p.shape[1])[:, None]
        unit_steps = spread_steps(unit, rows.col, np.full(end + cones.shape[0] // 3, -1), steps)
        no_links, row_steps = (
            sp.csr_array((0, compiled.size)),
            np.split(unit_steps, _ends(parts)[:2]),
        )
        return cls(equalities, inequalities, cones, compiled.curvature, no_links, steps, row_steps)

    def cut_into_steps(self) -> "FleetMatrices":
        """Give each step its own copy of the earlier variables that its rows use, such as the
        stored energy at its start."""
        size, steps, ends = len(self.steps), self.steps, _ends(self[:3])
        rows = sp.vstack(self[:3], format="coo")
        if (steps[self.curvature.row] != steps[self.curvature.col]).any():
            raise UnsuitedError
        entry_steps = np.concatenate([*self.row_steps[:2], self.row_steps[2].repeat(3)])[rows.row]
        is_later = entry_steps > steps[rows.col]
        keys = entry_steps[is_later] * size + rows.col[is_later]
        copies, copy = np.unique(keys, return_inverse=True)
        column, width = rows.col.copy(), size + len(copies)
        column[is_later] = size + copy
        values = np.where(is_later, COPY_UNIT * rows.data, rows.data)
        cut = sp.csr_array((values, (rows.row, column)), shape=(ends[2], width))
        link = np.arange(len(copies))
        entries = np.repeat([-1.0, COPY_UNIT], len(copies))
        places = np.tile(link, 2), np.append(copies % size, size + link)
        curvature = self.curvature.data, (self.curvature.row, self.curvature.col)
        return FleetMatrices(
            cut[: ends[0]],
            cut[ends[0] : ends[1]],
            cut[ends[1] :],
            sp.coo_array(curvature, shape=(width, width)),
            sp.csr_array((entries, places), shape=(len(copies), width)),
            np.append(steps, copies // size),
            self.row_steps,
            is_cut=True,
        )


def _ends(parts: Sequence[Sparse]) -> Indices:
    return np.cumsum([part.shape[0] for part in parts])


def spread_steps(row: Indices, column: Indices, row_steps: Indices, steps: Indices) -> Indices:
    """Fill in the columns' `steps` where they are -1, from the entries of a sparse matrix.

    A row belongs to the last step of its columns, and a column to the first step of its rows.
    Returns the rows' steps, which are at least `row_steps`.
    """
    row_steps, never = row_steps.copy(), np.iinfo(int).max
    while True:
        np.maximum.at(row_steps, row, steps[column])
        reached = (steps[column] < 0) & (row_steps[row] >= 0)
        if not reached.any():
            steps[steps < 0] = 0
            return np.maximum(row_steps, 0)
        steps[column[reached]] = never
        np.minimum.at(steps, column[reached], row_steps[row[reached]])
