"""Hands an assembled problem to a solver, in units that suit it."""

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np

from cosim.solver.conic import Matrices, Program
from cosim.solver.gurobi import solve_with_gurobi
from cosim.solver.outcome import Optimum, SolverError
from cosim.stopwatch import timed

# Tried in turn: the quickest, then Clarabel's defaults, then the most careful.
CLARABEL_SETTINGS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False, "tol_gap_rel": 1e-7, "tol_gap_abs": 1e-7,
     "tol_feas": 1e-7, "max_iter": 80},
    {},
    {"static_regularization_constant": 1e-7, "max_step_fraction": 0.9, "max_iter": 500,
     "equilibrate_max_iter": 50},
)  # fmt: skip


def solve(program: Program, solver: str, unit_kw: float, unit_price: float) -> Optimum | None:
    """None if infeasible. The units are a typical power, and a typical cost of one kW of it."""
    with timed("building"):
        problem = program.matrices()
        p, q = problem.upper_p.copy(), problem.q / unit_price
        p.data *= unit_kw / unit_price
        scaled = problem._replace(upper_p=p, q=q, b=problem.b / unit_kw)
    with timed("solving"):
        found = SOLVERS[solver](scaled)
    if found is None:
        return None
    return Optimum(found.x * unit_kw, found.objective * unit_kw * unit_price + problem.constant)


def solve_with_clarabel(problem: Matrices) -> Optimum | None:
    cone_of_size = {size: clarabel.SecondOrderConeT(size) for size in set(problem.cone_sizes)}
    cones = [
        clarabel.ZeroConeT(problem.equalities),
        clarabel.NonnegativeConeT(problem.inequalities),
        *map(cone_of_size.get, problem.cone_sizes),
    ]
    statuses = []
    p, q, unit = problem.upper_p, problem.q, 1.0
    for attempt, changes in enumerate([*CLARABEL_SETTINGS, CLARABEL_SETTINGS[-1]]):
        if attempt == len(CLARABEL_SETTINGS):  # steep penalties can stall all of the settings
            unit = max(np.abs(q).max(initial=1), np.abs(p.data).max(initial=1))
            p, q = p / unit, q / unit
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, "direct_solve_method": "qdldl", **changes}.items():
            setattr(settings, name, value)
        result = clarabel.DefaultSolver(p, q, problem.a, problem.b, cones, settings).solve()
        statuses.append(status := str(result.status))
        if status == "Solved" or (attempt and status == "AlmostSolved"):
            return Optimum(np.array(result.x), result.obj_val * unit)
        if status == "PrimalInfeasible" or (attempt and status == "AlmostPrimalInfeasible"):
            return None
    raise SolverError(
        f"Clarabel failed, also with safer settings ({', '.join(statuses)}). Look for ratings or "
        'prices that differ by many orders of magnitude, or try controller.solver = "gurobi".'
    )


SOLVERS: dict[str, Callable[[Matrices], Optimum | None]] = {
    "clarabel": solve_with_clarabel,
    "gurobi": solve_with_gurobi,
}
