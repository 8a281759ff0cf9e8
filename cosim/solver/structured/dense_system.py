"""A problem with a block for each device, and one dense border."""

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Pieces, Rows
from cosim.solver.structured.border import Border
from cosim.solver.structured.elastic import Elastic
from cosim.solver.structured.sparse_rows import SparseRows
from cosim.solver.structured.stages import Stages
from cosim.solver.structured.system import BlockSystem, BorderPlaces, Triplets
from cosim.solver.structured.unsuited import UnsuitedError


class DenseSystem(BlockSystem):
    """The border has `tied` rows, which touch the fleet, and `market` rows, which do not."""

    def _arrange(self, border: Rows, places: BorderPlaces) -> tuple[Border, SparseRows]:
        first_own = self.blocks.stated
        is_own = border.column >= first_own
        own = border.row[is_own], border.column[is_own] - first_own, border.value[is_own]
        pieces = _fleet_pieces(border, ~is_own, places.cone_rows, self.stages)
        on_own = SparseRows.of_triplets(places.rows[own[0]], self.blocks.size + own[1], own[2])
        return self._sort_rows(places, own, pieces), on_own

    def _sort_rows(self, places: BorderPlaces, own: Triplets, pieces: list[Pieces]) -> Border:
        """Tell tied rows from market rows, and order them. `own` are the aggregator's entries."""
        rows, cone_rows, count = places.rows, places.cone_rows, len(places.rows)
        radii = cone_rows[:, 0]  # a radius has no entry on the fleet, and comes last
        is_tied = np.zeros(count, bool)
        is_tied[np.concatenate([radii, *(part.row for part in pieces)])] = True
        is_curved = np.bincount(self.own_curvature[0], minlength=self.own) > 0
        elastic = Elastic.among(own, is_tied, places.is_inequality, is_curved)
        is_market = ~is_tied
        is_market[elastic.bounds] = False
        self.market_columns = np.delete(np.arange(self.own), elastic.columns)
        """The aggregator's variables that are not elastic, counted from its first."""
        curvature = _dense_columns(self.own_curvature, self.own, self.market_columns, self.own)
        self.market_curvature = curvature[self.market_columns]
        on_own = _dense_columns(own, count, self.market_columns, self.own)
        touches_own = np.asarray(on_own.any(axis=1))
        touches_own[cone_rows] = touches_own[cone_rows].any(axis=1, keepdims=True)
        dense = Border.of(self.stages, pieces, touches_own)
        self.first_on_own = int((~touches_own[dense.rows]).sum())
        """The tied rows before this one touch none of those variables."""
        tied, rank = np.append(dense.rows, radii), np.zeros(count, int)
        rank[tied] = np.arange(len(tied))
        self.elastic = elastic._replace(
            columns=self.blocks.size + elastic.columns,
            tied=rank[elastic.tied],
            bounds=rows[elastic.bounds],
        )
        """Its tied rows are given by their place in `tied_rows`."""
        self.tied_rows, self.market_rows = rows[tied], rows[is_market]
        self.tied_on_own, self.market_on_own = on_own[tied], on_own[is_market]
        return dense


def _dense_columns(triplets: Triplets, rows: int, wanted: Indices, columns: int) -> Floats:
    (row, column, value), place = triplets, np.full(columns, len(wanted))
    place[wanted] = np.arange(len(wanted))
    dense = np.zeros((rows, len(wanted) + 1))  # the last column takes those that are not wanted
    np.add.at(dense, (row, place[column]), value)
    return dense[:, :-1]


def _fleet_pieces(
    border: Rows, of_fleet: Flags, cone_rows: Indices, stages: Stages
) -> list[Pieces]:
    """The border's entries on the fleet, with zeros for a cone's part that has none."""
    listed = stages.pieces(border.row[of_fleet], border.column[of_fleet], border.value[of_fleet])
    pieces, has_piece = [*border.pieces, listed], np.zeros(len(border.bound), bool)
    has_piece[np.concatenate([part.row for part in pieces])] = True
    if has_piece[cone_rows[:, 0]].any():
        raise UnsuitedError
    parts = cone_rows[:, 1:].ravel()
    if len(empty := parts[~has_piece[parts]]):
        anywhere = np.full_like(empty, stages.columns[0, 0])
        pieces.append(stages.pieces(empty, anywhere, np.zeros(len(empty))))
    return pieces
