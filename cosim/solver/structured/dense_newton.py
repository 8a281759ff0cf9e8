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
from cosim.solver.structured.border import Border, add_transposed_border, border_times
from cosim.solver.structured.dense_system import DenseSystem
from cosim.solver.structured.elastic import (
    add_elastic_squares,
    eliminate_elastic,
    recover_elastic,
)
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.scaling import Scaling, conic_square, scaling_of, weighted
from cosim.solver.structured.schur import fill_schur
from cosim.solver.structured.sparse_rows import (
    SparseRows,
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
    local: SparseRows
    border: Border
    scaling: Scaling
    blocks: BlockFactor
    tied_rows: Indices
    tied: TiedFactor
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
        self._among_linked = np.ix_(self._linked, self._linked)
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
        squares = np.zeros(cones.size)  # W², where it is diagonal
        np.reciprocal(scaling.linear_weights, out=cones.split(squares)[0])
        self._bound_squares, diagonal = squares[system.elastic.bounds], squares[system.tied_rows]
        if len(self._bound_squares):
            add_elastic_squares(system.elastic, self._bound_squares, diagonal)

        def assemble() -> None:
            fill_schur(system.a.border, system.stages.links, by_block, self._tied.upper)
            add_scaling(self._tied, diagonal, conic)

        assemble()
        cholesky_in_place(self._tied.upper, assemble)
        reach = forward_columns(self._tied, self._tied_on_linked, system.first_on_own)
        market = self._market.copy()
        market[self._among_linked] += reach.T @ reach
        of_rows = market.ravel()[:: len(market) + 1][len(self._market_columns) :]
        of_rows[:] = -squares[system.market_rows]
        lu, pivots, failure = lapack.dgetrf(market.T, overwrite_a=True)
        if failure:
            raise UnsuitedError
        by_market = MarketFactor(
            self._market_columns, system.market_rows, self._linked, reach, lu.T, pivots
        )
        self._factors = Factors(
            system.a.local,
            system.a.border,
            scaling,
            by_block,
            system.tied_rows,
            self._tied,
            by_market,
        )

    def solve(self, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats, Floats]:
        system, elastic = self.system, self.system.elastic
        remaining, pull = for_z[system.tied_rows], for_x[: system.blocks.size].copy()
        if len(elastic.columns):
            eliminate_elastic(elastic, self._bound_squares, for_x, for_z, remaining)
        x, z, on_rows = _solve(self._factors, for_x, for_z, pull, remaining)
        if len(elastic.columns):
            recover_elastic(elastic, self._bound_squares, for_x, for_z, remaining, x, z)
        return x, z, add_product(system.a.sparse, x, on_rows)


@kernel
def _solve(
    factors: Factors, for_x: Floats, for_z: Floats, pull: Floats, remaining: Floats
) -> tuple[Floats, Floats, Floats]:
    """x, z and the fleet's share of A x, without the elastic variables.

    `pull` and `remaining` are the right-hand sides of the fleet and of the tied rows. The latter
    becomes their z, with the opposite sign.
    """
    local, border, scaling, blocks, tied_rows, tied, market = factors
    add_transposed_product(local, weighted(scaling, for_z), pull)
    add_multiple(remaining, -1.0, border_times(border, through_blocks(blocks, pull)))
    forward(tied, remaining)
    of_market = _solve_market(market, taken(for_x, market.columns), for_z, remaining)
    backward(tied, remaining)
    fleet = through_blocks(blocks, add_transposed_border(border, remaining, pull))
    x = add_multiple(np.zeros(len(for_x)), 1.0, fleet)
    add_at(x, market.columns, of_market, 1.0)
    on_rows = add_product(local, x, np.zeros(len(for_z)))
    z = weighted(scaling, add_multiple(on_rows.copy(), -1.0, for_z))
    for k in range(len(tied_rows)):
        z[tied_rows[k]] = -remaining[k]
    for k in range(len(market.rows)):
        z[market.rows[k]] = of_market[len(market.columns) + k]
    add_at(on_rows, border.rows, border_times(border, x), 1.0)
    return x, z, on_rows


@inner
def _solve_market(market: MarketFactor, for_own: Floats, for_z: Floats, tied: Floats) -> Floats:
    """Its variables and its rows' z. Their share is taken off `tied`."""
    _, rows, linked, reach, lu, pivots = market
    solved, reached = add_multiple(np.zeros(len(lu)), 1.0, for_own), tied[len(tied) - len(reach) :]
    add_multiple(solved[len(for_own) :], 1.0, taken(for_z, rows))
    on_linked = np.zeros(len(linked))
    for i in range(len(reach)):
        add_multiple(on_linked, reached[i], reach[i])
    add_at(solved, linked, on_linked, 1.0)
    for i in range(len(lu)):
        solved[i], solved[pivots[i]] = solved[pivots[i]], solved[i]
    for i in range(len(lu)):
        add_multiple(solved[i + 1 :], -solved[i], lu[i, i + 1 :])
    for i in range(len(lu) - 1, -1, -1):
        solved[i] /= lu[i, i]
        add_multiple(solved, -solved[i], lu[i, :i])
    solved_linked = taken(solved, linked)
    for i in range(len(reach)):
        share = 0.0
        for k in range(len(linked)):
            share += reach[i, k] * solved_linked[k]
        reached[i] -= share
    return solved
