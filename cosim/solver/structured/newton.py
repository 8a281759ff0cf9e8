"""Solves [[P, A'], [A, -W²]] in three eliminations: the blocks, the tied rows, then the market."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from cosim.arrays import Floats, Indices
from cosim.solver.structured.block_factor import BlockFactor
from cosim.solver.structured.blocks import UnsuitedError
from cosim.solver.structured.scaling import Scaling
from cosim.solver.structured.system import System
from cosim.solver.structured.tied_factor import REGULARIZATION, TiedFactor


class Newton:
    def __init__(self, system: System) -> None:
        self._system, blocks, cones = system, system.blocks, system.cones
        self._fleet_curvature = system.flat_curvature.copy()
        self._fleet_curvature[blocks.diagonal_places] += REGULARIZATION
        market, empty = system.market_on_own, np.zeros((len(system.market_rows),) * 2)
        self._market = np.block([[system.own_curvature, market.T], [market, empty]])
        self._tied_own = np.flatnonzero(system.tied_on_own.any(axis=0))
        self._tied_on_own = np.ascontiguousarray(system.tied_on_own[:, self._tied_own])
        self._among_tied_own = np.ix_(self._tied_own, self._tied_own)
        rank = np.zeros(cones.size, int)
        rank[system.tied_rows] = np.arange(len(system.tied_rows))
        self._cone_parts: Indices = cones.split(rank)[1][1:, blocks.cone_count :].copy()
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

        conic = scaling.conic_square(blocks.cone_count, cones.cones, inverse=False)
        schur = partial(system.border.schur, self._blocks.on_ports, self._blocks.shear, self._schur)
        self._tied = TiedFactor(schur, diagonal[system.fleet_rows], self._cone_parts, conic)
        self._reach = self._tied.forward_columns(self._tied_on_own, system.first_on_own)
        market = self._market.copy()
        market[self._among_tied_own] += self._reach.T @ self._reach
        places = np.arange(system.own, len(market))
        market[places, places] = -diagonal[system.market_rows]
        self._market_factors, self._pivots, failure = lapack.dgetrf(market.T, overwrite_a=True)
        if failure:
            raise UnsuitedError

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
