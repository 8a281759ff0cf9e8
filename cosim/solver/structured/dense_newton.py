"""Solves [[P, A'], [A, -W²]] in three eliminations: the blocks, the tied rows, then the market."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cosim.arrays import Floats, Indices
from cosim.solver.structured.block_factor import (
    BlockFactor,
    factor_blocks,
    through_blocks,
)
from cosim.solver.structured.border import add_transposed_border, border_times
from cosim.solver.structured.dense_system import DenseSystem
from cosim.solver.structured.elastic import (
    Elastic,
    add_elastic_squares,
    eliminate_elastic,
    recover_elastic,
)
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.matrix import Matrix, add_coupling
from cosim.solver.structured.scaling import Scaling, conic_square, scaling_of, weighted
from cosim.solver.structured.schur import fill_schur
from cosim.solver.structured.sparse_rows import (
    add_at,
    add_multiple,
    add_product,
    add_transposed_product,
    taken,
)
from cosim.solver.structured.tied_factor import (
    REGULARIZATION,
    TiedFactor,
    add_scaling,
    backward,
    cholesky_in_place,
    forward,
    forward_columns,
)
from cosim.solver.structured.unsuited import UnsuitedError


class MarketFactor(NamedTuple):
    """Of the aggregator's variables, followed by the rows that touch only those."""

    columns: Indices
    rows: Indices
    linked: Indices
    """The variables that tied rows touch."""
    reach: Floats
    """The inverse of the tied rows' factor, times those columns. Leading zero rows are left out."""
    lu: Floats
    """LAPACK's factors, transposed."""
    pivots: Indices


class Factors(NamedTuple):
    a: Matrix
    scaling: Scaling
    blocks: BlockFactor
    tied_rows: Indices
    tied: TiedFactor
    elastic: Elastic
    market: MarketFactor


class DenseNewton:
    """Keeps what all iterations share. Each `factor` overwrites the factors of the last."""

    def __init__(self, system: DenseSystem) -> None:
        self.system, blocks, cones = system, system.blocks, system.cones
        self._fleet_curvature = system.flat_curvature.copy()
        self._fleet_curvature[blocks.diagonal_places] += REGULARIZATION
        self._market_columns = blocks.size + system.market_columns
        own = len(system.market_columns)
        size = own + len(system.market_rows)
        self._market = np.zeros((size, size))
        self._market[:own, :own], self._market[own:, :own] = (
            system.market_curvature,
            system.market_on_own,
        )
        self._market[:own, own:] = system.market_on_own.T
        self._linked = np.flatnonzero(system.tied_on_own.any(axis=0))
        self._tied_on_linked = np.ascontiguousarray(system.tied_on_own[:, self._linked])
        rank = np.zeros(cones.size, int)
        rank[system.tied_rows] = np.arange(len(system.tied_rows))
        parts = cones.split(rank)[1][1:, blocks.cone_count :].T.copy()
        dense = len(system.a.border.rows)
        self._tied = TiedFactor(np.empty((dense, dense)), parts, np.empty((len(parts), 3)))

    def factor(self, slack: Floats, dual: Floats) -> None:
        system, blocks, cones = self.system, self.system.blocks, self.system.cones
        self.scaling = scaling = scaling_of(slack, dual, cones.equalities, cones.inequalities)
        by_block = factor_blocks(blocks.layout, blocks.hessian(self._fleet_curvature, scaling))
        conic = conic_square(scaling.conic[blocks.cone_count :], False)

        def assemble() -> None:
            fill_schur(system.a.border, system.stages.links, by_block, self._tied.upper)
            _add_squares(self._tied, system.tied_rows, system.elastic, scaling, conic)

        assemble()
        cholesky_in_place(self._tied.upper, assemble)
        reach = forward_columns(self._tied, self._tied_on_linked, system.first_on_own)
        market = _market_matrix(
            self._market, self._linked, reach.T @ reach, scaling, system.market_rows
        )
        lu, pivots, failure = lapack.dgetrf(market.T, overwrite_a=True)
        if failure:
            raise UnsuitedError
        by_market = MarketFactor(
            self._market_columns, system.market_rows, self._linked, reach, lu.T, pivots
        )
        self._factors = Factors(
            system.a, scaling, by_block, system.tied_rows, self._tied, system.elastic, by_market
        )

    def solve(self, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats, Floats]:
        return _solve(self._factors, for_x, for_z)


