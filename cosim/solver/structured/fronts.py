"""Orders the tied rows of a chain by time, and says where their Schur complement is kept.

A step's *front* is the rows that are open in it. It *closes* those that no later step touches, and
*carries* the others on. Rows are known here by their rank in the order of closing.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Floats, Indices
from cosim.solver.structured.border import Border
from cosim.solver.structured.chain_system import ChainSystem
from cosim.solver.structured.fleet_matrices import spread_steps
from cosim.solver.structured.kernels import kernel
from cosim.solver.structured.scaling import SYMMETRIC_ENTRIES
from cosim.solver.structured.sparse_rows import SparseRows


class Fronts(NamedTuple):
    """Each `starts` has a place for every step, and one more for the end."""

    closed_starts: Indices
    """Of the ranks."""
    carried_starts: Indices
    carried: Indices
    """Their ranks, which rise within a step."""
    next_places: Indices
    """Where each of those stands in the next front."""
    factor_starts: Indices
    """A step keeps a square for its closed rows, and then those rows' entries with the carried."""


class FrontEntries(NamedTuple):
    """The tied rows' entries, step by step. A row is given by its place in the step's front."""

    variable_starts: Indices
    variables: Indices
    place_of_variable: Indices
    """Within its step."""
    sparse: SparseRows
    """A row for each variable."""
    dense_row_starts: Indices
    dense_rows: Indices
    dense_starts: Indices
    dense: Floats
    """For each step, a matrix of its variables by its dense rows."""


class ChainLayout:
    def __init__(self, system: ChainSystem) -> None:
        self._count = count = system.stages.steps
        row, column, value = system.tied_entries
        border = system.a.border
        piece_rows = border.rows[border.rank]
        piece_steps = np.repeat(np.arange(system.stages.count) % count, np.diff(border.edges))
        steps = _steps_of_variables(system, piece_rows, piece_steps)
        first, last = _spans(
            system, np.append(row, piece_rows), np.append(steps[column], piece_steps)
        )
        self.rows = system.tied_rows[np.argsort(last[system.tied_rows], kind="stable")]
        """By rank, the rows of b."""
        self.rank = np.zeros(system.cones.size, int)
        self.rank[self.rows] = np.arange(len(self.rows))
        self._last = last[self.rows]
        self._set_fronts(first[self.rows])
        places = self._places(steps[column], self.rank[row])
        sparse = sp.csr_array((value, (column, places)), shape=(len(steps), len(self.rows)))
        keys, of_piece = np.unique(
            self._keys(piece_steps, self.rank[piece_rows]), return_inverse=True
        )
        dense_steps, dense_ranks = np.divmod(keys, len(self.rows))
        variables = np.argsort(steps, kind="stable")
        variable_starts, row_starts = self._starts(steps[variables]), self._starts(dense_steps)
        place_of_variable = np.empty_like(variables)
        place_of_variable[variables] = np.arange(len(steps)) - variable_starts[steps[variables]]
        dense_starts = _running_sums(np.diff(variable_starts) * np.diff(row_starts))
        self.entries = FrontEntries(
            variable_starts, variables, place_of_variable, SparseRows.of(sparse), row_starts,
            self._places(dense_steps, dense_ranks), dense_starts, np.zeros(dense_starts[-1]),
        )  # fmt: skip
        _fill_dense(self.entries, border, of_piece - row_starts[piece_steps])

    @property
    def operations(self) -> float:
        """About how many one factorization takes."""
        closed, carried = (np.diff(starts).astype(float) for starts in self.fronts[:2])
        return float((closed**3 / 3 + closed * carried * (closed + carried)).sum())

    @property
    def factor_size(self) -> int:
        """With room for what the fronts carry on."""
        return int((self.fronts.factor_starts[1:] + np.diff(self._carried_starts) ** 2).max())

    def squares(self, cone_rows: Indices) -> tuple[SparseRows, Indices]:
        """A row for each step, with the addresses of W² in the factor. And for each address, which
        value it takes: of the diagonal by rank, and then of the cones by `SYMMETRIC_ENTRIES`."""
        diagonal, cones = np.arange(len(self.rows)), self.rank[cone_rows].T
        row, column = (
            np.append(diagonal, cones[list(side)]) for side in zip(*SYMMETRIC_ENTRIES, strict=True)
        )
        starts, step = self._closed_starts, self._last[row]
        within = (row - starts[step]) * np.diff(starts)[step] + column - starts[step]
        order = np.argsort(step, kind="stable")
        addresses = (self.fronts.factor_starts[step] + within)[order]
        indices = np.arange(self._count), self._starts(step[order]), addresses
        steps, step_starts, addresses = (array.astype(np.uint32) for array in indices)
        return SparseRows(steps, step_starts, addresses, np.zeros(len(order))), order

    def _set_fronts(self, first: Indices) -> None:
        lengths = self._last - first
        ranks = np.repeat(np.arange(len(first)), lengths)
        steps = first[ranks] + np.arange(len(ranks)) - _running_sums(lengths)[ranks]
        self._carried_keys = np.sort(self._keys(steps, ranks))
        steps, carried = np.divmod(self._carried_keys, len(self.rows))
        self._closed_starts, self._carried_starts = self._starts(self._last), self._starts(steps)
        closed = np.diff(self._closed_starts)
        factor_starts = _running_sums(closed * (closed + np.diff(self._carried_starts)))
        next_places = self._places(steps + 1, carried)
        self.fronts = Fronts(
            self._closed_starts, self._carried_starts, carried, next_places, factor_starts
        )

    def _places(self, steps: Indices, ranks: Indices) -> Indices:
        """Of rows in the fronts of these steps: first the closed rows, then the carried."""
        carried = np.searchsorted(self._carried_keys, self._keys(steps, ranks))
        after = self._closed_starts[steps + 1] + carried - self._carried_starts[steps]
        return np.where(self._last[ranks] == steps, ranks, after) - self._closed_starts[steps]

    def _keys(self, steps: Indices, ranks: Indices) -> Indices:
        return steps * len(self.rows) + ranks

    def _starts(self, rising_steps: Indices) -> Indices:
        return np.searchsorted(rising_steps, np.arange(self._count + 1))


