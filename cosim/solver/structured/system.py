"""One problem over the fleet's free variables and the aggregator's own."""

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Floats, Indices
from cosim.solver.conic import Program, Rows, stack_rows
from cosim.solver.structured.blocks import FleetBlocks, UnsuitedError
from cosim.solver.structured.border import Border, Stages
from cosim.solver.structured.cones import Cones

ELBOW_ROOM = 1e-9  # gives an interior to limits that meet, such as PV's at night
STEEP_PRICE = 10.0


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
        self._set_local_rows(program, unit_kw)
        self._set_border(stack_rows([rows for kind in kinds for rows in kind]), stages, unit_kw)

    def original(self, x: Floats) -> Floats:
        """The program's variables."""
        fleet = self._lifted + self.blocks.basis @ x[: self.blocks.size]
        return np.concatenate([fleet, x[self.blocks.size :]])

    def a_times(self, x: Floats) -> Floats:
        fleet, own = x[: self.blocks.size], x[self.blocks.size :]
        product = self.local @ fleet
        product[self.tied_rows] = self.tied_on_own @ own
        product[self.fleet_rows] += self.border.times(fleet)
        product[self.market_rows] = self.market_on_own @ own
        return np.asarray(product)

    def a_transposed_times(self, z: Floats) -> Floats:
        tied, market = z[self.tied_rows], z[self.market_rows]
        on_fleet = self.local_transposed @ z + self.border.transposed_times(tied)
        return np.concatenate([on_fleet, tied @ self.tied_on_own + market @ self.market_on_own])

    def pressed_bounds(self) -> tuple[Indices, Indices, Floats]:
        """The row, the column and the entry of each bound on which a steep price presses."""
        simple = np.flatnonzero(np.diff(self.local.indptr) == 1)
        simple = simple[simple < self.cones.equalities + self.cones.inequalities]
        columns, entries = (
            a[self.local.indptr[simple]] for a in (self.local.indices, self.local.data)
        )
        pressed = -self.q[columns] / entries > STEEP_PRICE
        return simple[pressed], columns[pressed], entries[pressed]

    def penalty_duals(self) -> Floats:
        """Duals that cancel the cost of each variable which a steep price presses on its bound."""
        (rows, columns, entries), duals = self.pressed_bounds(), np.zeros(self.cones.size)
        duals[rows] = -self.q[columns] / entries
        return duals

    def _set_cost(self, program: Program, curvature_scale: float, unit_price: float) -> None:
        upper, slope, _ = program.cost()
        whole = (upper + upper.T - sp.diags_array(upper.diagonal())) * curvature_scale
        basis = sp.block_diag([self.blocks.basis, sp.eye_array(self.own)], format="csr")
        origin = np.concatenate([self._lifted, np.zeros(self.own)])
        pull = whole @ origin
        self.constant = float((slope / unit_price + pull / 2) @ origin)
        self.q = basis.T @ (slope / unit_price + pull)
        self.p = sp.csr_array(basis.T @ whole @ basis)

    def _set_local_rows(self, program: Program, unit_kw: float) -> None:
        blocks = self.blocks
        linear, conic = self.cones.split(np.arange(self.cones.size))
        rows = np.append(linear[: blocks.inequality_count], conic[:, : blocks.cone_count])
        entries, shape = blocks.reduced_rows, (self.cones.size, blocks.size)
        self.local = sp.csr_array((entries.data, (rows[entries.row], entries.col)), shape=shape)
        self.local_transposed = sp.csr_array(self.local.T)
        cone_bound = program.cones[0].bound.reshape(-1, 3).T
        bound = np.append(
            program.inequalities[0].bound / unit_kw + ELBOW_ROOM, cone_bound / unit_kw
        )
        self.b[rows] = bound - blocks.rows @ self._lifted

    def _set_border(self, border: Rows, stages: Stages, unit_kw: float) -> None:
        blocks, count = self.blocks, len(border.bound)
        linear, conic = self.cones.split(np.arange(self.cones.size))
        equalities, linear = np.arange(self.cones.equalities), linear[blocks.inequality_count :]
        conic = conic[:, blocks.cone_count :]
        rows = np.concatenate([equalities, linear, conic.T.ravel()])
        on_fleet = border.column < blocks.variables
        row, column, value = border.row[on_fleet], border.column[on_fleet], border.value[on_fleet]
        # A cone's rows stay together. Its radius has no entry on the fleet, and comes last.
        some_column = np.full(count, -1)
        some_column[row] = column
        cone_rows = np.arange(count - conic.size, count).reshape(-1, 3)
        radii, parts = cone_rows[:, 0], cone_rows[:, 1:].ravel()
        if (some_column[radii] >= 0).any():
            raise UnsuitedError
        of_cone = np.repeat(some_column[cone_rows].max(axis=1), 2)
        of_cone[of_cone < 0] = stages.columns[0, 0]
        empty = some_column[parts] < 0
        if empty.any():  # otherwise spare the copies, which may be the largest arrays of a run
            row, column = np.append(row, parts[empty]), np.append(column, of_cone[empty])
            value = np.append(value, np.zeros(empty.sum()))
        self.border = Border(stages, count, row, column, value)
        tied = np.append(self.border.rows, radii)
        market = np.setdiff1d(np.arange(count), tied)
        self.tied_rows, self.market_rows = rows[tied], rows[market]
        self.fleet_rows = self.tied_rows[: len(self.border.rows)]
        row, column, value = (
            border.row[~on_fleet],
            border.column[~on_fleet],
            border.value[~on_fleet],
        )
        on_own = np.zeros((count, self.own))
        np.add.at(on_own, (row, column - blocks.variables), value)
        self.tied_on_own, self.market_on_own = on_own[tied], on_own[market]
        self.b[rows] = border.bound / unit_kw
        self.b[self.fleet_rows] -= self.border.on_injections(self._lifted[stages.columns.ravel()])
