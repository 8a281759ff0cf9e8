"""Solves [[P, A'], [A, -W²]] in three eliminations: the blocks, the tied rows, then the market."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cosim.arrays import Floats, Indices, sums_by
from cosim.solver.structured.blocks import UnsuitedError
from cosim.solver.structured.cones import Scaling
from cosim.solver.structured.system import System

REGULARIZATION = 1e-9
EXTRA_DIAGONAL = (0.0, 1e-13, 1e-11, 1e-9, 1e-7)
SMALL_BLOCK = 8  # up to this size, a call to LAPACK costs more than the work


class Newton:
    def __init__(self, system: System) -> None:
        self._system, blocks, cones = system, system.blocks, system.cones
        fleet, diagonal = sp.tril(system.p[: blocks.size], format="coo"), np.arange(blocks.size)
        places = blocks.flat_places(fleet.row, fleet.col)
        self._fleet_curvature = sums_by(places, fleet.data, blocks.flat_size)
        self._fleet_curvature[blocks.flat_places(diagonal, diagonal)] += REGULARIZATION
        self._leaf_places = blocks.flat_places(blocks.leaves, blocks.leaves)
        self._stem_places = blocks.flat_places(blocks.stems, blocks.stems)
        market, empty = system.market_on_own, np.zeros((len(system.market_rows),) * 2)
        own_curvature = system.p[blocks.size :, blocks.size :].toarray()
        self._market = np.block([[own_curvature, market.T], [market, empty]])
        self._tied_own = np.flatnonzero(system.tied_on_own.any(axis=0))
        rank = np.zeros(cones.size, int)
        rank[system.tied_rows] = np.arange(len(system.tied_rows))
        self._cone_parts: Indices = cones.split(rank)[1][1:, blocks.cone_count :]

    def factor(self, scaling: Scaling) -> None:
        system = self._system
        self._linear_weights = scaling.linear**-2
        self._conic_weights = scaling.conic_square(slice(None), inverse=True)
        port_blocks = self._factor_blocks()
        schur = system.border.schur(port_blocks, self._shear)
        diagonal = system.cones.join(scaling.linear**2, np.zeros(3 * system.cones.cones))
        schur.flat[:: len(schur) + 1] += diagonal[system.fleet_rows] + REGULARIZATION
        conic = scaling.conic_square(slice(system.blocks.cone_count, None), inverse=False)
        self._tied = TiedFactor(schur, self._cone_parts, conic)
        self._reach = self._tied.forward(system.tied_on_own[:, self._tied_own])
        market = self._market.copy()
        market[np.ix_(self._tied_own, self._tied_own)] += self._reach.T @ self._reach
        places = np.arange(system.own, len(market))
        market[places, places] = -diagonal[system.market_rows]
        factors, self._pivots, failure = lapack.dgetrf(market.T, overwrite_a=True)
        self._market_factors = _checked(factors, failure)

    def solve(self, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats]:
        system, free = self._system, self._system.blocks.size
        pull = for_x[:free] + system.local_transposed @ self._weighted(for_z)
        remaining = for_z[system.tied_rows]
        remaining[: len(system.fleet_rows)] -= system.border.times(self._through_blocks(pull))
        remaining = self._tied.forward(remaining[:, None])[:, 0]
        for_market = np.concatenate([for_x[free:], for_z[system.market_rows]])
        for_market[self._tied_own] += remaining @ self._reach
        market = lapack.dgetrs(self._market_factors, self._pivots, for_market)[0]
        tied = self._tied.backward(self._reach @ market[self._tied_own] - remaining)
        fleet = self._through_blocks(pull - system.border.transposed_times(tied))
        z = self._weighted(system.local @ fleet - for_z)
        z[system.tied_rows], z[system.market_rows] = tied, market[system.own :]
        return np.concatenate([fleet, market[: system.own]]), z

    def _factor_blocks(self) -> Floats:
        """Factor P + A'W⁻²A for each block, and return its inverse over the injections."""
        blocks = self._system.blocks
        linear = self._linear_weights[: blocks.inequality_count]
        weights = np.append(linear, self._conic_weights[..., : blocks.cone_count])
        flat = blocks.weights_to_blocks @ weights
        flat += self._fleet_curvature
        joining = flat[blocks.row_starts[-1] :]
        self._shear = joining / flat[self._leaf_places]
        flat[self._stem_places] -= self._shear * joining
        self._roots, on_ports, first = [], [], 0
        for group in blocks.groups:
            count, size, _ = group.shape
            last = first + count * size**2
            root, first = _inverse_roots(flat[first:last].reshape(group.shape)), last
            self._roots.append(root)
            if group.port_basis is not None:
                root = root @ group.port_basis.mT
            small = size <= SMALL_BLOCK
            on_ports.append(np.einsum("bki,bkj->bij", root, root) if small else root.mT @ root)
        return np.concatenate(on_ports, axis=None)

    def _weighted(self, z: Floats) -> Floats:
        linear, conic = self._system.cones.split(z)
        weighted = np.einsum("ijk,jk->ik", self._conic_weights, conic)
        return self._system.cones.join(self._linear_weights * linear, weighted)

    def _through_blocks(self, pull: Floats) -> Floats:
        blocks, pull = self._system.blocks, pull.copy()
        pull[blocks.stems] -= self._shear * pull[blocks.leaves]
        parts, first = [], 0
        for root in self._roots:
            last = first + root.shape[0] * root.shape[1]
            vectors, first = pull[first:last].reshape(root.shape[:2]), last
            if root.shape[1] == 1:
                parts.append(root[:, 0] ** 2 * vectors)
            elif root.shape[1] <= SMALL_BLOCK:
                half = np.einsum("bij,bj->bi", root, vectors, order="F")
                parts.append(np.einsum("bji,bj->bi", root, half, order="F"))
            else:
                parts.append((root @ vectors[:, :, None]).mT @ root)
        solved = np.concatenate(parts, axis=None)
        solved[blocks.leaves] -= self._shear * solved[blocks.stems]
        return solved


