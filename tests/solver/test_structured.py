"""The solver behind `controller.structured`, against Clarabel on the very same problems."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cases import (
    battery,
    building,
    flexible_load,
    line_feeder,
    make_scenario,
    pv,
    step_by_hand,
    write_scenario,
)
from pytest import approx

import cosim
from cosim.optimize import central
from cosim.solver.structured import interior_point, layouts, progress, warm_starts
from cosim.solver.structured.chain_newton import ChainNewton
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.dense_newton import DenseNewton
from cosim.solver.structured.tied_factor import cholesky_in_place
from cosim.solver.structured.warm_starts import WarmStarts

EV = {"bus": "b.1", "kw": 20, "kwh": 60, "arrival": "10:00", "departure": "13:00"}
FLEET = {
    "pv": [pv(kw=600), pv(bus="b.2", kw=90, kva=120)],
    "storage": [
        battery(kw=300, kwh=500),
        battery(bus="b.1.2", conn="delta", charge_efficiency=0.9, self_discharge_per_hour=0.01),
    ],
    "hvac": [building(), building(bus="b.3", kw=8)],
    "flexible_load": [flexible_load(max_kw=200)],
    "ev": [EV | {"arrival_kwh": 10, "due_kwh": 40}],
    "time": {"steps": 2},
    "weather": {"pv": [0.9, 0.7, 0.2, 0, 0, 0]},
    "market": {"energy_price": [40, 20, 90, 60, 30, 45]},
    "controller": {"horizon_steps": 5},
}
BALANCED = {
    "pv": [pv(kw=600, balanced=True)],
    "storage": [battery(kw=300, kwh=500, balanced=True, charge_efficiency=0.9)],
    "hvac": [building(balanced=True, power_factor=0.8)],
}
WEAK = line_feeder(r_ohm=1.2, x_ohm=0.8, amps=75, source_pu=1.03)


@pytest.fixture(params=[DenseNewton, ChainNewton], ids=["dense", "chain"])
def way(request, monkeypatch):
    """Newton's equations are solved in this way alone."""
    other = "_by_step" if request.param is DenseNewton else "_by_device"
    monkeypatch.setattr(layouts.FleetLayouts, other, None)
    return request.param


@pytest.fixture
def compared(monkeypatch, way):
    """Sends every problem to both solvers, and lists (ours, Clarabel's, how many limit rows)."""
    pairs, solve, clarabel = [], central.Central.solve, central.solve

    def both(self, coupling):
        coupling = replace(coupling, extended=None)  # or ours would add rows on the way
        with monkeypatch.context() as patch:
            patch.setattr(central, "STRUCTURED_FROM_ENTRIES", 0)
            patch.setattr(central, "solve", lambda *_: pytest.fail("fell back on Clarabel"))
            ours = solve(self, coupling)
        assert central.solve is clarabel
        theirs = solve(central.Central(self.fleet, "clarabel", structured=False), coupling)
        pairs.append((ours, theirs, coupling))
        return ours

    monkeypatch.setattr(central.Central, "solve", both)
    return pairs


def assert_same_optima(pairs):
    for ours, theirs, _ in pairs:
        assert (ours is None) == (theirs is None)
        if ours is not None:
            assert ours.objective == approx(theirs.objective, rel=1e-4, abs=2e-3)
            assert list(ours.comfort_relaxed) == list(theirs.comfort_relaxed)


def test_every_problem_of_a_closed_loop_has_clarabels_optimum(tmp_path, compared):
    step_by_hand(make_scenario(tmp_path, WEAK, **FLEET))
    rows = [rows for *_, coupling in compared for rows in coupling.rows.values()]
    assert any(len(r.line_bound) for r in rows) and any(len(r.cone_radius) for r in rows)
    assert_same_optima(compared)


def test_infeasibility_is_found_and_priced_limits_are_solved(tmp_path, compared):
    overloaded = {"feeder": {"limits": "strict", "load": 6}, "time": {"steps": 1}}
    step_by_hand(make_scenario(tmp_path, line_feeder(amps=20), **FLEET | overloaded))
    assert any(theirs is None for _, theirs, _ in compared)
    assert any(coupling.violation_price for *_, coupling in compared)
    assert_same_optima(compared)


