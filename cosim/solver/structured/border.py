"""The dense rows that tie the blocks together, and their Schur complement G Z G'.

Z is block-diagonal by device, and a row of G touches one step of a trajectory: a stage. Between two
stages Z is nearly diagonal, and only devices with memory appear in it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Flags, Floats, Indices, sums_by
from cosim.solver.structured.blocks import FleetBlocks


class Pairs(NamedTuple):
    """Pairs of places within a stage that Z joins, and where Z keeps each entry (-1: nowhere)."""

    left: Indices
    right: Indices
    entries: Indices
    """Shaped (stages, stages, pairs) for lasting pairs, and (stages, pairs) for passing ones."""


class Stages:
    """Where each injection stands, and how the fleet's blocks link the stages. Done once."""

    def __init__(self, blocks: FleetBlocks, columns: Indices) -> None:
        """`columns` has a row of the fleet's variables for each stage."""
        self.columns, (self.count, self.width) = columns, columns.shape
        self.stage_of, self.place_of = np.full((2, blocks.variables), -1)
        self.stage_of[columns], self.place_of[columns] = np.indices(columns.shape)
        self.to_ports = sp.csr_array(blocks.basis[columns.ravel()])
        self.from_ports = sp.csr_array(self.to_ports.T)
        stems = self.stage_of[blocks.stem_columns], self.place_of[blocks.stem_columns]
        self.leaf_of = np.full((self.count, self.width // 2), -1)
        """The number of each port's leaf, if it has one."""
        self.leaf_of[stems] = np.arange(len(blocks.leaves))
        ports = [group.port_columns for group in blocks.groups]
        row = np.concatenate([np.repeat(p, p.shape[1], axis=1).ravel() for p in ports])
        column = np.concatenate([np.tile(p, p.shape[1]).ravel() for p in ports])
        row_stage, column_stage = self.stage_of[row], self.stage_of[column]
        pair = self.place_of[row] * self.width + self.place_of[column]
        lasts = np.isin(pair, pair[row_stage != column_stage])
        self.lasting = self._pairs(pair, lasts, column_stage, row_stage)
        self.passing = self._pairs(pair, ~lasts, column_stage)
        self.last_linked = np.arange(self.count)
        np.maximum.at(self.last_linked, column_stage, row_stage)

    def _pairs(self, pair: Indices, chosen: Flags, *stages: Indices) -> Pairs:
        distinct, number = np.unique(pair[chosen], return_inverse=True)
        entries = np.full((self.count,) * len(stages) + (len(distinct),), -1, np.int32)
        entries[*(stage[chosen] for stage in stages), number] = np.flatnonzero(chosen)
        return Pairs(*np.divmod(distinct, self.width), entries)


class Border:
    """G, as one dense piece for each stage. A row on a mix of trajectories has several pieces."""

    def __init__(
        self, stages: Stages, rows: int, row: Indices, column: Indices, value: Floats
    ) -> None:
        self._stages = stages
        key = stages.stage_of[column] * rows + row
        used = np.zeros(stages.count * rows, bool)
        used[key] = True
        stage, row_of_piece = np.divmod(np.flatnonzero(used), rows)
        self.rows = row_of_piece[np.sort(np.unique(row_of_piece, return_index=True)[1])]
        """The rows that touch the fleet, in the order in which this class keeps them."""
        rank = np.zeros(rows, int)
        rank[self.rows] = np.arange(len(self.rows))
        self._rank_of_piece = rank[row_of_piece]
        pieces = np.zeros((len(stage), stages.width))
        pieces[(np.cumsum(used) - 1)[key], stages.place_of[column]] = value
        edges = np.searchsorted(stage, np.arange(stages.count + 1)).tolist()
        self._counts = np.diff(edges)
        self._spans = [slice(*edges[k : k + 2]) for k in range(stages.count)]
        self._stage_of_piece, self._dense = stage, pieces
        # The same numbers as one sparse matrix, whose product takes one call for all the stages.
        places = (stage[:, None] * stages.width + np.arange(stages.width)).astype(np.int32)
        starts = np.arange(len(stage) + 1, dtype=np.int32) * stages.width
        shape = (len(stage), stages.columns.size)
        self._matrix = sp.csr_array((pieces.ravel(), places.ravel(), starts), shape=shape)
        self._transposed = self._matrix.T

    def on_injections(self, injections: Floats) -> Floats:
        return sums_by(self._rank_of_piece, self._matrix @ injections)

    def times(self, free: Floats) -> Floats:
        return self.on_injections(self._stages.to_ports @ free)

    def transposed_times(self, duals: Floats) -> Floats:
        return np.asarray(self._stages.from_ports @ (self._transposed @ duals[self._rank_of_piece]))

    def schur(self, port_blocks: Floats, shear: Floats) -> Floats:
        """G Z G', from Z's flattened blocks and the leaves' shear. Only its lower half is sure."""
        stages, count = self._stages, len(self._rank_of_piece)
        pieces, ports = self._dense.copy(), stages.width // 2
        shears = np.append(shear, 0)[stages.leaf_of]
        pieces[:, :ports] -= shears[self._stage_of_piece] * pieces[:, ports:]
        z = np.append(port_blocks, 0)
        left, right = (pieces.take(places, axis=1) for places in stages.lasting[:2])
        own_left, own_right = (pieces.take(places, axis=1) for places in stages.passing[:2])
        own_left *= z[stages.passing.entries][self._stage_of_piece]
        lower = np.zeros((count, count))
        for stage, span in enumerate(self._spans):
            last = stages.last_linked[stage]
            later = slice(span.start, self._spans[last].stop)
            between = z.take(stages.lasting.entries[stage, stage : last + 1])
            weighted = between.repeat(self._counts[stage : last + 1], axis=0)
            weighted *= left[later]
            lower[later, span] = weighted.dot(right[span].T)
            lower[span, span] += own_left[span].dot(own_right[span].T)
        if count == len(self.rows):
            return lower
        to_rows = sp.csr_array((np.ones(count), (self._rank_of_piece, np.arange(count))))
        return np.asarray(to_rows @ (to_rows @ (np.tril(lower) + np.tril(lower, -1).T)).T)
