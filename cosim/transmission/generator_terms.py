"""The generators in a dispatch: their output, commitment, cost, ramps and reserve."""

import numpy as np

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.program import QuadraticProgram
from cosim.transmission.power_system import PowerSystem, SystemConditions


class GeneratorTerms:
    """`output` and `on` are variables, with a row a step and a column a generator.

    `on` is fixed at 0 or 1, except for a running unit whose commitment is relaxed.
    """

    def __init__(
        self,
        program: QuadraticProgram,
        system: PowerSystem,
        seen: SystemConditions,
        previous_mw: Floats,
    ) -> None:
        self._program, self._system, self._seen = program, system, seen
        units, (lower_mw, upper_mw) = system.generators, system.range_mw(seen)
        lower_mw[0], upper_mw[0] = system.reach_mw(seen, previous_mw)
        costs, self._partly = units.costs, seen.running & units.is_relaxed
        self.output = program.variables(lower_mw, upper_mw, costs.linear, costs.square)
        self.on = program.variables(seen.running & ~self._partly, seen.running, costs.constant)
        self._room_rows: dict[int, tuple[Flags, Indices]] = {}
        self._add_ramps()
        self._add_pieces()
        for direction in (0, 1):
            self._add_room(direction)

    def hold_reserve(self, direction: int) -> tuple[Indices, Indices]:
        """Variables for the reserve of each unit that can hold some, and the step of each."""
        program, (has_row, rows) = self._program, self._room_rows[direction]
        holds = self._holds(direction)
        limit_mw = np.broadcast_to(self._system.reserve_limit_mw(), holds.shape)[holds]
        is_limited = limit_mw < (self._seen.max_mw - self._seen.min_mw)[holds]
        scaled = is_limited & self._partly[holds]
        reserve = program.variables(0, np.where(is_limited & ~scaled, limit_mw, np.inf))
        program.add(rows[holds[has_row]], reserve)
        rows = program.rows(np.zeros(scaled.sum()))
        program.add(rows, reserve[scaled])
        program.add(rows, self.on[holds][scaled], -limit_mw[scaled])
        return np.nonzero(holds)[0], reserve

    def _holds(self, direction: int) -> Flags:
        seen = self._seen
        is_able = (seen.max_mw > seen.min_mw) & (self._system.reserve_limit_mw() > 0)
        return np.asarray(is_able & (seen.reserve_mw[:, [direction]] > 0))

    def _add_room(self, direction: int) -> None:
        """Up: output + reserve <= on * max. Down: output - reserve >= on * min."""
        sign, end_mw = (-1, self._seen.min_mw) if direction else (1, self._seen.max_mw)
        has_row = self._partly | self._holds(direction)
        rows = self._program.rows(np.zeros(has_row.sum()))
        self._program.add(rows, self.output[has_row], sign)
        self._program.add(rows, self.on[has_row], -sign * end_mw[has_row])
        self._room_rows[direction] = has_row, rows

    def _add_ramps(self) -> None:
        system, committed = self._system, self._seen.committed
        binds = system.is_slow & committed[1:] & committed[:-1]
        ramp_mw = system.generators.ramp_mw_per_hour * system.step_h
        for sign, pushed_mw in zip((1, -1), system.range_mw(self._seen), strict=True):
            # A trip or a return moves the unit's range, and its output follows at once.
            rows = self._program.rows(np.maximum(ramp_mw, sign * np.diff(pushed_mw, axis=0))[binds])
            self._program.add(rows, self.output[1:][binds], sign)
            self._program.add(rows, self.output[:-1][binds], -sign)

    def _add_pieces(self) -> None:
        """A running unit's cost lies above each of its straight pieces."""
        program, costs = self._program, self._system.generators.costs
        step, piece = np.nonzero(self._seen.running[:, costs.piece_unit])
        output, on = (of[step, costs.piece_unit[piece]] for of in (self.output, self.on))
        pieced, owner = np.unique(output, return_inverse=True)
        heights = program.variables(np.full(len(pieced), -np.inf), np.inf, 1)
        rows = program.rows(np.zeros(len(step)))
        program.add(rows, output, costs.piece_slope[piece])
        program.add(rows, on, costs.piece_intercept[piece])
        program.add(rows, heights[owner], -1)
