"""Hands an assembled problem to a solver, in units that suit it."""

from collections.abc import Callable

from cosim.solver.conic import Matrices, Program
from cosim.solver.gurobi import solve_with_gurobi
from cosim.solver.ladder import climb
from cosim.solver.marginals import ActiveSetMarginals
from cosim.solver.outcome import Optimum, SolverError
from cosim.stopwatch import timed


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
    objective, marginals = found.objective * unit_kw * unit_price + problem.constant, None
    if found.duals is not None:
        marginals = ActiveSetMarginals(program, scaled, found.x, found.duals, unit_price)
    return Optimum(found.x * unit_kw, objective, marginals=marginals)


def solve_with_clarabel(problem: Matrices) -> Optimum | None:
    found = climb(problem)
    if found.is_solved:
        return Optimum(found.x, found.objective, found.duals)
    if found.is_infeasible:
        return None
    statuses = ", ".join(found.statuses)
    raise SolverError(
        f"Clarabel failed, also with safer settings ({statuses}). Look for ratings or "
        'prices that differ by many orders of magnitude, or try controller.solver = "gurobi".'
    )


SOLVERS: dict[str, Callable[[Matrices], Optimum | None]] = {
    "clarabel": solve_with_clarabel,
    "gurobi": solve_with_gurobi,
}
