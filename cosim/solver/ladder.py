"""Every call of Clarabel, and the one ladder of settings that is climbed when a solve fails."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np

from cosim.arrays import Floats
from cosim.solver.conic import Matrices

_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
QUICK = {"iterative_refinement_enable": False, "max_iter": 80} | dict.fromkeys(_TOLERANCES, 1e-7)
_CAREFUL = {
    "static_regularization_constant": 1e-7, "max_step_fraction": 0.9, "max_iter": 500,
    "equilibrate_max_iter": 50,
}  # fmt: skip
# Clarabel aims at the first of each pair, and may stop at the second.
_PRECISIONS = [
    dict.fromkeys(_TOLERANCES, aim) | {f"reduced_{name}": enough for name in _TOLERANCES}
    for aim, enough in ((1e-12, 1e-10), (1e-10, 1e-9), (1e-8, 1e-8))
]


class Rung(NamedTuple):
    settings: Mapping[str, Any]
    rescales_costs: bool = False


LADDER = (
    Rung({}),
    Rung(_CAREFUL),
    Rung(_CAREFUL, rescales_costs=True),  # steep penalties can stall the rungs before
    Rung({"equilibrate_enable": False}),  # columns that are nearly alike can break the factors
)


class ClarabelResult(NamedTuple):
    statuses: Sequence[str]
    """Of each attempt."""
    x: Floats
    duals: Floats
    objective: float

    @property
    def is_solved(self) -> bool:
        return self.statuses[-1] in ("Solved", "AlmostSolved")

    @property
    def is_infeasible(self) -> bool:
        return self.statuses[-1].endswith("PrimalInfeasible")


def climb(problem: Matrices, precise: bool = False) -> ClarabelResult:
    """The first attempt that solves the problem or finds it infeasible, or else the last.

    A problem whose duals are prices must be `precise`. The others begin with a quick attempt.
    """
    result = ClarabelResult((), np.zeros(0), np.zeros(0), np.nan)
    if not precise:
        result = _attempt(problem, Rung(QUICK), {}, result)
        if result.statuses[-1] in ("Solved", "PrimalInfeasible"):  # "almost" is not enough here
            return result
    for rung in LADDER:
        for precision in _PRECISIONS if precise else [{}]:
            if (result := _attempt(problem, rung, precision, result)).is_solved:
                return result
        if result.is_infeasible:
            break
    return result


def new_solver(problem: Matrices, changes: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "direct_solve_method": "qdldl", **changes}.items():
        setattr(settings, name, value)
    cone_of_size = {size: clarabel.SecondOrderConeT(size) for size in set(problem.cone_sizes)}
    cones = [
        clarabel.ZeroConeT(problem.equalities),
        clarabel.NonnegativeConeT(problem.inequalities),
        *map(cone_of_size.get, problem.cone_sizes),
    ]
    return clarabel.DefaultSolver(problem.upper_p, problem.q, problem.a, problem.b, cones, settings)


def _attempt(
    problem: Matrices, rung: Rung, precision: Mapping[str, float], earlier: ClarabelResult
) -> ClarabelResult:
    unit = 1.0
    if rung.rescales_costs:
        unit = max(np.abs(problem.q).max(initial=1), np.abs(problem.upper_p.data).max(initial=1))
        problem = problem._replace(upper_p=problem.upper_p / unit, q=problem.q / unit)
    found = new_solver(problem, {**rung.settings, **precision}).solve()
    statuses = (*earlier.statuses, str(found.status))
    return ClarabelResult(
        statuses, np.array(found.x), unit * np.array(found.z), unit * found.obj_val
    )
