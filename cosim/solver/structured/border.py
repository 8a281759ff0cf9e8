"""The dense rows that tie the blocks together, and their Schur complement G Z G'.

Z is block-diagonal by device, and a row of G touches one step of a trajectory: a stage. Between two
stages Z is nearly diagonal, and only devices with memory appear in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Pieces
from cosim.solver.structured.blocks import FleetBlocks, UnsuitedError
from cosim.solver.structured.kernels import helper, kernel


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

    def of(self, columns: Indices) -> Indices:
        """The stage that each row of columns is."""
        stage = self.stage_of[columns[:, 0]]
        if not np.array_equal(self.columns[stage], columns):
            raise UnsuitedError
        return stage

    def pieces(self, row: Indices, column: Indices, value: Floats) -> Pieces:
        """Triplets on the injections, as pieces."""
        if (self.stage_of[column] < 0).any():
            raise UnsuitedError
        keys, piece = np.unique(row * self.count + self.stage_of[column], return_inverse=True)
        dense = np.zeros((len(keys), self.width))
        np.add.at(dense, (piece, self.place_of[column]), value)
        return Pieces(*np.divmod(keys, self.count), self.columns, dense)

    def _pairs(self, pair: Indices, chosen: Flags, *stages: Indices) -> Pairs:
        distinct, number = np.unique(pair[chosen], return_inverse=True)
        entries = np.full((self.count,) * len(stages) + (len(distinct),), -1, np.int32)
        entries[*(stage[chosen] for stage in stages), number] = np.flatnonzero(chosen)
        return Pairs(*np.divmod(distinct, self.width), entries)


class Border:
    """G, as one dense piece for each stage. A row on a mix of trajectories has several pieces."""

    def __init__(self, stages: Stages, parts: Sequence[Pieces], comes_last: Flags) -> None:
        """`comes_last` has a flag for each row, and puts those rows after the others."""
        self._stages = stages
        row = np.concatenate([part.row for part in parts])
        stage = np.concatenate([stages.of(part.columns)[part.group] for part in parts])
        order = np.argsort(stage, kind="stable")
        self._edges = np.searchsorted(stage[order], np.arange(stages.count + 1))
        self._pieces, place, first = np.empty((len(row), stages.width)), np.argsort(order), 0
        for part in parts:
            self._pieces[place[first : first + len(part.row)]] = part.value
            first += len(part.row)
        rows = row[order][np.sort(np.unique(row[order], return_index=True)[1])]
        self.rows = rows[np.argsort(comes_last[rows], kind="stable")]
        """The rows that touch the fleet, in the order in which this class keeps them."""
        rank = np.zeros(len(comes_last), int)
        rank[self.rows] = np.arange(len(self.rows))
        self._rank = rank[row[order]]

    def on_injections(self, injections: Floats) -> Floats:
        by_stage = injections.reshape(self._stages.columns.shape)
        return _times(self._pieces, self._edges, self._rank, len(self.rows), by_stage)

    def times(self, free: Floats) -> Floats:
        return self.on_injections(self._stages.to_ports @ free)

    def transposed_times(self, duals: Floats) -> Floats:
        on_ports = _transposed_times(self._pieces, self._edges, duals[self._rank])
        return np.asarray(self._stages.from_ports @ on_ports)

    def schur(self, on_ports: Floats, shear: Floats, upper: Floats) -> Floats:
        """Fill `upper` with the upper half of G Z G', from Z's blocks and the leaves' shear."""
        stages = self._stages
        _schur(
            self._pieces, self._edges, self._rank, stages.leaf_of, shear, on_ports,
            stages.lasting, stages.passing, stages.last_linked, upper,
        )  # fmt: skip
        return upper


@kernel
def _times(pieces: Floats, edges: Indices, rank: Indices, rows: int, by_stage: Floats) -> Floats:
    product = np.zeros(rows)
    for stage in range(len(by_stage)):
        for piece in range(edges[stage], edges[stage + 1]):
            total = 0.0
            for place in range(pieces.shape[1]):
                total += pieces[piece, place] * by_stage[stage, place]
            product[rank[piece]] += total
    return product