class TiedFactor:
    """The Cholesky factor L of the tied rows. Each cone's radius meets only that cone's other two
    rows, so it is eliminated by hand, and a third of the dense matrix is saved."""

    def __init__(self, schur: Floats, parts: Indices, conic: Floats) -> None:
        self._parts, self._root = parts, np.sqrt(conic[0, 0] + REGULARIZATION)
        self._link = link = conic[1:, 0] / self._root
        schur[parts[:, None], parts] += conic[1:, 1:] - link[:, None] * link
        self._factor = cholesky_of_tied_rows(schur)

    def forward(self, columns: Floats) -> Floats:
        """The inverse of L, times these columns, which are overwritten."""
        dense, radii = np.split(columns, [len(self._factor)])
        radii /= self._root[:, None]
        dense[self._parts] -= self._link[..., None] * radii
        dense[:] = lapack.dtrtrs(self._factor, dense, trans=1)[0]
        return columns

    def backward(self, vector: Floats) -> Floats:
        """The inverse of the transpose of L, times this vector."""
        dense = lapack.dtrtrs(self._factor, vector[: len(self._factor)])[0]
        radii = vector[len(dense) :] - (self._link * dense[self._parts]).sum(axis=0)
        return np.concatenate([dense, radii / self._root])


def cholesky_of_tied_rows(lower: Floats) -> Floats:
    """Near the optimum, rounding can make nearly parallel rows indefinite.

    A heavier diagonal then makes the step less exact, but not the answer: its residuals are tested.
    """
    diagonal = lower.diagonal().copy()
    for share in EXTRA_DIAGONAL:
        np.fill_diagonal(lower, diagonal * (1 + share))
        factor, failure = lapack.dpotrf(lower.T, clean=False)
        if not failure:
            break
    return _checked(factor, failure)


def _checked(factor: Floats, failure: int) -> Floats:
    if failure:
        raise UnsuitedError
    return factor


def _inverse_roots(blocks: Floats) -> Floats:
    """The inverse R of each block's Cholesky factor, from its lower half, which is overwritten.

    Applying R'R keeps digits that the block's own inverse would lose.
    """
    size = blocks.shape[1]
    if size > SMALL_BLOCK:
        for block in blocks:
            factor = _checked(*lapack.dpotrf(block.T, overwrite_a=True))
            block[:] = lapack.dtrtri(factor, overwrite_c=True)[0].T
        return blocks
    # Gaussian elimination, on all blocks at once.
    rows = np.zeros((size, 2 * size, len(blocks)))
    rows[:, :size] = blocks.T
    rows[np.arange(size), size + np.arange(size)] = 1
    for pivot in range(size):
        rows[pivot, pivot:] /= np.sqrt(rows[pivot, pivot])
        below = rows[pivot, pivot + 1 : size, None]
        rows[pivot + 1 :, pivot + 1 :] -= below * rows[pivot, pivot + 1 :]
    return rows[:, size:].transpose(2, 0, 1)
