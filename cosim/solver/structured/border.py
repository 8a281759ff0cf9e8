"""The dense rows G that tie the fleet's blocks together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Pieces
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.sparse_rows import SparseRows, add_product, add_transposed_product
from cosim.solver.structured.stages import Stages


class Border(NamedTuple):
    """G, as one dense piece for each stage. A row on a mix of trajectories has several pieces."""

    pieces: Floats
    edges: Indices
    """Where each stage's pieces begin."""
    rank: Indices
    """For each piece, the place of its row in `rows`."""
    rows: Indices
    to_ports: SparseRows

    @classmethod
    def of(cls, stages: Stages, parts: Sequence[Pieces], comes_last: Flags) -> "Border":
        """`comes_last` has a flag for each row, and puts those rows after the others."""
        row = np.concatenate([part.row for part in parts])
        stage = np.concatenate([stages.of(part.columns)[part.group] for part in parts])
        order = np.argsort(stage, kind="stable")
        edges = np.searchsorted(stage[order], np.arange(stages.count + 1))
        pieces, place, first = np.empty((len(row), stages.width)), np.argsort(order), 0
        for part in parts:
            pieces[place[first : first + len(part.row)]] = part.value
            first += len(part.row)
        rows = row[order][np.sort(np.unique(row[order], return_index=True)[1])]
        rows = rows[np.argsort(comes_last[rows], kind="stable")]
        rank = np.zeros(len(comes_last), int)
        rank[rows] = np.arange(len(rows))
        return cls(pieces, edges, rank[row[order]], rows, stages.to_ports)


@inner
def border_times(border: Border, free: Floats) -> Floats:
    injections = add_product(border.to_ports, free, np.zeros(len(border.to_ports.rows)))
    return on_injections(border, injections)


@kernel
def on_injections(border: Border, injections: Floats) -> Floats:
    pieces, edges, rank, rows, _ = border
    width, product = np.uint64(pieces.shape[1]), np.zeros(len(rows))
    for stage in range(len(edges) - 1):
        first = np.uint64(stage) * width
        for piece in range(edges[stage], edges[stage + 1]):
            total = 0.0
            for place in range(width):
                total += pieces[piece, place] * injections[first + place]
            product[rank[piece]] += total
    return product


@inner
def add_transposed_border(border: Border, duals: Floats, total: Floats) -> Floats:
    pieces, edges, rank, _, to_ports = border
    width, injections = np.uint64(pieces.shape[1]), np.zeros((len(edges) - 1) * pieces.shape[1])
    for stage in range(len(edges) - 1):
        first = np.uint64(stage) * width
        for piece in range(edges[stage], edges[stage + 1]):
            dual = duals[rank[piece]]
            for place in range(width):
                injections[first + place] += dual * pieces[piece, place]
    return add_transposed_product(to_ports, injections, total)
