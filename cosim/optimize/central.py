"""Solves the devices' half and the aggregator's half as one problem."""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from cosim.arrays import Floats
from cosim.optimize.coupling import Coupling
from cosim.optimize.duals import Duals
from cosim.optimize.elimination_order import postpone_states
from cosim.optimize.fleet_model import FleetModel, FleetPart
from cosim.optimize.problem import Solution
from cosim.optimize.terms import FleetColumns, LinkingTerm, PortCost
from cosim.solver.conic import Compiled, Program
from cosim.solver.heap import trim_heap
from cosim.solver.marginals import Marginals, border_of
from cosim.solver.outcome import Optimum
from cosim.solver.solvers import solve
from cosim.solver.structured.interior_point import GAP_TOLERANCE, PROJECTION_GAP_TOLERANCE, minimize
from cosim.solver.structured.layouts import FleetLayouts
from cosim.solver.structured.marginals import NewtonMarginals
from cosim.solver.structured.unsuited import UnsuitedError
from cosim.solver.structured.warm_starts import WarmStarts
from cosim.stopwatch import timed

# With fewer ports, and fewer entries in the coupling's rows, Clarabel needs so little time that the
# structured solver would not win back the loading of its kernels.
STRUCTURED_FROM_PORTS, STRUCTURED_FROM_ENTRIES = 40, 15_000
REACH_PER_RATING = 4.0  # leaves room for kvar at a low power factor
TRIMMED_FROM_VARIABLES, TRIMMED_FROM_PORTS = 30_000, 500


class Central:
    def __init__(self, fleet: FleetModel, solver: str, structured: bool = True) -> None:
        self.fleet, self._solver = fleet, solver
        self._structured = structured and solver == "clarabel"
        self._layouts: WeakKeyDictionary[Compiled, FleetLayouts] = WeakKeyDictionary()
        self._reach_kw = REACH_PER_RATING * float(fleet.port_kva.sum())
        self.warm_starts, self.port_kva = WarmStarts(), fleet.port_kva
        self._marginals: dict[str, Marginals] = {}
        """Of the last problem of each name. They go when its like comes, to spare the memory."""

    def solve(self, coupling: Coupling) -> Solution | None:
        name = coupling.problem.name
        is_plan = coupling.problem.horizon.steps > 1 and not coupling.problem.is_final
        if is_plan and name in self._marginals:
            self._marginals.pop(name).release()
        # The promised steps' steep prices cost accuracy, so they wait until something gives way.
        problem = coupling.problem if coupling.is_strained else coupling.problem.promising(None)
        while True:
            program = Program()
            fleet = self.fleet.add_to(program, problem)
            coupling.add_to(program, fleet.columns.p, fleet.columns.q, self._reach_kw)
            links = [
                _link(term, program, fleet.columns, coupling)
                for term in coupling.problem.terms(LinkingTerm)
            ]
            found = self._optimum(program, fleet, coupling)
            if program.size >= TRIMMED_FROM_VARIABLES or len(self.port_kva) >= TRIMMED_FROM_PORTS:
                trim_heap()
            if not isinstance(found, Coupling):
                break
            coupling = found
        if found is None:
            return None
        x, results = found.x, tuple(result_of(found.x) for result_of in links)
        solution = Solution(fleet.kva(x), found.objective, fleet.comfort_relaxed(x), links=results)
        if coupling.problem.is_final or not found.marginals:
            return solution
        if is_plan:
            self._marginals[name] = found.marginals
        costs = coupling.problem.terms(PortCost)
        rows = border_of(program), coupling.rows, coupling.least_pu_per_kw
        columns = fleet.columns.p, fleet.columns.q, program.size
        return solution._replace(duals=Duals(found.marginals, *rows, *columns, costs))

    def _optimum(
        self, program: Program, fleet: FleetPart, coupling: Coupling
    ) -> Optimum | Coupling | None:
        """Or a coupling with more rows, if a rough solution shows already that they are needed."""
        problem = coupling.problem
        unit_kw, unit_price = self.fleet.unit_kw, problem.unit_price
        wider: Coupling | None = None

        def needs_more_rows(x: Floats) -> bool:
            nonlocal wider
            kva = fleet.kva(system.original(x) * unit_kw)
            wider = coupling.extended(kva) if coupling.extended else None
            return wider is not None

        if self._is_for_structured(program, fleet.columns):
            with suppress(UnsuitedError), timed("solving"), np.errstate(all="ignore"):
                newton = self._layouts_of(fleet).newton(program, unit_kw, unit_price)
                system = newton.system
                first = problem.horizon.first_step
                in_series = range(first, first + problem.horizon.steps) if problem.recurs else None
                start = self.warm_starts.take(problem, in_series)
                gap = PROJECTION_GAP_TOLERANCE if problem.is_final else GAP_TOLERANCE
                # A problem of one step is solved in less time than a check of the network takes.
                is_in_vain = needs_more_rows if problem.horizon.steps > 1 else None
                if quick := minimize(newton, start, is_in_vain, gap):
                    self.warm_starts.keep(problem, in_series, quick.waypoint)
                    objective = quick.objective * unit_kw * unit_price + program.constant
                    x, marginals = (
                        system.original(quick.x),
                        NewtonMarginals(newton, quick.dual, unit_price),
                    )
                    return wider or Optimum(x * unit_kw, objective, marginals=marginals)
                # The caller prices hard rows next, which settles whether they can hold.
                if coupling.violation_price is None:
                    return None
        if self._solver == "clarabel":
            rows = [len(r.line_bound) + 3 * len(r.cone_radius) for r in coupling.rows.values()]
            postpone_states(program, fleet.columns.p, rows)
        found = solve(program, self._solver, unit_kw, unit_price)
        if found is None and coupling.violation_price:  # steep prices can look like infeasibility
            return solve(program, self._solver, unit_kw, coupling.violation_price)
        return found

    def _is_for_structured(self, program: Program, columns: FleetColumns) -> bool:
        border = (*program.equalities[1:], *program.inequalities[1:], *program.cones[1:])
        ports, entries = columns.p.shape[2], sum(rows.entries for rows in border)
        is_large = ports >= STRUCTURED_FROM_PORTS or entries >= STRUCTURED_FROM_ENTRIES
        return self._structured and is_large

    def _layouts_of(self, fleet: FleetPart) -> FleetLayouts:
        compiled, columns = fleet.compiled, fleet.columns
        if compiled not in self._layouts:
            self._layouts[compiled] = FleetLayouts(compiled, columns.p, columns.q)
        return self._layouts[compiled]


def _link(term: LinkingTerm, program: Program, fleet: FleetColumns, coupling: Coupling) -> Any:
    import_kw = None
    if term.import_tolerance_kw:
        import_kw = program.new_variables(*fleet.p.shape[:2])
        coupling.whole_import.tie(program, import_kw, fleet.p, fleet.q)
    return term.add_to(program, fleet, import_kw, coupling.prices(of_import=True))
