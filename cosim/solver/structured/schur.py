"""The Schur complement G Z G' of the border's rows G, where Z is the inverse of the fleet's blocks.

Between two stages Z is nearly diagonal, and only devices with memory appear in it.
"""

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.block_factor import BlockFactor
from cosim.solver.structured.border import Border
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.stages import Folds, Links


def fill_schur(border: Border, links: Links, blocks: BlockFactor, upper: Floats) -> None:
    """Put the upper half of G Z G' into `upper`."""
    upper.fill(0)
    _add_schur(
        border.pieces, border.edges, border.rank, links, blocks.shear, blocks.on_ports, upper
    )


@kernel
def _add_schur(
    pieces: Floats,
    edges: Indices,
    rank: Indices,
    links: Links,
    shear: Floats,
    on_ports: Floats,
    upper: Floats,
) -> None:
    leaf_of, folds, lasting, passing, last_linked = links
    left = np.empty((len(pieces), len(lasting.left)))
    weighted, own_edges = np.empty(left.shape), edges[:2].copy()  # which start at 0
    for stage in range(len(edges) - 2, -1, -1):  # backwards, so that `left` is there when needed
        first, stop, end = edges[stage], edges[stage + 1], edges[last_linked[stage] + 1]
        if first == stop:
            continue
        own = _sheared(pieces[first:stop], leaf_of[stage], shear)
        _fold(own, folds, stage)
        _take(own, lasting.left, left[first:stop])
        later_edges = edges[stage : last_linked[stage] + 2]
        _weigh(left, later_edges, on_ports, lasting.entries[stage, stage:], weighted)
        right = _take(own, lasting.right, np.empty((len(own), len(lasting.right))))
        own_left = _take(own, passing.left, np.empty((len(own), len(passing.left))))
        own_right = _take(own, passing.right, np.empty(own_left.shape))
        own_edges[1] = stop - first
        _weigh(own_left, own_edges, on_ports, passing.entries[stage:], own_left)
        within = np.dot(own_right, own_left.T, np.empty((len(own), len(own))))
        onward = np.dot(right, weighted[first:end].T, np.empty((len(own), end - first)))
        _scatter(within, onward, rank[first:end], upper)


@inner
def _sheared(pieces: Floats, leaf_of: Indices, shear: Floats) -> Floats:
    sheared, ports = pieces.copy(), len(leaf_of)
    factors = np.zeros(ports)
    for port in range(ports):
        if leaf_of[port] >= 0:
            factors[port] = shear[leaf_of[port]]
    for k in range(len(pieces)):
        active, reactive = sheared[k, :ports], pieces[k, ports:]
        for port in range(ports):
            active[port] -= factors[port] * reactive[port]
    return sheared


@inner
def _fold(pieces: Floats, folds: Folds, stage: int) -> None:
    """Add each follower's coefficient to its leader's."""
    followers, leaders, ratios = folds
    for slot in range(ratios.shape[1]):
        follower, leader, ratio = followers[stage, slot], leaders[stage, slot], ratios[stage, slot]
        for k in range(len(pieces)):
            pieces[k, leader] += ratio * pieces[k, follower]


@inner
def _take(pieces: Floats, places: Indices, taken: Floats) -> Floats:
    for k in range(len(pieces)):
        for pair in range(len(places)):
            taken[k, pair] = pieces[k, np.uint64(places[pair])]
    return taken


@inner
def _weigh(
    pieces: Floats, edges: Indices, on_ports: Floats, entries: Indices, weighted: Floats
) -> None:
    """Multiply the pieces between each two edges by the entries of Z in one row of `entries`."""
    factors = np.empty(entries.shape[1])
    for part in range(len(edges) - 1):
        for pair in range(len(factors)):
            place = entries[part, pair]
            factors[pair] = on_ports[np.uint64(place)] if place >= 0 else 0.0
        for k in range(np.uint64(edges[part]), np.uint64(edges[part + 1])):
            for pair in range(len(factors)):
                weighted[k, pair] = factors[pair] * pieces[k, pair]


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
