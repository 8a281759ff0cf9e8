"""One problem over the fleet's free variables and the aggregator's own."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.conic import Program, Rows, stack_rows
from cosim.solver.structured.blocks import FleetBlocks
from cosim.solver.structured.border import Border, on_injections
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.matrix import Matrix
from cosim.solver.structured.sparse_rows import SparseRows
from cosim.solver.structured.stages import Stages
from cosim.solver.structured.successors import Successors
from cosim.solver.structured.unsuited import UnsuitedError

Triplets: TypeAlias = tuple[Indices, Indices, Floats]

ELBOW_ROOM = 1e-9  # gives an interior to limits that meet, such as PV's at night
STEEP_PRICE = 10.0


class Cost(NamedTuple):
    """P on the fleet's variables and on the aggregator's own, and q."""

    on_fleet: SparseRows
    on_own: SparseRows
    q: Floats


class BorderPlaces(NamedTuple):
    """The border's rows are its equalities, its inequalities, and then three for each cone."""

    rows: Indices
    """Where each stands in b."""
    is_inequality: Flags
    cone_rows: Indices

    @classmethod
    def of(cls, cones: Cones, blocks: FleetBlocks) -> "BorderPlaces":
        linear, conic = cones.split(np.arange(cones.size))
        linear, conic = linear[blocks.inequality_count :], conic[:, blocks.cone_count :]
        equalities = np.arange(blocks.links.shape[0], cones.equalities)
        rows = np.concatenate([equalities, linear, conic.T.ravel()])
        is_inequality = np.repeat([False, True, False], [len(equalities), len(linear), conic.size])
        return cls(rows, is_inequality, np.arange(len(rows) - conic.size, len(rows)).reshape(-1, 3))

    def labels(self, border: Rows) -> Indices:
        """A row that has none is known by its place."""
        assert border.labels is not None
        labels = np.where(border.labels > 0, border.labels, -1 - np.arange(len(self.rows)))
        return np.append(labels[self.is_inequality], labels[self.cone_rows[:, 0]])


class BlockSystem(ABC):
    """Minimize x'Px / 2 + q'x with b - Ax in the cones, in the given units.

    The program's first statement is the fleet, whose rows are local to a block. The others are the
    border. The first equalities are the links between the fleet's blocks, if it has any.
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
        self.blocks, self.stages, self.own = blocks, stages, program.size - blocks.stated
        self._lifted = blocks.lift @ program.equalities[0].bound / unit_kw
        self._set_cost(program, unit_kw / unit_price, unit_price)
        kinds = program.equalities[1:], program.inequalities[1:], program.cones[1:]
        equalities, inequalities, cone_rows = (sum(len(r.bound) for r in kind) for kind in kinds)
        self.cones = Cones(
            blocks.links.shape[0] + equalities,
            blocks.inequality_count + inequalities,
            blocks.cone_count + cone_rows // 3,
        )
        self.b = np.zeros(self.cones.size)
        local = self._local_rows(program, unit_kw)
        border = stack_rows([rows for kind in kinds for rows in kind])
        places = BorderPlaces.of(self.cones, blocks)
        self.labels = places.labels(border)
        """Of the border's inequalities and cones."""
        self.b[places.rows] = border.bound / unit_kw
        dense, sparse = self._arrange(border, places)
        dense = dense._replace(rows=places.rows[dense.rows])
        self.b[dense.rows] -= on_injections(dense, self._lifted[stages.columns.ravel()])
        self.a = Matrix(local, dense, sparse, self.cones.size, len(self.q))

    @abstractmethod
    def _arrange(self, border: Rows, places: BorderPlaces) -> tuple[Border, SparseRows]:
        """The border's dense entries, by its own rows, and the rest of A, by those of b."""

    def original(self, x: Floats) -> Floats:
        """The program's variables."""
        fleet = self._lifted + self.blocks.basis @ x[: self.blocks.size]
        return np.concatenate([fleet[: self.blocks.stated], x[self.blocks.size :]])

    def moved_on(self, x: Floats, successors: Successors) -> Floats:
        """With each of the fleet's variables at the value of its successor."""
        blocks = self.blocks
        fleet = self._lifted + blocks.basis @ x[: blocks.size]
        return np.append(fleet[successors.columns[blocks.free_columns]], x[blocks.size :])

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
        blocks, first_own = self.blocks, self.blocks.stated
        slope, diagonal = program.slope() / unit_price, program.diagonal() * curvature_scale
        copies = (0, blocks.variables - first_own)
        fleet_slope, squares = (
            np.pad(slope[:first_own], copies),
            np.pad(diagonal[:first_own], copies),
        )
        if squares[~blocks.is_port].any():
            raise UnsuitedError
        self.flat_curvature = blocks.squares_to_blocks @ squares[blocks.is_port]
        self.flat_curvature += curvature_scale * blocks.flat_curvature
        squared = first_own + np.flatnonzero(diagonal[first_own:])
        parts = [(squared, squared, diagonal[squared])]
        for row, column, value in program.curvatures[1:]:  # upper halves
            off = row != column
            parts += [(row, column, curvature_scale * value)]
            parts += [(column[off], row[off], curvature_scale * value[off])]
        row, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.own_curvature: Triplets = row - first_own, column - first_own, value
        pull = curvature_scale * (blocks.curvature @ self._lifted) + squares * self._lifted
        self.constant = float((fleet_slope + pull / 2) @ self._lifted)
        self.q = np.append((fleet_slope + pull) @ blocks.basis, slope[first_own:])
        shift = blocks.size - first_own
        on_own = SparseRows.of_triplets(row + shift, column + shift, value)
        self.cost = Cost(blocks.as_matrix(self.flat_curvature), on_own, self.q)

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
