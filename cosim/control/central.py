"""Solves the devices' half and the aggregator's half as one problem."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from cosim.arrays import Floats
from cosim.control.coupling import Coupling
from cosim.control.fleet_model import FleetColumns, FleetModel
from cosim.control.task import Solution, Task
from cosim.solver.conic import Compiled, Program
from cosim.solver.heap import trim_heap
from cosim.solver.outcome import Optimum
from cosim.solver.solvers import solve
from cosim.solver.structured.blocks import FleetBlocks
from cosim.solver.structured.interior_point import GAP_TOLERANCE, PROJECTION_GAP_TOLERANCE, minimize
from cosim.solver.structured.stages import Stages
from cosim.solver.structured.system import System
from cosim.solver.structured.unsuited import UnsuitedError
from cosim.solver.structured.warm_starts import WarmStarts
from cosim.stopwatch import timed

# With fewer ports, and fewer entries in the coupling's rows, Clarabel needs so little time that the
# structured solver would not win back the loading of its kernels.
STRUCTURED_FROM_PORTS, STRUCTURED_FROM_ENTRIES = 40, 15_000
ALWAYS_DENSE_ROWS = 500
DENSE_ADVANTAGE = 16  # how much faster an operation is in a dense factor than in Clarabel's
TRIMMED_FROM_VARIABLES = 30_000


class Central:
    def __init__(self, fleet: FleetModel, solver: str, structured: bool = True) -> None:
        self.fleet, self._solver = fleet, solver
        self._structured = structured and solver == "clarabel"
        self._layouts: WeakKeyDictionary[Compiled, tuple[FleetBlocks, Stages] | None]
        self._layouts = WeakKeyDictionary()
        self.warm_starts = WarmStarts()

    def solve(self, task: Task, coupling: Coupling) -> Solution | None:
        while True:
            program = Program()
            columns = self.fleet.add_to(program, task)
            imports = coupling.add_to(program, columns.p, columns.q)
            if extension := coupling.market.extension:
                slacks = extension.add_to(program, imports, columns, coupling.import_price)
            found = self._optimum(program, columns, task, coupling)
            if program.size >= TRIMMED_FROM_VARIABLES:
                trim_heap()
            if not isinstance(found, Coupling):
                break
            coupling = found
        if found is None:
            return None
        relaxed = extension.relaxed([found.x[slack] for slack in slacks]) if extension else None
        kva, comfort_relaxed = columns.kva(found.x), columns.comfort_relaxed(found.x)
        return Solution(kva, found.objective, comfort_relaxed, extension_relaxed=relaxed)

    def _optimum(
        self, program: Program, columns: FleetColumns, task: Task, coupling: Coupling
    ) -> Optimum | Coupling | None:
        """Or a coupling with more rows, if a rough solution shows already that they are needed."""
        unit_kw, unit_price = self.fleet.unit_kw, task.unit_price
        is_plan = task.room_kw is None and len(task.trajectories) > 1
        wider: Coupling | None = None

        def needs_more_rows(x: Floats) -> bool:
            nonlocal wider
            kva = columns.kva(system.original(x) * unit_kw)
            wider = coupling.extended(kva) if coupling.extended else None
            return wider is not None

        if self._is_for_structured(program, columns, task) and (layout := self._layout(columns)):
            with suppress(UnsuitedError), timed("solving"), np.errstate(all="ignore"):
                system = System(*layout, program, unit_kw, unit_price)
                start = self.warm_starts.take(task, is_plan)
                gap = GAP_TOLERANCE if task.room_kw is None else PROJECTION_GAP_TOLERANCE
                # A problem of one step is solved in less time than a look at the network takes.
                is_in_vain = needs_more_rows if task.steps > 1 else None
                if found := minimize(system, start, is_in_vain, gap):
                    self.warm_starts.keep(task, is_plan, found.waypoint)
                    objective = found.objective * unit_kw * unit_price + program.constant
                    return wider or Optimum(system.original(found.x) * unit_kw, objective)
                # The caller prices hard rows next, which settles whether they can hold.
                if coupling.violation_price is None:
                    return None
        return solve(program, self._solver, unit_kw, unit_price)

    def _is_for_structured(self, program: Program, columns: FleetColumns, task: Task) -> bool:
        if not self._structured or task.with_states:  # its rows may touch the devices' powers only
            return False
        border = (*program.equalities[1:], *program.inequalities[1:], *program.cones[1:])
        entries = sum(rows.entries for rows in border)
        trajectories, steps, ports = columns.p.shape
        if _is_too_dense(entries // (2 * ports), 2 * ports, trajectories * steps):
            return False
        return ports >= STRUCTURED_FROM_PORTS or entries >= STRUCTURED_FROM_ENTRIES

    @timed("compiling")
    def _layout(self, columns: FleetColumns) -> tuple[FleetBlocks, Stages] | None:
        if columns.compiled not in self._layouts:
            self._layouts[columns.compiled] = None
            # The joint constraints link the outer trajectories, so those stand side by side.
            order = [1, 0, 2] if len(columns.p) == 3 else slice(None)
            by_stage = np.dstack([columns.p, columns.q])[order].reshape(-1, 2 * columns.p.shape[2])
            with suppress(UnsuitedError):
                blocks = FleetBlocks(columns.compiled, columns.p, columns.q)
                self._layouts[columns.compiled] = blocks, Stages(blocks, by_stage)
        return self._layouts[columns.compiled]


def _is_too_dense(rows: int, injections: int, stages: int) -> bool:
    """Whether one dense factor of all rows costs more than Clarabel's, stage by stage."""
    by_stage = injections**2 * (stages * injections / 3 + rows)
    return rows > ALWAYS_DENSE_ROWS and rows**3 / 3 > DENSE_ADVANTAGE * by_stage
