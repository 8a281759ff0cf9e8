"""Solves [[P, A'], [A, -W²]] in three eliminations: the blocks, the tied rows, then the market."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from cosim.arrays import Floats, Indices
from cosim.solver.structured.block_factor import BlockFactor
from cosim.solver.structured.blocks import UnsuitedError
from cosim.solver.structured.scaling import Scaling
from cosim.solver.structured.system import System

REGULARIZATION = 1e-9
EXTRA_DIAGONAL = (0.0, 1e-13, 1e-11, 1e-9, 1e-7)


class Newton:
    def __init__(self, system: System) -> None:
        self._system, blocks, cones = system, system.blocks, system.cones
        self._fleet_curvature = system.flat_curvature.copy()
        self._fleet_curvature[blocks.diagonal_places] += REGULARIZATION
        market, empty = system.market_on_own, np.zeros((len(system.market_rows),) * 2)
        self._market = np.block([[system.own_curvature, market.T], [market, empty]])
        self._tied_own = np.flatnonzero(system.tied_on_own.any(axis=0))
        self._among_tied_own = np.ix_(self._tied_own, self._tied_own)
        rank = np.zeros(cones.size, int)
        rank[system.tied_rows] = np.arange(len(system.tied_rows))
        self._cone_parts: Indices = cones.split(rank)[1][1:, blocks.cone_count :]
        self._schur = np.empty((len(system.fleet_rows),) * 2)

    def factor(self, scaling: Scaling) -> None:
        system, blocks, cones = self._system, self._system.blocks, self._system.cones
        self._scaling = scaling
        conic_weights = scaling.conic_square(0, blocks.cone_count, inverse=True)
        weights = np.append(scaling.linear_weights[: blocks.inequality_count], conic_weights)
        flat = blocks.weights_to_blocks @ weights
        flat += self._fleet_curvature
        self._blocks = BlockFactor(blocks, flat)
        diagonal = np.zeros(cones.size)
        own = slice(blocks.inequality_count, None)
        cones.split(diagonal)[0][own] = 1 / scaling.linear_weights[own]

        def schur() -> Floats:
            system.border.schur(self._blocks.on_ports, self._blocks.shear, self._schur)
            self._schur.flat[:: len(self._schur) + 1] += (
                diagonal[system.fleet_rows] + REGULARIZATION
            )
            return self._schur

        conic = scaling.conic_square(blocks.cone_count, cones.cones, inverse=False)
        self._tied = TiedFactor(schur, self._cone_parts, conic)
        self._reach = self._tied.forward(system.tied_on_own[:, self._tied_own], system.first_on_own)
        market = self._market.copy()
        market[self._among_tied_own] += self._reach.T @ self._reach
        places = np.arange(system.own, len(market))
        market[places, places] = -diagonal[system.market_rows]
        factors, self._pivots, failure = lapack.dgetrf(market.T, overwrite_a=True)
        self._market_factors = _checked(factors, failure)

    def solve(self, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats, Floats]:
        """x and z, and then A x."""
        system, free, first = self._system, self._system.blocks.size, self._system.first_on_own
        pull = for_x[:free] + system.local_transposed @ self._scaling.weighted(for_z)
        remaining = for_z[system.tied_rows]
        remaining[: len(system.fleet_rows)] -= system.border.times(self._blocks.solve(pull))
        remaining = self._tied.forward(remaining)
        for_market = np.concatenate([for_x[free:], for_z[system.market_rows]])
        for_market[self._tied_own] += remaining[first:] @ self._reach
        market = lapack.dgetrs(self._market_factors, self._pivots, for_market)[0]
        remaining[first:] -= self._reach @ market[self._tied_own]
        tied = self._tied.backward(-remaining)
        fleet = self._blocks.solve(pull - system.border.transposed_times(tied))
        x, local = np.concatenate([fleet, market[: system.own]]), system.local @ fleet
        z = self._scaling.weighted(local - for_z)
        z[system.tied_rows], z[system.market_rows] = tied, market[system.own :]
        return x, z, system.a_times(x, local)


class TiedFactor:
    """The Cholesky factor L of the tied rows. Each cone's radius meets only that cone's other two
    rows, so it is eliminated by hand, and a third of the dense matrix is saved."""

    def __init__(self, schur: Callable[[], Floats], parts: Indices, conic: Floats) -> None:
        """`conic` holds W² of the cones whose other two rows are `parts`."""
        self._parts, self._root = parts, np.sqrt(conic[0] + REGULARIZATION)
        self._link = link = conic[1:3] / self._root
        left, right = [0, 0, 1], [0, 1, 1]
        places, among_parts = np.sort([parts[left], parts[right]], axis=0), link[left] * link[right]

        def without_radii() -> Floats:
            upper = schur()
            upper[places[0], places[1]] += conic[3:] - among_parts
            return upper

        self._factor = cholesky_of_tied_rows(without_radii)

    def forward(self, columns: Floats, first: int = 0) -> Floats:
        """The inverse of L, times a vector or columns, which are overwritten.

        The rows before `first` must be zero, and are left out of the answer.
        """
        size = len(self._factor)
        dense, radii = columns[:size].T, columns[size:].T
        radii /= self._root
        dense[..., self._parts] -= self._link * radii[..., None, :]
        if columns.ndim == 1:
            dense[:] = blas.dtrsv(self._factor, dense, lower=True)
        elif first < size:
            trailing = self._factor[first:, first:]
            columns[first:size] = blas.dtrsm(1.0, trailing, columns[first:size], lower=True)
        return columns[first:]

    def backward(self, vector: Floats) -> Floats:
        """The inverse of the transpose of L, times this vector."""
        dense = blas.dtrsv(self._factor, vector[: len(self._factor)], lower=True, trans=1)
        radii = vector[len(dense) :] - (self._link * dense[self._parts]).sum(axis=0)
        return np.concatenate([dense, radii / self._root])


def cholesky_of_tied_rows(assemble: Callable[[], Floats]) -> Floats:
    """The lower factor, in place of the upper half of the matrix that `assemble` gives.

    Near the optimum, rounding can make nearly parallel rows indefinite. A heavier diagonal then
    makes the step less exact, but not the answer: its residuals are tested.
    """
    for share in EXTRA_DIAGONAL:
        upper = assemble()
        if share:
            upper.flat[:: len(upper) + 1] *= 1 + share
        factor, failure = lapack.dpotrf(upper.T, lower=True, clean=False, overwrite_a=True)
        if not failure:
            break
    return _checked(factor, failure)


def _checked(factor: Floats, failure: int) -> Floats:
    if failure:
        raise UnsuitedError
    return factor
