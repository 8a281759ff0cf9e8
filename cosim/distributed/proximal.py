"""One side's problem, solved again and again under new prices and a new pull towards a target."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Complexes, Floats, Indices
from cosim.solver import ladder
from cosim.solver.conic import Matrices, Program
from cosim.solver.solvers import SOLVERS
from cosim.stopwatch import timed

_QUICK = ladder.QUICK | {"presolve_enable": False, "max_iter": 50}  # or no data could be updated


@dataclass(frozen=True, eq=False)
class Signal:
    """Adds price * x + stiffness * (x - target)² / 2 to a cost, for each injection x.

    Arrays are shaped (2, trajectories, steps, ports): active power, then reactive power.
    """

    price: Floats
    target_kw: Floats
    stiffness: Floats

    def at(self, ports: Indices) -> "Signal":
        return Signal(*(a[..., ports] for a in (self.price, self.target_kw, self.stiffness)))

    def marginal_cost(self, answer_kw: Floats) -> Floats:
        """The slope of the cost of whoever gave this answer, by the condition of optimality."""
        return -self.price - self.stiffness * (answer_kw - self.target_kw)


def as_kva(injections_kw: Floats) -> Complexes:
    return np.asarray(injections_kw[0] + 1j * injections_kw[1])


class ProximalAnswer(NamedTuple):
    x: Floats
    cost: float
    """Without the signal's terms."""


class Proximal:
    """`columns` are the program's injections, shaped like a signal's arrays."""

    def __init__(self, program: Program, columns: Indices, unit_price: float, solver: str) -> None:
        self._columns, self._unit_price, self._solver_name = columns.ravel(), unit_price, solver
        self._problem = problem = program.matrices()
        upper = problem.upper_p
        self._curvature = (upper + sp.triu(upper, 1).T).tocsr()
        own = upper.tocoo()
        self._pattern = tuple(np.append(index, self._columns) for index in (own.row, own.col))
        self._own_values = own.data
        self._solver: Any = None

    @timed("solving")
    def solve(self, signal: Signal, unit_kw: float) -> ProximalAnswer | None:
        """None if its own constraints contradict each other."""
        problem, unit_price = self._problem, self._unit_price
        # Solving for the distance from the target keeps stiff terms from swamping the accuracy.
        origin = np.zeros(len(problem.q))
        origin[self._columns] = signal.target_kw.ravel()
        slope = problem.q + self._curvature @ origin
        slope[self._columns] += signal.price.ravel()
        values = np.append(self._own_values, signal.stiffness) * unit_kw / unit_price
        scaled = problem._replace(
            upper_p=sp.csc_array((values, self._pattern), shape=problem.upper_p.shape),
            q=slope / unit_price,
            b=(problem.b - problem.a @ origin) / unit_kw,
        )
        distance = self._solve_again(scaled) if self._solver_name == "clarabel" else None
        if distance is None:
            found = SOLVERS[self._solver_name](scaled)
            if found is None:
                return None
            distance = found.x
        x = origin + distance * unit_kw
        return ProximalAnswer(
            x, float((problem.q + self._curvature @ x / 2) @ x + problem.constant)
        )

    def _solve_again(self, scaled: Matrices) -> Floats | None:
        """Keeps Clarabel's ordering and symbolic factorization. None if it had any trouble."""
        if self._solver is None:
            self._solver = ladder.new_solver(scaled, _QUICK)
        else:
            self._solver.update(
                P=scaled.upper_p.data.tolist(), q=scaled.q.tolist(), b=scaled.b.tolist()
            )
        result = self._solver.solve()
        if str(result.status) == "Solved":
            return np.array(result.x)
        self._solver = None
        return None