@kernel
def _transposed_times(pieces: Floats, edges: Indices, duals: Floats) -> Floats:
    by_stage = np.zeros((len(edges) - 1, pieces.shape[1]))
    for stage in range(len(by_stage)):
        for piece in range(edges[stage], edges[stage + 1]):
            dual = duals[piece]
            for place in range(pieces.shape[1]):
                by_stage[stage, place] += dual * pieces[piece, place]
    return by_stage.ravel()


@kernel
def _schur(
    pieces: Floats,
    edges: Indices,
    rank: Indices,
    leaf_of: Indices,
    shear: Floats,
    on_ports: Floats,
    lasting: Pairs,
    passing: Pairs,
    last_linked: Indices,
    upper: Floats,
) -> None:
    upper.fill(0)
    left = np.empty((len(pieces), len(lasting.left)))
    weighted = np.empty_like(left)
    for stage in range(len(edges) - 2, -1, -1):  # backwards, so that `left` is there when needed
        first, stop, end = edges[stage], edges[stage + 1], edges[last_linked[stage] + 1]
        if first == stop:
            continue
        own = _sheared(pieces[first:stop], leaf_of[stage], shear)
        _take(own, lasting.left, left[first:stop])
        for later in range(stage, last_linked[stage] + 1):
            span = slice(edges[later], edges[later + 1])
            _weigh(left[span], on_ports, lasting.entries[stage, later], weighted[span])
        right = _take(own, lasting.right, np.empty((len(own), len(lasting.right))))
        own_left = _take(own, passing.left, np.empty((len(own), len(passing.left))))
        own_right = _take(own, passing.right, np.empty_like(own_left))
        _weigh(own_left, on_ports, passing.entries[stage], own_left)
        within = np.dot(own_right, own_left.T)
        _scatter(within, np.dot(right, weighted[first:end].T), rank[first:end], upper)


@helper
def _sheared(pieces: Floats, leaf_of: Indices, shear: Floats) -> Floats:
    sheared, ports = pieces.copy(), len(leaf_of)
    factors = _looked_up(shear, leaf_of)
    for k in range(len(pieces)):
        active, reactive = sheared[k, :ports], pieces[k, ports:]
        for port in range(ports):
            active[port] -= factors[port] * reactive[port]
    return sheared


@helper
def _take(pieces: Floats, places: Indices, taken: Floats) -> Floats:
    for k in range(len(pieces)):
        for pair in range(len(places)):
            taken[k, pair] = pieces[k, np.uint64(places[pair])]
    return taken


@helper
def _weigh(pieces: Floats, on_ports: Floats, entries: Indices, weighted: Floats) -> None:
    factors = _looked_up(on_ports, entries)
    for k in range(len(pieces)):
        for pair in range(len(factors)):
            weighted[k, pair] = factors[pair] * pieces[k, pair]


@helper
def _looked_up(values: Floats, places: Indices) -> Floats:
    """Zero where the place is -1."""
    found = np.empty(len(places))
    for k in range(len(places)):
        found[k] = values[np.uint64(places[k])] if places[k] >= 0 else 0.0
    return found


@helper
def _scatter(within: Floats, onward: Floats, rank: Indices, upper: Floats) -> None:
    """Add the products of one stage's pieces, with each other and with all later ones."""
    for i in range(len(within)):
        row = np.uint64(rank[i])
        for j in range(i, len(within)):
            onward[i, j] += within[i, j]
        upper[row, row] += onward[i, i]
        for j in range(np.uint64(i + 1), np.uint64(len(rank))):
            other = np.uint64(rank[j])
            if other > row:
                upper[row, other] += onward[i, j]
            else:  # two pieces of one row meet twice
                upper[other, row] += onward[i, j] * (1 + (other == row))
