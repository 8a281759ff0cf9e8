"""A problem whose fleet is cut into steps, for Newton's method to solve as a chain."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Floats, Indices
from cosim.solver.conic import Pieces, Rows
from cosim.solver.structured.border import Border
from cosim.solver.structured.sparse_rows import SparseRows
from cosim.solver.structured.system import BlockSystem, BorderPlaces, Triplets
from cosim.solver.structured.unsuited import UnsuitedError


class OwnBounds(NamedTuple):
    """The inequalities on a single one of the aggregator's variables, which tie nothing."""

    rows: Indices
    columns: Indices
    entries: Floats


class ChainSystem(BlockSystem):
    """Each of the aggregator's variables is a block of its own. So all rows of the border are
    `tied_rows`, except for `own_bounds`, and so are the links."""

    def _arrange(self, border: Rows, places: BorderPlaces) -> tuple[Border, SparseRows]:
        row, column, _ = self.own_curvature
        if (row != column).any():
            raise UnsuitedError
        count = len(places.rows)
        none = Pieces(
            np.zeros(0, int),
            np.zeros(0, int),
            self.stages.columns,
            np.zeros((0, self.stages.width)),
        )
        dense = Border.of(self.stages, [*border.pieces, none], np.zeros(count, bool))
        row, column, value = self._sparse_entries(border, places)
        is_simple = np.zeros(self.cones.size, bool)
        is_simple[places.rows] = places.is_inequality
        is_simple[places.rows[dense.rows]] = False
        is_simple &= np.bincount(row, minlength=self.cones.size) == 1
        is_bound = is_simple[row] & (column >= self.blocks.size)
        self.own_bounds = OwnBounds(row[is_bound], column[is_bound], value[is_bound])
        self.tied_entries: Triplets = row[~is_bound], column[~is_bound], value[~is_bound]
        links = np.arange(self.blocks.links.shape[0])
        self.tied_rows = np.append(links, places.rows[~np.isin(places.rows, row[is_bound])])
        self.cone_rows = places.rows[places.cone_rows]
        return dense, SparseRows.of_triplets(row, column, value)

    def _sparse_entries(self, border: Rows, places: BorderPlaces) -> Triplets:
        """The links, and the border apart from its pieces. Takes their constants off b."""
        blocks, links = self.blocks, self.blocks.links.tocoo()
        rows, is_own = places.rows[border.row], border.column >= blocks.stated
        values = np.append(links.data, border.value[~is_own])
        where = np.append(links.row, rows[~is_own]), np.append(links.col, border.column[~is_own])
        on_fleet = sp.csr_array((values, where), shape=(self.cones.size, blocks.variables))
        self.b -= on_fleet @ self._lifted
        reduced = (on_fleet @ blocks.basis).tocoo()
        return (
            np.append(reduced.row, rows[is_own]),
            np.append(reduced.col, border.column[is_own] - blocks.stated + blocks.size),
            np.append(reduced.data, border.value[is_own]),
        )
