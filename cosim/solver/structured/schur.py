"""The Schur complement G Z G' of the border's rows G, where Z is the inverse of the fleet's blocks.

Between two stages Z is nearly diagonal, and only devices with memory appear in it.
"""

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.block_factor import BlockFactor
from cosim.solver.structured.border import Border
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.stages import Links


@kernel
def fill_schur(border: Border, links: Links, blocks: BlockFactor, upper: Floats) -> Floats:
    """Put the upper half of G Z G' into `upper`."""
    pieces, edges, rank = border.pieces, border.edges, border.rank
    (leaf_of, lasting, passing, last_linked), (_, shear, _, on_ports) = links, blocks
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
    return upper


@inner
def _sheared(pieces: Floats, leaf_of: Indices, shear: Floats) -> Floats:
    sheared, ports = pieces.copy(), len(leaf_of)
    factors = _looked_up(shear, leaf_of)
    for k in range(len(pieces)):
        active, reactive = sheared[k, :ports], pieces[k, ports:]
        for port in range(ports):
            active[port] -= factors[port] * reactive[port]
    return sheared


@inner
def _take(pieces: Floats, places: Indices, taken: Floats) -> Floats:
    for k in range(len(pieces)):
        for pair in range(len(places)):
            taken[k, pair] = pieces[k, np.uint64(places[pair])]
    return taken


@inner
def _weigh(pieces: Floats, on_ports: Floats, entries: Indices, weighted: Floats) -> None:
    factors = _looked_up(on_ports, entries)
    for k in range(len(pieces)):
        for pair in range(len(factors)):
            weighted[k, pair] = factors[pair] * pieces[k, pair]


@inner
def _looked_up(values: Floats, places: Indices) -> Floats:
    """Zero where the place is -1."""
    found = np.empty(len(places))
    for k in range(len(places)):
        found[k] = values[np.uint64(places[k])] if places[k] >= 0 else 0.0
    return found


@inner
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