def test_balanced_devices_have_clarabels_optimum(tmp_path, compared):
    step_by_hand(make_scenario(tmp_path, WEAK, **FLEET | BALANCED))
    assert_same_optima(compared)


def overloaded_systems(tmp_path, monkeypatch, way):
    """Each problem of one step whose limits cannot hold, with its factorizations and its result."""
    solved, factored, factor = [], [], way.factor

    def minimize(newton, *rest):
        factored.clear()
        found = interior_point.minimize(newton, *rest)
        solved.append((newton, len(factored), found))
        return found

    monkeypatch.setattr(central, "STRUCTURED_FROM_ENTRIES", 0)
    monkeypatch.setattr(central, "minimize", minimize)
    monkeypatch.setattr(way, "factor", lambda *a: factored.append(1) or factor(*a))
    overloaded = {"feeder": {"limits": "strict", "load": 6}, "time": {"steps": 1}}
    feeder = line_feeder(r_ohm=1.2, x_ohm=0.8, amps=20)
    step_by_hand(make_scenario(tmp_path, feeder, **FLEET | BALANCED | overloaded))
    return solved


def test_newtons_step_solves_its_equations(tmp_path, monkeypatch, way):
    """Against the whole matrix. A wrong step would only show as more iterations."""
    newtons = [newton for newton, *_ in overloaded_systems(tmp_path, monkeypatch, way)]
    newton = max(newtons, key=lambda newton: newton.system.own)
    system = newton.system
    if way is DenseNewton:  # which eliminates followers and elastic variables by hand
        is_on_radius = system.elastic.tied >= len(system.a.border.rows)
        assert is_on_radius.any() and not is_on_radius.all()
        assert system.stages.links.folds.ratios.any()
    random, cones = np.random.default_rng(0), system.cones
    slack, dual = cones.identity(), cones.identity()
    cones.split(slack)[0][:] = random.uniform(0.1, 10, cones.inequalities)
    squares = cones.join(cones.split(slack)[0], np.ones((3, cones.cones)))
    for_x, for_z = random.normal(size=len(system.q)), random.normal(size=cones.size)
    newton.factor(slack, dual)
    x, z, on_rows = newton.solve(for_x, for_z)
    point = interior_point.Iterate(x, np.zeros(cones.size), z)
    slope, _ = interior_point._dual_residual(system, point)
    a_x = interior_point._primal_residual(system, point) + system.b
    assert slope - system.q == approx(for_x, abs=1e-4)
    assert a_x - squares * z == approx(for_z, abs=1e-4)
    assert on_rows == approx(a_x)


def test_a_jammed_warm_start_is_given_up_early(tmp_path, monkeypatch):
    solved = overloaded_systems(tmp_path, monkeypatch, DenseNewton)
    counts = [count for _, count, found in solved if not found]
    # Each is infeasible, so its cold start runs until it stalls.
    assert 1.1 < max(counts) / progress.STALL_ITERATIONS < 1.5


@pytest.mark.parametrize(
    ("steps", "ports", "states", "rows", "quickest"),
    [
        (12, 70, 99, 300, "dense"),
        (12, 70, 99, 3000, "chain"),
        (96, 70, 99, 288, "chain"),
        (12, 1000, 1500, 3000, "dense"),
        (12, 6, 6, 6000, "clarabel"),
    ],
)
def test_the_way_depends_on_the_problems_shape(steps, ports, states, rows, quickest):
    operations = layouts.Operations.of((3, steps, ports), states, rows)._asdict()
    assert min(operations, key=operations.get) == quickest


@pytest.mark.parametrize("way", [ChainNewton], indirect=True)
@pytest.mark.parametrize(
    "market", [{}, pytest.param({"reserve_minutes": 150}, marks=pytest.mark.slow)]
)
def test_a_long_horizon_with_a_building_that_stays_too_warm(tmp_path, compared, market):
    hours = np.arange(30)
    long = {
        "weather": {"pv": np.sin((hours + 3) * np.pi / 12).clip(0).tolist()},
        "market": {"energy_price": (40 + 30 * np.sin(hours / 3)).tolist()} | market,
        "controller": {"horizon_steps": 30},
        "time": {"steps": 1},
    }
    step_by_hand(make_scenario(tmp_path, WEAK, format=2, **FLEET | long))
    assert compared[0][0].comfort_relaxed.any()
    assert_same_optima(compared)