@kernel
def _solve(factors: Factors, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats, Floats]:
    a, scaling, blocks, tied_rows, tied, elastic, market = factors
    own, bound_squares = len(market.columns), _linear_square(scaling, elastic.bounds)
    free = len(for_x) - own - len(elastic.columns)
    pull = add_transposed_product(a.local, weighted(scaling, for_z), for_x[:free].copy())
    remaining = taken(for_z, tied_rows)
    add_multiple(remaining, -1.0, border_times(a.border, through_blocks(blocks, pull)))
    eliminate_elastic(elastic, bound_squares, for_x, for_z, remaining)
    forward(tied, remaining)
    of_market = _solve_market(market, taken(for_x, market.columns), for_z, remaining)
    backward(tied, remaining)  # which gives the tied rows' z, with the opposite sign
    fleet = through_blocks(blocks, add_transposed_border(a.border, remaining, pull))
    x = add_multiple(np.zeros(len(for_x)), 1.0, fleet)
    add_at(x, market.columns, of_market, 1.0)
    local = add_product(a.local, x, np.zeros(len(for_z)))
    z = weighted(scaling, add_multiple(local.copy(), -1.0, for_z))
    for k in range(len(tied_rows)):
        z[tied_rows[k]] = -remaining[k]
    for k in range(len(market.rows)):
        z[market.rows[k]] = of_market[own + k]
    recover_elastic(elastic, bound_squares, for_x, for_z, remaining, x, z)
    return x, z, add_coupling(a, x, local)


@inner
def _solve_market(market: MarketFactor, for_own: Floats, for_z: Floats, tied: Floats) -> Floats:
    """Its variables and its rows' z. Their share is taken off `tied`."""
    _, rows, linked, reach, lu, pivots = market
    solved, reached = add_multiple(np.zeros(len(lu)), 1.0, for_own), tied[len(tied) - len(reach) :]
    add_multiple(solved[len(for_own) :], 1.0, taken(for_z, rows))
    add_at(solved, linked, np.dot(reached, reach), 1.0)
    for i in range(len(lu)):
        solved[i], solved[pivots[i]] = solved[pivots[i]], solved[i]
    for i in range(len(lu)):
        add_multiple(solved[i + 1 :], -solved[i], lu[i, i + 1 :])
    for i in range(len(lu) - 1, -1, -1):
        solved[i] /= lu[i, i]
        add_multiple(solved, -solved[i], lu[i, :i])
    add_multiple(reached, -1.0, np.dot(reach, taken(solved, linked)))
    return solved


@kernel
def _add_squares(
    tied: TiedFactor, rows: Indices, elastic: Elastic, scaling: Scaling, conic: Floats
) -> None:
    diagonal = _linear_square(scaling, rows)
    add_elastic_squares(elastic, _linear_square(scaling, elastic.bounds), diagonal)
    add_scaling(tied, diagonal, conic)


@inner
def _linear_square(scaling: Scaling, rows: Indices) -> Floats:
    """W² for those of these rows that are inequalities, and zero for the others."""
    square, weights = np.zeros(len(rows)), scaling.linear_weights
    for k in range(len(rows)):
        if 0 <= rows[k] - scaling.first < len(weights):
            square[k] = 1 / weights[rows[k] - scaling.first]
    return square


@kernel
def _market_matrix(
    fixed: Floats, linked: Indices, from_tied: Floats, scaling: Scaling, rows: Indices
) -> Floats:
    market, own, diagonal = fixed.copy(), len(fixed) - len(rows), _linear_square(scaling, rows)
    for k in range(len(linked)):
        add_at(market[linked[k]], linked, from_tied[k], 1.0)
    for k in range(len(diagonal)):
        market[own + k, own + k] = -diagonal[k]
    return market
