"""Gurobi really solves each problem, within its free licence, and agrees with Clarabel."""

import sys

import gurobipy
import numpy as np
import pytest
import scipy.sparse as sp
from cases import battery, line_feeder, make_scenario, pv

import cosim
from cosim.solver import gurobi, solvers
from cosim.solver.conic import Matrices


def small_case(folder, solver, method="linear", load=1.0):
    """Two steps and two devices, with a voltage limit and a line rating within reach."""
    return make_scenario(
        folder,
        line_feeder(r_ohm=0.5, x_ohm=0.5, amps=60),
        feeder={"v_max_pu": 1.002, "load": load},
        market={"energy_price": [30, 60]},
        controller={"solver": solver, "method": method},
        pv=[pv(bus="b.1", kw=200)],
        storage=[battery(bus="b.1", kwh=150)],
    )


@pytest.fixture
def objectives(monkeypatch):
    """Each problem that Gurobi is given, solved by both."""
    pairs = []

    def both(problem):
        found = gurobi.solve_with_gurobi(problem)
        pairs.append((found.objective, solvers.solve_with_clarabel(problem).objective))
        return found

    monkeypatch.setitem(solvers.SOLVERS, "gurobi", both)
    return pairs


@pytest.mark.parametrize("method", ["linear", "ac"])
def test_mpa_agrees(tmp_path, objectives, method):
    # With equal steps, `ac` has two mirrored optima, and rounding decides between them.
    ours, theirs = (
        cosim.flex(small_case(tmp_path, solver, method, [1, 0.8]), progress=False, report=False)
        for solver in ("clarabel", "gurobi")
    )
    assert len(objectives) > 2
    np.testing.assert_allclose(*np.transpose(objectives), rtol=1e-5, atol=1e-5)
    assert set(theirs.binding["limit"]) == set(ours.binding["limit"]) != set()
    assert theirs.flexibility_mwh == pytest.approx(ours.flexibility_mwh, rel=1e-5)
    bounds = ["lower_kw", "upper_kw"]
    np.testing.assert_allclose(theirs.envelope[bounds], ours.envelope[bounds], atol=0.1)


@pytest.mark.parametrize("method", ["linear", "ac"])
def test_epa_and_pd_agree(tmp_path, objectives, method):
    ours, theirs = (
        cosim.run(small_case(tmp_path, solver, method), progress=False, report=False)
        for solver in ("clarabel", "gurobi")
    )
    assert len(objectives) >= 4
    np.testing.assert_allclose(*np.transpose(objectives), rtol=1e-5, atol=1e-5)
    figures = ["lower_kw", "base_kw", "upper_kw", "actual_kw"]
    np.testing.assert_allclose(theirs.steps[figures][:1], ours.steps[figures][:1], atol=0.1)


def cone_problem(rows, b, q, inequalities=0):
    a = sp.csc_array(np.array(rows, float))
    cones = [len(b) - inequalities]
    return Matrices(
        sp.csc_array((2, 2)), np.array(q, float), 0, a, np.array(b, float), 0, inequalities, cones
    )


def test_a_cone_with_a_variable_radius():
    # The least r with |(x - 3, 4)| <= r and x <= 0 is 5.
    problem = cone_problem([[1, 0], [0, -1], [-1, 0], [0, 0]], [0, 0, -3, 4], [0, 1], 1)
    np.testing.assert_allclose(gurobi.solve_with_gurobi(problem).x, [0, 5], atol=1e-5)


@pytest.mark.parametrize(("least_x", "radius"), [(2, 1), (0, -1)])
def test_an_infeasible_problem_gives_none(least_x, radius):
    problem = cone_problem([[-1, 0], [0, 0], [-1, 0], [0, -1]], [-least_x, radius, 0, 0], [1, 1], 1)
    assert gurobi.solve_with_gurobi(problem) is None


def test_a_missing_package_names_the_way_out(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(cosim.InputError, match=r"pip install.*gurobi.*clarabel"):
        cosim.flex(small_case(tmp_path, "gurobi"), progress=False)


def test_a_model_over_the_free_licence_names_the_way_out(tmp_path):
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        model.addVars(3000)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            pass
        else:
            pytest.skip("a full licence is installed")
    scenario, out = cosim.load_scenario("tiny", {"controller.solver": "gurobi"}), tmp_path / "out"
    with pytest.raises(cosim.InputError, match=r"size-limited licence.*clarabel"):
        cosim.flex(scenario, out, progress=False)
    assert cosim.flex(small_case(tmp_path, "clarabel"), out, progress=False, report=False).complete
