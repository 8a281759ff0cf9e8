"""The dense rows that tie the blocks together, and their Schur complement G Z G'.

Z is block-diagonal by device, and a row of G touches one step of a trajectory: a stage. Between two
stages Z is nearly diagonal, and only devices with memory appear in it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Floats, Indices, Sparse
from cosim.control.structured.blocks import FleetBlocks


class _Strip(NamedTuple):
    """Z's columns of one stage: its own rows, then the lasting rows of each later linked stage."""

    matrix: Sparse
    entries: Indices
    later: list[int]


class Stages:
    """Where each injection stands, and how the fleet's blocks link the stages. Done once."""

    def __init__(self, blocks: FleetBlocks, stage_columns: Indices) -> None:
        """`stage_columns` has a row of the fleet's variables for each stage."""
        self.count, self.width = stage_columns.shape
        self.stage_of = np.full(blocks.variables, -1)
        self.stage_of[stage_columns] = np.arange(self.count)[:, None]
        ports = [group.port_columns for group in blocks.groups]
        row = np.concatenate([np.repeat(p, p.shape[1], axis=1).ravel() for p in ports])
        column = np.concatenate([np.tile(p, p.shape[1]).ravel() for p in ports])
        row_stage, column_stage = self.stage_of[row], self.stage_of[column]
        lasting = np.isin(stage_columns, row[row_stage != column_stage]).any(axis=0)
        self.lasting = int(lasting.sum())
        self.columns = stage_columns[:, np.argsort(~lasting, kind="stable")]
        self.place_of = np.zeros(blocks.variables, int)
        self.place_of[self.columns] = np.arange(self.width)
        self.to_ports = sp.csr_array(blocks.basis[self.columns.ravel()])
        self.from_ports = sp.csr_array(self.to_ports.T)
        self.strips = []
        for stage in range(self.count):
            entries = np.flatnonzero((column_stage == stage) & (row_stage >= stage))
            linked, rank = np.unique(row_stage[entries], return_inverse=True)
            first_row = np.where(rank > 0, self.width + (rank - 1) * self.lasting, 0)
            places = first_row + self.place_of[row[entries]], self.place_of[column[entries]]
            shape = (self.width + (len(linked) - 1) * self.lasting, self.width)
            matrix = sp.csr_array((entries + 1.0, places), shape=shape)
            self.strips.append(_Strip(matrix, matrix.data.astype(int) - 1, linked[1:].tolist()))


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
        self._spans = [slice(*edges[k : k + 2]) for k in range(stages.count)]
        self._transposed = [np.ascontiguousarray(pieces[span].T) for span in self._spans]
        self._lasting = [pieces[span, : stages.lasting].copy() for span in self._spans]
        places = (stage[:, None] * stages.width + np.arange(stages.width)).astype(np.int32)
        starts = np.arange(len(stage) + 1, dtype=np.int32) * stages.width
        shape = (len(stage), stages.columns.size)
        self._pieces = sp.csr_array((pieces.ravel(), places.ravel(), starts), shape=shape)
        self._pieces_transposed = self._pieces.T

    def on_injections(self, injections: Floats) -> Floats:
        return np.bincount(self._rank_of_piece, self._pieces @ injections)

    def times(self, free: Floats) -> Floats:
        return self.on_injections(self._stages.to_ports @ free)

    def transposed_times(self, duals: Floats) -> Floats:
        on_ports = self._pieces_transposed @ duals[self._rank_of_piece]
        return np.asarray(self._stages.from_ports @ on_ports)

    def schur(self, port_blocks: Floats) -> Floats:
        """G Z G', from Z's flattened blocks over the injections. Only its lower half is sure."""
        width, lasting, count = self._stages.width, self._stages.lasting, len(self._rank_of_piece)
        lower = np.zeros((count, count))
        for strip, span, piece in zip(
            self._stages.strips, self._spans, self._transposed, strict=True
        ):
            strip.matrix.data = port_blocks[strip.entries]
            spread = strip.matrix @ piece
            lower[span, span] = piece.T.dot(spread[:width])
            parts = spread[width:].reshape(len(strip.later), lasting, piece.shape[1])
            for stage, part in zip(strip.later, parts, strict=True):
                lower[self._spans[stage], span] = self._lasting[stage].dot(part)
        if count == len(self.rows):
            return lower
        to_rows = sp.csr_array((np.ones(count), (self._rank_of_piece, np.arange(count))))
        return np.asarray(to_rows @ (to_rows @ (np.tril(lower) + np.tril(lower, -1).T)).T)
