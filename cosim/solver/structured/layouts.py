"""Chooses for each problem between the two ways of solving Newton's equations."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeAlias
from weakref import proxy

import numpy as np

from cosim.arrays import Indices
from cosim.solver.conic import Compiled, Program
from cosim.solver.structured.blocks import FleetBlocks
from cosim.solver.structured.chain_newton import ChainNewton
from cosim.solver.structured.chain_system import ChainSystem
from cosim.solver.structured.dense_newton import DenseNewton
from cosim.solver.structured.dense_system import DenseSystem
from cosim.solver.structured.fleet_matrices import FleetMatrices
from cosim.solver.structured.interior_point import Newton
from cosim.solver.structured.stages import Stages
from cosim.solver.structured.unsuited import UnsuitedError
from cosim.stopwatch import timed

# Operations are counted as in a large dense factor.
CHAIN_SLOWNESS = 3.5  # small matrices, and their assembly
CHAIN_STEP_OPERATIONS = 1e6  # the calls that one step takes
CLARABEL_SLOWNESS = 16
NEGLIGIBLE_OPERATIONS = 500**3 / 3
USUAL_ROWS_PER_STAGE = 6  # so that a plan does not change its way as its first rows are added
DENSE_BLOCK_COST = 30  # operations, and also bytes, for each state and cube of the steps
MOST_DENSE_BYTES = 4e9

Layout: TypeAlias = tuple[FleetBlocks, Stages]


class Operations(NamedTuple):
    """Roughly, for one iteration."""

    dense: float
    chain: float
    clarabel: float

    @classmethod
    def of(cls, shape: tuple[int, ...], states: float, rows: int) -> "Operations":
        """`shape` is (trajectories, steps, ports). `states` pass from one step to the next."""
        trajectories, steps, ports = shape
        blocks = DENSE_BLOCK_COST * states * steps**3
        usual = max(rows, USUAL_ROWS_PER_STAGE * trajectories * steps)
        closed = states + usual / steps
        front = closed**3 / 3 + closed * states * (closed + states)
        stage = 2 * ports + states / trajectories
        clarabel = CLARABEL_SLOWNESS * stage**2 * (trajectories * steps * stage / 3 + rows)
        return cls(
            usual**3 / 3 + usual**2 * states + blocks if blocks <= MOST_DENSE_BYTES else np.inf,
            steps * (CHAIN_SLOWNESS * front + CHAIN_STEP_OPERATIONS),
            max(clarabel, NEGLIGIBLE_OPERATIONS, 2 * steps * CHAIN_STEP_OPERATIONS),
        )


class FleetLayouts:
    """Of one compiled fleet. `p` and `q` are its columns, shaped (trajectories, steps, ports)."""

    def __init__(self, compiled: Compiled, p: Indices, q: Indices) -> None:
        self._compiled, self._p, self._q = proxy(compiled), p, q  # it may be this object's key

    def newton(self, program: Program, unit_kw: float, unit_price: float) -> Newton:
        """The quicker way that suits the problem, unless Clarabel would be quicker still."""
        border = (*program.equalities[1:], *program.inequalities[1:], *program.cones[1:])
        rows = sum(len(pieces.row) for part in border for pieces in part.pieces)
        steps = self._p.shape[1]
        states = self._cut.links.shape[0] / max(steps - 1, 1) if self._cut else 0.0
        cost = Operations.of(self._p.shape, states, rows)
        most = cost.clarabel
        if cost.dense <= (min(cost.chain, most) if self._cut else most) and self._by_device:
            with suppress(UnsuitedError):
                return DenseNewton(DenseSystem(*self._by_device, program, unit_kw, unit_price))
        if cost.chain <= most and self._by_step:
            return ChainNewton(ChainSystem(*self._by_step, program, unit_kw, unit_price), most)
        raise UnsuitedError

    @cached_property
    def _whole(self) -> FleetMatrices:
        return FleetMatrices.of(self._compiled, self._p, self._q)

    @cached_property
    def _cut(self) -> FleetMatrices | None:
        with suppress(UnsuitedError), timed("compiling"):
            return self._whole.cut_into_steps()
        return None

    @cached_property
    def _by_device(self) -> Layout | None:
        return self._layout(self._whole)

    @cached_property
    def _by_step(self) -> Layout | None:
        return self._layout(self._cut) if self._cut else None

    def _layout(self, fleet: FleetMatrices) -> Layout | None:
        # The joint constraints link the outer trajectories, so those stand side by side.
        order = [1, 0, 2] if len(self._p) == 3 else slice(None)
        with suppress(UnsuitedError), timed("compiling"):
            blocks = FleetBlocks(fleet, self._p, self._q)
            return blocks, Stages(blocks, np.dstack([self._p, self._q])[order])
        return None
