"""Each rung of Clarabel's ladder gives the same optimum and prices, against a closed form."""

import pytest
from pytest import approx

from cosim.solver import ladder
from cosim.solver.program import QuadraticProgram

GIVES_UP = ladder.Rung({"max_iter": 1})


def two_generators(demand):
    program = QuadraticProgram()
    output = program.variables(0, 10, cost=[20, 5000], square=[1, 0])
    program.add(program.rows([-demand], equal=True), output, -1)
    return program


@pytest.mark.parametrize("rung", ladder.LADDER)
def test_a_later_rung_takes_over_with_the_same_prices(monkeypatch, rung):
    monkeypatch.setattr(ladder, "LADDER", (GIVES_UP, rung))
    found = two_generators(12).solve()
    assert found.values == approx([10, 2], abs=1e-6)
    assert (found.cost, found.duals[0]) == approx((200 + 100 + 10_000, 5000))


def test_a_failure_is_told_from_infeasibility(monkeypatch):
    short, solvable = two_generators(21), two_generators(12)
    assert short.solve() is None and short.status == "PrimalInfeasible"
    monkeypatch.setattr(ladder, "LADDER", (GIVES_UP,))
    assert solvable.solve() is None and solvable.status == "MaxIterations"
