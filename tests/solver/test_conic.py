"""Compiled statements, against closed forms."""

import cvxpy as cp
import numpy as np
from pytest import approx

from cosim.solver.conic import Compiled, Program, Statement
from cosim.solver.solvers import solve


def test_prices_fall_on_their_terms_and_add_no_row():
    x, shift = cp.Variable(3), cp.Variable(3)
    priced = {"each": 2 * x + shift + 1, "sum": cp.sum(x) - 4}
    compiled = Compiled(Statement(cp.sum_squares(x), [x <= 50], {"x": x}, {"shift": shift}, priced))
    given, each, of_sum = np.array([1.0, 0.0, -2.0]), np.array([3.0, -1.0, 0.5]), -2.0
    program = Program()
    columns = program.include(compiled, {"shift": given}, {"each": each, "sum": of_sum})["x"]
    assert program.matrices().equalities == 0  # a row for the sum would tie all devices together
    optimum, best = solve(program, "clarabel", 1.0, 1.0), -(2 * each + of_sum) / 2
    assert optimum.x[columns] == approx(best, abs=1e-4)
    cost = best @ best + each @ (2 * best + given + 1) + of_sum * (best.sum() - 4)
    assert optimum.objective == approx(cost, abs=1e-4)
