"""Solves an assembled problem with Gurobi, in as few variables as its free licence asks for."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from cosim.errors import InputError
from cosim.solver.conic import Matrices
from cosim.solver.outcome import Optimum, SolverError

# Tried in turn. Dual reductions would leave "infeasible or unbounded" undecided.
GUROBI_SETTINGS: tuple[dict[str, float], ...] = (
    {"DualReductions": 0, "BarQCPConvTol": 1e-9},
    {"BarQCPConvTol": 1e-7, "BarHomogeneous": 1, "NumericFocus": 2},
    {"BarQCPConvTol": 1e-6, "Presolve": 0, "NumericFocus": 3},
)
_WAY_OUT = 'set controller.solver = "clarabel", which needs no licence'
_own_thread = threading.local()  # an environment must not be shared between threads


def solve_with_gurobi(problem: Matrices) -> Optimum | None:
    """None if infeasible."""
    try:
        import gurobipy
    except ImportError:
        raise InputError(
            'controller.solver: "gurobi" needs the package gurobipy. Run: pip install '
            f'"td-cosim[gurobi]", or {_WAY_OUT}.'
        ) from None
    try:
        if not hasattr(_own_thread, "environment"):
            _own_thread.environment = gurobipy.Env(params={"OutputFlag": 0})
        with gurobipy.Model(env=_own_thread.environment) as model:
            return _optimize(gurobipy.GRB, model, _state(model, problem))
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise InputError(
                f"controller.solver: this problem has {len(problem.q):,} variables and "
                f"{len(problem.b):,} rows, too many for Gurobi's size-limited licence (200 "
                f"variables with a quadratic term). Install a full licence, or {_WAY_OUT}."
            ) from None
        reason = str(error).strip(" .\n")
        if not hasattr(_own_thread, "environment"):
            raise InputError(
                f"controller.solver: Gurobi does not start: {reason}. Mend its licence, or "
                f"{_WAY_OUT}."
            ) from None
        raise SolverError(f"Gurobi failed: {reason}. To go on, {_WAY_OUT}.") from error


def _state(model: Any, problem: Matrices) -> Any:
    """Put the problem into `model`, and return its variables."""
    x = model.addMVar(len(problem.q), lb=-np.inf)
    curvature = problem.upper_p + sp.triu(problem.upper_p, 1).T
    model.setMObjective(sp.csr_matrix(curvature / 2), problem.q, 0.0, x, x, x)
    a, b = sp.csr_matrix(problem.a), problem.b
    first = problem.equalities + problem.inequalities
    senses = np.where(np.arange(first) < problem.equalities, "=", "<")
    model.addMConstr(a[:first], x, senses, b[:first])
    columns = x.tolist()

    def term(row: int, is_radius: bool) -> Any:
        """One row of b - Ax. It gets a variable only where its square would be dense or concave."""
        span = slice(a.indptr[row], a.indptr[row + 1])
        entries = zip(a.data[span].tolist(), a.indices[span].tolist(), strict=True)
        expression = float(b[row]) - sum(value * columns[k] for value, k in entries)
        if span.stop - span.start <= (0 if is_radius else 1):
            return expression
        variable = model.addVar(lb=0.0 if is_radius else -np.inf)
        model.addLConstr(variable == expression)
        return variable

    for size in problem.cone_sizes:
        radius, *parts = (term(row, row == first) for row in range(first, first + size))
        # Squaring a constant radius must not lose its sign.
        bound = radius * abs(radius) if isinstance(radius, float) else radius * radius
        model.addQConstr(sum(part * part for part in parts) + 0 * columns[0], "<", bound)
        first += size
    return x


def _optimize(codes: Any, model: Any, x: Any) -> Optimum | None:
    statuses = []
    for settings in GUROBI_SETTINGS:
        model.reset()
        for name, value in settings.items():
            model.setParam(name, value)
        model.optimize()
        if model.Status == codes.OPTIMAL:
            return Optimum(np.array(x.X), model.ObjVal)
        if model.Status == codes.INFEASIBLE:
            return None
        if model.Status == codes.INTERRUPTED:
            raise KeyboardInterrupt
        statuses.append(str(model.Status))
    raise SolverError(
        f"Gurobi failed, also with safer settings (status codes {', '.join(statuses)}). Look for "
        f"ratings or prices that differ by many orders of magnitude, or {_WAY_OUT}."
    )
