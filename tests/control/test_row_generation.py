"""EPA with rows added as they are violated, against the paper's whole model in plain cvxpy."""

import gc
from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cases import NO_TIE_BREAKS, battery, building, flexible_load, make_scenario, pv, step_by_hand

import cosim
from cosim.control import planning
from cosim.grid.limits import Limits
from cosim.grid.network import Loading
from cosim.grid.watch import Reading
from cosim.optimize import row_generation
from cosim.optimize.central import Central
from cosim.optimize.network_rows import LimitRows, pick_priced

STEPS, LOAD, SUN, OUTDOOR_C = 3, [0.5, 0.8, 1.0], [1.0, 0.7, 0.2], [30, 33, 35]
ENERGY, REG_UP, REG_DOWN = np.array([[20, 35, 70], [12, 15, 30], [18, 10, 6]])
V_MIN_PU, V_MAX_PU = 0.98, 1.03
FEEDER = """Clear
New Circuit.synthetic bus1=a basekv=4.16 pu=1.01
New Linecode.wire r1=0.5 x1=0.4 r0=0.9 x0=1.1
New Line.ab bus1=a bus2=b linecode=wire length=0.8 normamps=120
New Line.bc bus1=b bus2=c linecode=wire length=1.5 normamps=200
New Line.bd bus1=b bus2=d linecode=wire length=1.0 normamps=60
New Load.one bus1=c.1 phases=1 kv=2.4 kw=50 pf=0.95
New Load.two bus1=d.2.3 phases=1 conn=delta kv=4.16 kw=70 pf=0.9
New Load.all bus1=b kv=4.16 kw=150 pf=0.95
Set VoltageBases=[4.16]
CalcVoltageBases
"""
DEVICES = {
    "pv": [pv(bus="c.2", kw=400, kva=420, generation_cost_per_mwh=3)],
    "storage": [battery(bus="d.3.1", conn="delta", kw=350, kwh=1500)],
    "hvac": [building(bus="c.3")],
    "flexible_load": [flexible_load(bus="c.1", max_kw=300)],
}


def trajectory(feeder):
    """Equations (2) to (7) for steps of an hour: constraints, import, cost and active power."""
    p, q = cp.Variable((STEPS, 4)), cp.Variable((STEPS, 4))
    limits, imports, costs = {"devices": [], "v_max": [], "v_min": [], "current": []}, [], []
    energy_kwh, indoor_c = 750, 23
    for step in range(STEPS):
        point = feeder.solve(Loading(LOAD[step]))
        model, idle = feeder.fixed_point_model(point), point.reading
        idle_a = idle.phasors[feeder.watch.lines]
        a, b = model.gradients(np.arange(len(idle.voltage_pu)), np.arange(len(idle_a)))

        def change(rows, step=step):
            return rows.real @ p[step] + rows.imag @ q[step]

        amps = [idle_a.real + change(b[:, 0]), idle_a.imag + change(b[:, 1])]
        limits["v_max"].append(1e3 * (idle.voltage_pu + change(a)) <= 1e3 * V_MAX_PU)
        limits["v_min"].append(1e3 * (idle.voltage_pu + change(a)) >= 1e3 * V_MIN_PU)
        limits["current"].append(cp.norm(cp.vstack(amps), axis=0) <= np.repeat([120, 200, 60], 3))
        imports.append(idle.import_kw + change(model.import_gradient))
        solar, stored, cooling, drawn = (p[step, port] for port in range(4))
        energy_kwh = energy_kwh - stored
        final_c = OUTDOOR_C[step] + cooling * 5 / 10
        hours, shares = np.polynomial.legendre.leggauss(4)
        during_c = final_c + (indoor_c - final_c) * np.exp(-(hours + 1) / 2 / 5)
        indoor_c = final_c + (indoor_c - final_c) * np.exp(-1 / 5)
        limits["devices"] += [
            *(solar >= 0, solar <= 400 * SUN[step], cp.norm(cp.hstack([solar, q[step, 0]])) <= 420),
            *(energy_kwh >= 0, energy_kwh <= 1500, cp.norm(cp.hstack([stored, q[step, 1]])) <= 350),
            *(cooling <= 0, cooling >= -50, indoor_c >= 21, indoor_c <= 25),
            *(drawn <= -10, drawn >= -300, q[step, 2:] == np.tan(np.arccos(0.95)) * p[step, 2:]),
        ]
        costs.append(
            3 * solar
            + 10 * cp.square(400 * SUN[step] - solar) / 400
            + 10 * cp.square(stored) / 350
            + 10 * 50 * shares / 2 @ cp.square(during_c - 23)
        )
    return limits, cp.hstack(imports), sum(costs), p


def full_model(feeder):
    """Equation (15): its optimum, its base import, and the kinds of network limit that bind."""
    limits, (lower, base, upper), costs, powers = zip(
        *(trajectory(feeder) for _ in range(3)), strict=True
    )
    joint = [lower <= base, base <= upper, powers[2][:, 1:3] <= powers[0][:, 1:3]]
    cost = costs[1] + ENERGY @ base - REG_UP @ (base - lower) - REG_DOWN @ (upper - base)
    rows = [row for groups in limits for group in groups.values() for row in group]
    problem = cp.Problem(cp.Minimize(cost / 1e3), rows + joint)
    problem.solve(cp.CLARABEL)
    binding = {
        kind
        for groups in limits
        for kind in ("v_max", "v_min", "current")
        if max(row.dual_value.max() for row in groups[kind]) > 1e-3
    }
    return problem.value, base.value, binding


