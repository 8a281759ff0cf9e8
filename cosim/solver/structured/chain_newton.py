"""Solves [[P, A'], [A, -W²]] in two eliminations: the blocks, then the tied rows in order of time.

The work grows with the steps, and with the cube of the states and limits of one step.
"""

import numpy as np

from cosim.arrays import Floats, Indices, sums_by
from cosim.solver.structured.block_factor import invert_roots
from cosim.solver.structured.blocks import FleetBlocks
from cosim.solver.structured.chain_system import ChainSystem
from cosim.solver.structured.front_factor import factor_fronts, solve_fronts
from cosim.solver.structured.fronts import ChainLayout
from cosim.solver.structured.matrix import a_times, a_transposed_times
from cosim.solver.structured.scaling import conic_square, scaling_of, weighted
from cosim.solver.structured.sparse_rows import SparseRows, add_product, add_transposed_product
from cosim.solver.structured.unsuited import UnsuitedError

# A state within its limits has hardly any curvature, and the rows on either side of it would lose
# all their digits to each other. These change the steps a little, but not the optimum.
LEAST_CURVATURE = 1e-7
LEAST_ROW_SQUARES = (1e-9, 1e-7, 1e-5)  # tried in turn


class ChainNewton:
    """Each `factor` overwrites the factors of the last."""

    def __init__(self, system: ChainSystem, most_operations: float) -> None:
        self.system, self.layout, blocks = system, ChainLayout(system), system.blocks
        if self.layout.operations > most_operations:  # many rows reach far in time
            raise UnsuitedError
        self._fleet_curvature = system.flat_curvature.copy()
        self._fleet_curvature[blocks.diagonal_places] += LEAST_CURVATURE
        row, _, value = system.own_curvature
        self._own_curvature = sums_by(row, value, system.own) + LEAST_CURVATURE
        self._roots, self._root_places = _lower_halves(blocks, system.own)
        self._local = SparseRows.stacked(system.a.local, SparseRows.of_triplets(*system.own_bounds))
        no_rows = SparseRows.of_triplets(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        tied = SparseRows.of_triplets(*system.tied_entries)
        self._tied = system.a._replace(local=no_rows, sparse=tied)
        self._squares, self._square_order = self.layout.squares(system.cone_rows)
        self._factor = np.empty(self.layout.factor_size)

    def factor(self, slack: Floats, dual: Floats) -> None:
        system, blocks, cones = self.system, self.system.blocks, self.system.cones
        self.scaling = scaling_of(slack, dual, cones.equalities, cones.inequalities)
        weights = self.scaling.linear_weights
        flat = blocks.hessian(self._fleet_curvature, self.scaling)
        invert_roots(flat, blocks.layout.shapes)
        rows, columns, on_bounds = system.own_bounds
        pressed = weights[rows - cones.equalities] * on_bounds**2
        own = self._own_curvature + sums_by(columns - blocks.size, pressed, system.own)
        self._roots = self._roots._replace(values=np.append(flat[self._root_places], own**-0.5))
        squares = cones.join(1 / weights, np.zeros(3 * cones.cones))[self.layout.rows]
        conic = conic_square(self.scaling.conic[blocks.cone_count :], False)
        fronts, entries = self.layout.fronts, self.layout.entries
        for least in LEAST_ROW_SQUARES:
            values = np.append(squares + least, conic)[self._square_order]
            added = self._squares._replace(values=values)
            if factor_fronts(fronts, entries, self._roots, added, self._factor):
                return
        raise UnsuitedError

    def solve(self, for_x: Floats, for_z: Floats) -> tuple[Floats, Floats, Floats]:
        rows, tied_z = self.layout.rows, np.zeros(len(for_z))
        pull = add_transposed_product(self._local, weighted(self.scaling, for_z), for_x.copy())
        remaining = a_times(self._tied, self._through_blocks(pull))[rows] - for_z[rows]
        solve_fronts(self.layout.fronts, self._factor, remaining)
        tied_z[rows] = remaining
        x = self._through_blocks(pull - a_transposed_times(self._tied, tied_z))
        on_rows = add_product(self._local, x, a_times(self._tied, x))
        z = weighted(self.scaling, on_rows - for_z)
        z[rows] = remaining
        return x, z, on_rows

    def _through_blocks(self, pull: Floats) -> Floats:
        half = add_product(self._roots, pull, np.zeros(len(pull)))
        return add_transposed_product(self._roots, half, np.zeros(len(pull)))


def _lower_halves(blocks: FleetBlocks, own: int) -> tuple[SparseRows, Indices]:
    """The pattern of the roots R, and where the fleet's entries stand in its flat blocks."""
    counts = np.append(blocks.place_in_block + 1, np.ones(own, int))
    starts = np.concatenate([[0], np.cumsum(counts)])
    row = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(row)) - starts[row]
    indices = np.arange(len(counts)), starts, row + 1 - counts[row] + within
    rows, row_starts, columns = (array.astype(np.uint32) for array in indices)
    fleet = slice(starts[blocks.size])
    places = blocks.row_starts[row[fleet]] + within[fleet]
    return SparseRows(rows, row_starts, columns, np.zeros(len(row))), places