def _steps_of_variables(system: ChainSystem, piece_rows: Indices, piece_steps: Indices) -> Indices:
    row, column, _ = system.tied_entries
    steps, row_steps = (
        np.append(system.blocks.steps, np.full(system.own, -1)),
        np.full(system.cones.size, -1),
    )
    np.maximum.at(row_steps, piece_rows, piece_steps)
    row_steps[system.cone_rows] = row_steps[system.cone_rows].max(axis=1, keepdims=True)
    spread_steps(row, column, row_steps, steps)
    return steps


def _spans(system: ChainSystem, rows: Indices, steps: Indices) -> tuple[Indices, Indices]:
    """The first and the last step that touch each row. A cone's rows share theirs."""
    first, last = np.full(system.cones.size, system.stages.steps), np.zeros(system.cones.size, int)
    np.minimum.at(first, rows, steps)
    np.maximum.at(last, rows, steps)
    first[system.cone_rows] = first[system.cone_rows].min(axis=1, keepdims=True)
    last[system.cone_rows] = last[system.cone_rows].max(axis=1, keepdims=True)
    return np.minimum(first, last), last


def _running_sums(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)])


@kernel
def _fill_dense(entries: FrontEntries, border: Border, row_of_piece: Indices) -> None:
    """Carry the pieces over from the injections to the free variables."""
    pieces, edges, _, _, (_, starts, columns, values) = border
    count, width = len(entries.dense_starts) - 1, pieces.shape[1]
    for stage in range(len(edges) - 1):
        step = stage % count
        rows = entries.dense_row_starts[step + 1] - entries.dense_row_starts[step]
        for port in range(width):
            for entry in range(starts[stage * width + port], starts[stage * width + port + 1]):
                at = entries.dense_starts[step] + entries.place_of_variable[columns[entry]] * rows
                for piece in range(edges[stage], edges[stage + 1]):
                    entries.dense[at + row_of_piece[piece]] += values[entry] * pieces[piece, port]