@pytest.mark.parametrize(("commit_steps", "tolerance"), [(3, 1e-4), (1, 2e-3)])
def test_row_generation_reaches_the_optimum_of_the_full_model(tmp_path, commit_steps, tolerance):
    """Steps that are not promised may exceed a limit by 0.0002 pu, or 0.2% of a current."""
    prices = {"energy_price": ENERGY, "reg_up_price": REG_UP, "reg_down_price": REG_DOWN}
    scenario = make_scenario(
        tmp_path,
        FEEDER,
        time={"steps": STEPS},
        feeder={"load": LOAD, "v_min_pu": V_MIN_PU, "v_max_pu": V_MAX_PU, "limits": "strict"},
        weather={"pv": SUN, "outdoor_c": OUTDOOR_C},
        market={key: values.tolist() for key, values in prices.items()},
        controller=NO_TIE_BREAKS
        | {"method": "linear", "horizon_steps": STEPS, "commit_steps": commit_steps},
        **DEVICES,
    )
    optimum, base_kw, binding = full_model(scenario.open_feeder())
    assert binding == {"v_max", "v_min", "current"}

    controller = cosim.Controller(scenario)
    controller.observe(*cosim.Plant(scenario).measure())
    offer = controller.aggregate(cosim.Operator(scenario).prices(0))
    found = controller.commitment.plan.optimum
    assert found.solution.objective == pytest.approx(optimum, rel=tolerance)
    np.testing.assert_allclose(offer.base_kw, base_kw[:commit_steps], atol=1e3 * tolerance + 0.4)
    every_row = 3 * STEPS * (2 * 12 + 9)
    assert 0 < sum(map(len, found.chosen.values())) < every_row / 4


@pytest.mark.parametrize("slope, kept", [(1, [0, 1, 4, 6, 7]), (0, [0, 1, 4, 5, 6, 7])])
def test_the_next_plan_starts_from_every_tight_limit_but_a_twin_in_series(slope, kept):
    """Two lines that are equally loaded are twins only if the devices move them alike."""
    slopes = np.array([[1, 0], [slope, 1 - slope], *[[1, 0]] * 3], complex)
    model = SimpleNamespace(gradients=lambda _, phasors: (None, slopes[phasors]))
    ratings_a = np.array([100.0, 100, 100, 200, 100])
    limits = Limits(np.full(2, 0.95), np.full(2, 1.05), ratings_a, np.full(5, 0.1))
    amps, at = (
        np.array([60 + 80j, 60 + 80j, 80 + 60j, 200j, 50]),
        row_generation.PointModel(model, limits),
    )
    tight = planning._tight(set(range(9)), at, Reading(np.full(2, 1.05), amps, 0.0))
    assert list(tight) == kept


def test_a_plans_rows_are_freed_without_waiting_for_the_collector(tmp_path):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        step_by_hand(make_scenario(tmp_path, FEEDER, storage=DEVICES["storage"]))
        gc.collect()
        assert not any(isinstance(one, LimitRows) for one in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def sagging_feeder(buses=60):
    """A long line on which the far half is below 0.95 pu, whatever a small battery does."""
    lines = ["Clear", "New Circuit.synthetic bus1=b0 basekv=4.16 pu=1.0"]
    for bus in range(1, buses + 1):
        lines += [
            f"New Line.l{bus} bus1=b{bus - 1} bus2=b{bus} r1=0.04 x1=0.04 r0=0.08 x0=0.08 "
            "length=1 normamps=900",
            f"New Load.l{bus} bus1=b{bus} kv=4.16 kw=15 pf=0.95 vminpu=0.7",
        ]
    return "\n".join([*lines, "Set VoltageBases=[4.16]", "CalcVoltageBases"])


def test_a_plan_that_cannot_hold_its_limits_prices_only_the_worst(tmp_path, monkeypatch):
    """With a row for each broken limit, a step on IEEE 123 takes minutes and gigabytes."""
    tables = {
        "feeder": {"limits": "strict"},
        "storage": [battery(bus="b60", kw=30, kwh=600)],
        "time": {"steps": 3},
        "controller": {"horizon_steps": 6},
    }
    scenario, rows, solve = make_scenario(tmp_path, sagging_feeder(), **tables), [], Central.solve

    def counted(self, coupling):
        if (steps := coupling.problem.horizon.steps) > 1:
            rows.append(sum(len(at.line_bound) for at in coupling.rows.values()) / steps / 3)
        return solve(self, coupling)

    monkeypatch.setattr(Central, "solve", counted)
    found, _ = step_by_hand(scenario)
    most_a_site = max(rows)
    monkeypatch.setattr(row_generation, "PRICED_ROWS", 10**6)
    expected, _ = step_by_hand(scenario)
    assert most_a_site < 45 and max(rows) > 90
    bounds = ["lower_kw", "upper_kw"]
    assert found[bounds].to_numpy() == pytest.approx(expected[bounds].to_numpy(), abs=0.5)


def test_a_limit_that_devices_break_is_not_crowded_out_by_the_feeders_own(tmp_path):
    scenario = make_scenario(tmp_path, sagging_feeder(), feeder={"limits": "strict"})
    feeder = scenario.open_feeder()
    model = feeder.jacobian_model(feeder.solve(Loading(1.0)))
    limits, idle = scenario.stated_limits(feeder), model.point.reading
    sagging = pick_priced(model, limits, idle, 1e-5, 8)
    assert limits.excess_pu(idle)[list(sagging)].min() > 0.01 and len(sagging) == 8
    voltage_pu = idle.voltage_pu.copy()
    voltage_pu[0] = limits.v_max_pu[0] + 0.001
    raised = replace(idle, voltage_pu=voltage_pu)
    assert pick_priced(model, limits, raised, 1e-5, 8) == sagging | {0}
