"""Orders the fleet's injections by stage: one step of one trajectory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Pieces
from cosim.solver.structured.blocks import FleetBlocks
from cosim.solver.structured.sparse_rows import SparseRows
from cosim.solver.structured.unsuited import UnsuitedError


class Pairs(NamedTuple):
    """Pairs of places within a stage that Z joins, and where Z keeps each entry (-1: nowhere)."""

    left: Indices
    right: Indices
    entries: Indices
    """Shaped (stages, stages, pairs) for lasting pairs, and (stages, pairs) for passing ones."""


class Folds(NamedTuple):
    """For each stage, the places of its followers and of their leaders, padded with ratios of 0."""

    followers: Indices
    leaders: Indices
    ratios: Floats


class Links(NamedTuple):
    """How the inverse Z of the fleet's blocks joins the injections."""

    leaf_of: Indices
    """For each stage and port, the number of its leaf, or -1."""
    folds: Folds
    lasting: Pairs
    """Those of devices with memory, which are joined from stage to stage."""
    passing: Pairs
    last_linked: Indices
    """For each stage, the last one that it is joined to."""


class Stages:
    """Where each injection stands, and how the fleet's blocks link the stages. Done once."""

    def __init__(self, blocks: FleetBlocks, columns: Indices) -> None:
        """`columns` has the fleet's variables, shaped (trajectories, steps, width)."""
        self._blocks, (_, self.steps, self.width) = blocks, columns.shape
        self.columns = columns = columns.reshape(-1, self.width)
        self.count = len(columns)
        self.stage_of, self.place_of = np.full((2, blocks.variables), -1)
        self.stage_of[columns], self.place_of[columns] = np.indices(columns.shape)
        self.to_ports = SparseRows.of(blocks.basis[columns.ravel()])

    @cached_property
    def links(self) -> Links:
        blocks = self._blocks
        stems = self.stage_of[blocks.stem_columns], self.place_of[blocks.stem_columns]
        leaf_of = np.full((self.count, self.width // 2), -1)
        leaf_of[stems] = np.arange(len(blocks.layout.leaves))
        ports = [group.port_columns for group in blocks.groups]
        row = np.concatenate([np.repeat(p, p.shape[1], axis=1).ravel() for p in ports])
        column = np.concatenate([np.tile(p, p.shape[1]).ravel() for p in ports])
        row_stage, column_stage = self.stage_of[row], self.stage_of[column]
        pair = self.place_of[row] * self.width + self.place_of[column]
        lasts = np.isin(pair, pair[row_stage != column_stage])
        lasting = self._pairs(pair, lasts, column_stage, row_stage)
        passing = self._pairs(pair, ~lasts, column_stage)
        last_linked = np.arange(self.count)
        np.maximum.at(last_linked, column_stage, row_stage)
        return Links(leaf_of, self._folds(blocks), lasting, passing, last_linked)

    def of(self, columns: Indices) -> Indices:
        """The stage that each row of columns is."""
        stage = self.stage_of[columns[:, 0]]
        if not np.array_equal(self.columns[stage], columns):
            raise UnsuitedError
        return np.asarray(stage)

    def pieces(self, row: Indices, column: Indices, value: Floats) -> Pieces:
        """Triplets on the injections, as pieces."""
        if (self.stage_of[column] < 0).any():
            raise UnsuitedError
        keys, piece = np.unique(row * self.count + self.stage_of[column], return_inverse=True)
        dense = np.zeros((len(keys), self.width))
        np.add.at(dense, (piece, self.place_of[column]), value)
        return Pieces(*np.divmod(keys, self.count), self.columns, dense)

    def _folds(self, blocks: FleetBlocks) -> Folds:
        by_field = zip(*(group.followers for group in blocks.groups), strict=True)
        followers, leaders, ratios = (np.concatenate(parts, axis=None) for parts in by_field)
        order = np.argsort(self.stage_of[followers], kind="stable")
        stage = self.stage_of[followers[order]]
        slot = np.arange(len(stage)) - np.searchsorted(stage, stage)
        shape = self.count, slot.max(initial=-1) + 1
        folds = Folds(np.zeros(shape, np.uint32), np.zeros(shape, np.uint32), np.zeros(shape))
        values = self.place_of[followers], self.place_of[leaders], ratios
        for table, value in zip(folds, values, strict=True):
            table[stage, slot] = value[order]
        return folds

    def _pairs(self, pair: Indices, chosen: Flags, *stages: Indices) -> Pairs:
        distinct, number = np.unique(pair[chosen], return_inverse=True)
        entries = np.full((self.count,) * len(stages) + (len(distinct),), -1, np.int32)
        entries[*(stage[chosen] for stage in stages), number] = np.flatnonzero(chosen)
        return Pairs(*np.divmod(distinct, self.width), entries)
