"""One problem over the fleet's free variables and the aggregator's own."""

from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Pieces, Program, Rows, stack_rows
from cosim.solver.structured.blocks import FleetBlocks
from cosim.solver.structured.border import Border, on_injections
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.elastic import Elastic
from cosim.solver.structured.matrix import Matrix
from cosim.solver.structured.sparse_rows import SparseRows
from cosim.solver.structured.stages import Stages
from cosim.solver.structured.unsuited import UnsuitedError

Triplets: TypeAlias = tuple[Indices, Indices, Floats]

ELBOW_ROOM = 1e-9  # gives an interior to limits that meet, such as PV's at night
STEEP_PRICE = 10.0


class Cost(NamedTuple):
    """P on the fleet's variables and on the aggregator's own, and q."""

    on_fleet: SparseRows
    on_own: SparseRows
    q: Floats


class System:
    """Minimize x'Px / 2 + q'x with b - Ax in the cones, in the given units.

    The program's first statement is the fleet, whose rows are local to a block. The others are the
    border: `tied` rows, which touch the fleet, and `market` rows, which do not.
    """

    def __init__(
        self,
        blocks: FleetBlocks,
        stages: Stages,
        program: Program,
        unit_kw: float,
        unit_price: float,
    ) -> None:
        if set(program.cone_sizes) - {3}:
            raise UnsuitedError
        self.blocks, self.own = blocks, program.size - blocks.variables
        self._lifted = blocks.lift @ program.equalities[0].bound / unit_kw
        self._set_cost(program, unit_kw / unit_price, unit_price)
        kinds = program.equalities[1:], program.inequalities[1:], program.cones[1:]
        equalities, inequalities, cone_rows = (sum(len(r.bound) for r in kind) for kind in kinds)
        self.cones = Cones(
            equalities, blocks.inequality_count + inequalities, blocks.cone_count + cone_rows // 3
        )
        self.b = np.zeros(self.cones.size)
        local = self._local_rows(program, unit_kw)
        coupling = self._border(stack_rows([k for kind in kinds for k in kind]), stages, unit_kw)
        self.a, self.links = Matrix(local, *coupling, self.cones.size, len(self.q)), stages.links

    def original(self, x: Floats) -> Floats:
        """The program's variables."""
        fleet = self._lifted + self.blocks.basis @ x[: self.blocks.size]
        return np.concatenate([fleet, x[self.blocks.size :]])

    def pressed_bounds(self) -> tuple[Indices, Indices, Floats]:
        """The row, the column and the entry of each bound on which a steep price presses."""
        rows, starts, columns, values = self.a.local
        simple = np.flatnonzero(np.diff(starts[: self.blocks.inequality_count + 1]) == 1)
        columns, entries = columns[starts[simple]], values[starts[simple]]
        pressed = -self.q[columns] / entries > STEEP_PRICE
        return rows[simple[pressed]], columns[pressed], entries[pressed]

    def penalty_duals(self) -> Floats:
        """Duals that cancel the cost of each variable which a steep price presses on its bound."""
        (rows, columns, entries), duals = self.pressed_bounds(), np.zeros(self.cones.size)
        duals[rows] = -self.q[columns] / entries
        return duals

    def _set_cost(self, program: Program, curvature_scale: float, unit_price: float) -> None:
        blocks, first_own = self.blocks, self.blocks.variables
        slope, diagonal = program.slope() / unit_price, program.diagonal() * curvature_scale
        squares = diagonal[:first_own]
        if squares[~blocks.is_port].any():
            raise UnsuitedError
        self.flat_curvature = blocks.squares_to_blocks @ squares[blocks.is_port]
        self.flat_curvature += curvature_scale * blocks.flat_curvature
        upper = np.zeros((self.own, self.own))
        for row, column, value in program.curvatures[1:]:
            upper[row - first_own, column - first_own] += curvature_scale * value
        self.own_curvature = upper + np.triu(upper, 1).T + np.diag(diagonal[first_own:])
        pull = curvature_scale * (blocks.curvature @ self._lifted) + squares * self._lifted
        self.constant = float((slope[:first_own] + pull / 2) @ self._lifted)
        self.q = np.append((slope[:first_own] + pull) @ blocks.basis, slope[first_own:])
        row, column = np.nonzero(self.own_curvature)
        on_own = blocks.size + row, blocks.size + column, self.own_curvature[row, column]
        on_fleet = blocks.as_matrix(self.flat_curvature)
        self.cost = Cost(on_fleet, SparseRows.of_triplets(*on_own), self.q)

    def _local_rows(self, program: Program, unit_kw: float) -> SparseRows:
        """Sets their part of b."""
        blocks = self.blocks
        linear, conic = self.cones.split(np.arange(self.cones.size, dtype=np.uint32))
        rows = np.append(linear[: blocks.inequality_count], conic[:, : blocks.cone_count])
        cone_bound = program.cones[0].bound.reshape(-1, 3).T
        bound = np.append(
            program.inequalities[0].bound / unit_kw + ELBOW_ROOM, cone_bound / unit_kw
        )
        self.b[rows] = bound - blocks.rows @ self._lifted
        return blocks.reduced_rows._replace(rows=rows)

    def _border(self, border: Rows, stages: Stages, unit_kw: float) -> tuple[Border, SparseRows]:
        """Its entries on the fleet, and on the aggregator's variables. Sets its part of b."""
        blocks, places = self.blocks, _BorderPlaces.of(self.cones, self.blocks)
        rows, is_own = places.rows, border.column >= blocks.variables
        own = border.row[is_own], border.column[is_own] - blocks.variables, border.value[is_own]
        pieces = _fleet_pieces(border, ~is_own, places.cone_rows, stages)
        dense = self._sort_rows(places, own, pieces, stages)
        self.labels = places.labels(border)
        """Of the border's inequalities and cones."""
        self.b[rows] = border.bound / unit_kw
        self.b[rows[dense.rows]] -= on_injections(dense, self._lifted[stages.columns.ravel()])
        own_entries = rows[own[0]], blocks.size + own[1], own[2]
        return dense._replace(rows=rows[dense.rows]), SparseRows.of_triplets(*own_entries)

    def _sort_rows(
        self, places: "_BorderPlaces", own: Triplets, pieces: list[Pieces], stages: Stages
    ) -> Border:
        """Tell tied rows from market rows, and order them. `own` are the aggregator's entries."""
        rows, cone_rows, count = places.rows, places.cone_rows, len(places.rows)
        radii = cone_rows[:, 0]  # a radius has no entry on the fleet, and comes last
        is_tied = np.zeros(count, bool)
        is_tied[np.concatenate([radii, *(part.row for part in pieces)])] = True
        elastic = Elastic.among(own, is_tied, places.is_inequality, self.own_curvature.any(axis=0))
        is_market = ~is_tied
        is_market[elastic.bounds] = False
        self.market_columns = np.delete(np.arange(self.own), elastic.columns)
        """The aggregator's variables that are not elastic, counted from its first."""
        on_own = _dense_columns(own, count, self.market_columns, self.own)
        touches_own = np.asarray(on_own.any(axis=1))
        touches_own[cone_rows] = touches_own[cone_rows].any(axis=1, keepdims=True)
        dense = Border.of(stages, pieces, touches_own)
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


class _BorderPlaces(NamedTuple):
    """The border's rows are its equalities, its inequalities, and then three for each cone."""

    rows: Indices
    """Where each stands in b."""
    is_inequality: Flags
    cone_rows: Indices

    @classmethod
    def of(cls, cones: Cones, blocks: FleetBlocks) -> "_BorderPlaces":
        linear, conic = cones.split(np.arange(cones.size))
        linear, conic = linear[blocks.inequality_count :], conic[:, blocks.cone_count :]
        rows = np.concatenate([np.arange(cones.equalities), linear, conic.T.ravel()])
        cone_rows = np.arange(len(rows) - conic.size, len(rows)).reshape(-1, 3)
        return cls(rows, np.isin(rows, linear), cone_rows)

    def labels(self, border: Rows) -> Indices:
        """A row that has none is known by its place."""
        assert border.labels is not None
        labels = np.where(border.labels > 0, border.labels, -1 - np.arange(len(self.rows)))
        return np.append(labels[self.is_inequality], labels[self.cone_rows[:, 0]])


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