@pytest.mark.parametrize("way", [ChainNewton], indirect=True)
def test_a_users_rows_on_states_and_across_steps(tmp_path, compared):
    def hook(plan):
        plan.require(plan.base.state["big"] >= 200)
        plan.require(cp.sum(plan.base.import_kw) <= 400)

    tables = {
        "storage": [battery(name="big", kw=300, kwh=500, charge_efficiency=0.9)],
        "time": {"steps": 1},
    }
    path = write_scenario(tmp_path, WEAK, **FLEET | tables)
    step_by_hand(cosim.load_scenario(path, {"controller.extend": hook}))
    assert_same_optima(compared)


def test_rows_on_a_mix_of_trajectories(tmp_path, compared):
    scenario = make_scenario(tmp_path, WEAK, **FLEET)
    tasks, solve = [], central.Central.solve
    controller = cosim.Controller(scenario)
    controller.observe(*cosim.Plant(scenario).measure())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(central.Central, "solve", lambda *a: tasks.append(a) or solve(*a))
        controller.aggregate(cosim.Operator(scenario).prices(0))
    coordinator, coupling = next(a for a in reversed(tasks) if a[1].problem.horizon.steps == 5)
    tighter = {
        site._replace(mix=(0.9, 0.0, 0.1)): replace(rows, line_bound=rows.line_bound - 0.02)
        for site, rows in coupling.rows.items()
        if site.mix[0]
    }
    before = coordinator.solve(replace(coupling, problem=replace(coupling.problem)))
    after = coordinator.solve(
        replace(coupling, problem=replace(coupling.problem), rows=coupling.rows | tighter)
    )
    assert after.objective > before.objective + 0.01
    assert_same_optima(compared)


def test_rows_that_are_added_on_the_way_give_the_same_offers(tmp_path, monkeypatch):
    scenario = make_scenario(tmp_path, WEAK, **FLEET | {"controller": {"method": "linear"}})
    expected, _ = step_by_hand(scenario)
    monkeypatch.setattr(central, "STRUCTURED_FROM_ENTRIES", 0)
    bounds = ["lower_kw", "upper_kw"]
    assert step_by_hand(scenario)[0][bounds].to_numpy() == approx(
        expected[bounds].to_numpy(), abs=1
    )


def test_clarabel_takes_over_what_is_not_finished(tmp_path, monkeypatch):
    scenario = make_scenario(tmp_path, WEAK, **FLEET)
    expected, _ = step_by_hand(scenario)
    monkeypatch.setattr(central, "STRUCTURED_FROM_ENTRIES", 0)
    monkeypatch.setattr(interior_point, "MAX_ITERATIONS", 2)
    assert np.array_equal(step_by_hand(scenario)[0], expected)


@pytest.mark.parametrize("structured", [True, False])
def test_the_key_chooses_the_solver(tmp_path, monkeypatch, structured):
    calls, minimize = [], central.minimize
    monkeypatch.setattr(central, "STRUCTURED_FROM_ENTRIES", 0)
    monkeypatch.setattr(central, "minimize", lambda *a: calls.append(a) or minimize(*a))
    controller = {"structured": structured}
    step_by_hand(make_scenario(tmp_path, storage=[battery()], controller=controller))
    assert bool(calls) == structured


def test_a_large_fleet_needs_no_other_solver_and_offers_what_clarabel_does(tmp_path, monkeypatch):
    """Offers are projections, whose error a comparison of objectives would not show."""
    buses = ["b.1", "b.2", "b.3"]
    many = {
        "pv": [pv(bus=buses[k % 3], kw=20 + k, kva=25 + k) for k in range(21)],
        "storage": [battery(bus=buses[k % 3], kw=10 + k, kwh=60 + 3 * k) for k in range(21)],
    }
    tables = FLEET | many | {"time": {"steps": 1}}
    plain = {"controller": FLEET["controller"] | {"structured": False}}
    expected, _ = step_by_hand(make_scenario(tmp_path, WEAK, **tables | plain))
    monkeypatch.setattr(central, "solve", lambda *_: pytest.fail("fell back on Clarabel"))
    found, _ = step_by_hand(make_scenario(tmp_path, WEAK, **tables))
    bounds, width_kw = ["lower_kw", "upper_kw"], (expected.upper_kw - expected.lower_kw)[0]
    assert found[bounds].to_numpy() == approx(expected[bounds].to_numpy(), abs=5e-4 * width_kw)


def test_a_warm_start_survives_json_and_an_older_one_is_passed_over():
    cones = Cones(1, 2, 0)
    slack, dual = np.array([0, 1e-6, 50.0]), np.array([-3, 80.0, 1e-6])
    first, resumed = WarmStarts(), WarmStarts()
    point = interior_point.Iterate(np.array([1.5, 2.5]), slack, dual)
    first.keep("plan", range(3, 9), interior_point.Waypoint(point, cones, 1e-4, np.array([2**45])))
    resumed.memory = json.loads(json.dumps(first.memory))
    start = resumed.take("next plan", range(5, 11))
    assert start.steps_ago == 2
    assert (start.cones, list(start.labels), list(start.point.x)) == (cones, [2**45], [1.5, 2.5])
    assert start.point.slack == approx(slack, abs=0.01)
    assert start.point.dual == approx(dual, abs=0.01)
    assert resumed.take("a projection", None) is None
    resumed.memory = {"x": first.memory["x"], "slack": "", "dual": ""}
    assert resumed.take("next plan", range(5, 11)) is None


@pytest.mark.parametrize("gap", [1e-4, 0.3])
def test_a_centred_pair_is_on_the_central_path_and_has_the_given_difference(gap):
    cones, random = Cones(2, 30, 20), np.random.default_rng(0)
    difference = random.normal(size=cones.size) * 10 ** random.uniform(-3, 1, cones.size)
    cones.split(difference)[1][1:, 0] = 0  # on a cone's axis
    slack, dual = cones.centred(difference, gap)
    assert slack - dual == approx(difference, abs=1e-7)
    (s, s_cone), (z, z_cone) = cones.split(slack), cones.split(dual)
    assert s.min() > 0 and (s_cone[0] > np.hypot(*s_cone[1:])).all()
    assert s * z == approx(gap) and (s_cone * z_cone).sum(axis=0) == approx(gap, rel=1e-5)
    assert s_cone[0] * z_cone[1:] + z_cone[0] * s_cone[1:] == approx(0, abs=1e-9)


def test_rows_made_indefinite_by_rounding_are_still_factored():
    parallel = np.array([[1e9, 1e9], [1e9, 1e9 - 1e-4]])
    upper = parallel.copy()
    cholesky_in_place(upper, lambda: np.copyto(upper, parallel))
    np.testing.assert_allclose(np.triu(upper).T @ np.triu(upper), parallel, rtol=1e-10)


def test_a_plan_starts_from_the_last_one_moved_on_in_time(tmp_path, monkeypatch, way):
    """Under flickering sunshine, its iterate fits the new bounds only once it is moved."""
    misfits, resume = [], interior_point._resume

    def moved_and_not(system, start):
        if start.steps_ago:
            points = resume(system, start), resume(system, start._replace(steps_ago=0))
            residuals = (interior_point._primal_residual(system, point) for point in points)
            own = slice(system.blocks.inequality_count)
            misfits.append([np.abs(system.cones.split(r)[0][own]).sum() for r in residuals])
        return resume(system, start)

    monkeypatch.setattr(central, "STRUCTURED_FROM_ENTRIES", 0)
    monkeypatch.setattr(interior_point, "_resume", moved_and_not)
    monkeypatch.setattr(warm_starts, "NEXT_PLAN_GAP", 1e-3)
    flickering = {"weather": {"pv": [0.9, 0.1] * 5}, "controller": {"horizon_steps": 8}}
    step_by_hand(
        make_scenario(tmp_path, line_feeder(), pv=FLEET["pv"], time={"steps": 2}, **flickering)
    )
    ((moved, unmoved),) = misfits
    assert moved < unmoved / 4
