"""The AC power flow, stepped by hand."""

import numpy as np
import pytest
from matpower_cases import mismatch_mva, scenario_on, sent, settled
from pypower.api import case9, case14, ppoption, runpf
from pytest import approx

import cosim
from cosim.readers.matpower import read_fields
from cosim.transmission.ac_grid import AcGrid
from cosim.transmission.voltage_support import MARGIN_PU, support_voltages

LATER = {"start": "2023-07-17 10:00"}


def stepped(folder, case, **keys):
    scenario = scenario_on(folder, case, power_flow="ac", **keys)
    operator, grid = cosim.Operator(scenario), AcGrid(scenario)
    return scenario, [settled(operator, grid, step) for step in range(2)]


def check_physics(case, tables, open_rows=(), tripped=()):
    grid, units, system = tables["grid"], tables["generators"], tables["system"]
    assert max(mismatch_mva(case, grid, open_rows, p) for p in ("", "passive_")) < 1e-4
    gen = case["gen"][case["gen"][:, 7] > 0].copy()
    gen[np.ix_(np.array(tripped, int), [3, 4, 8, 9])] = 0
    mw, mvar = np.array(units["output_mw"]), np.array(units["output_mvar"])
    assert mw == approx(mw.clip(gen[:, 9], gen[:, 8]), abs=1e-6)
    assert mvar == approx(mvar.clip(gen[:, 4], gen[:, 3]), abs=1e-6)
    rows = [grid["bus"].index(f"{bus:.0f}") for bus in gen[:, 0]]
    off_pu = np.array(grid["v_pu"])[rows] - gen[:, 5] - system["vg_shift_pu"][0]
    holds = case["bus"][rows, 1] > 1
    assert ((off_pu > -1e-7) | (mvar > gen[:, 3] - 1e-4))[holds].all()
    assert ((off_pu < 1e-7) | (mvar < gen[:, 4] + 1e-4))[holds].all()
    served = np.array(tables["prices"]["demand_mw"]) - tables["prices"]["shortfall_mw"]
    made = np.bincount(rows, mw, len(served)) - tables["prices"]["surplus_mw"]
    assert grid["net_mw"] == approx(made - served - grid["feeders_mw"], abs=1e-6)
    assert sum(grid["net_mw"]) == approx(system["losses_mw"][0], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("case14_ieee", 16),
        ("case118_ieee", 60),
        pytest.param("case2000_goc", 29, marks=pytest.mark.slow),
    ],
)
def test_published_cases_obey_the_equations_through_a_trip(pglib, tmp_path, name, row):
    case = read_fields((pglib / f"pglib_opf_{name}.m").read_bytes(), ".m")
    case["baseMVA"] = case["baseMVA"].item()
    trip = LATER | {"line": f"branch{row + 1}"}
    scenario, steps = stepped(tmp_path, name, bus="14", copies=10, events=[trip])
    check_physics(case, steps[0])
    check_physics(case, steps[1], [row])
    assert steps[1]["system"]["vg_shift_pu"] == [0]
    assert settled(cosim.Operator(scenario), AcGrid(scenario), 1) == steps[1]  # as on --resume


def test_it_agrees_with_pypowers_own_power_flow(tmp_path):
    case = case14()
    case["gen"][:, 3:5], case["branch"][7, 9], case["bus"][3, 4] = (500, -500), 5, 3
    tables = stepped(tmp_path, case, bus="9", copies=20, replaces_demand=True)[1][0]
    case["gen"][:, 1] = tables["generators"]["output_mw"]
    case["bus"][8, 2:4] = tables["grid"]["feeders_mw"][8], tables["grid"]["feeders_mvar"][8]
    theirs = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    assert tables["grid"]["v_pu"] == approx(theirs["bus"][:, 7], abs=1e-7)
    assert tables["grid"]["angle_deg"] == approx(theirs["bus"][:, 8], abs=1e-5)
    assert tables["generators"]["output_mvar"] == approx(theirs["gen"][:, 2], abs=1e-4)
    mva = np.hypot(theirs["branch"][:, [13, 15]], theirs["branch"][:, [14, 16]]).max(axis=1)
    assert tables["flows"]["loading"] == approx(mva / case["branch"][:, 5], rel=1e-5)


def test_a_tripped_slack_and_a_shortfall_are_balanced(tmp_path):
    case = case9()
    case["gen"] = case["gen"].astype(float)[[0, 1, 2, 2]]
    case["gen"][1:, 8], case["gen"][3, 3:5] = (150, 100, 50), (20, -2)
    case["gencost"] = case["gencost"][[0, 1, 2, 2]]
    before, after = stepped(tmp_path, case, bus="5", events=[LATER | {"generator": "gen1"}])[1]
    check_physics(case, before)
    check_physics(case, after, tripped=[0])
    assert after["generators"]["output_mw"] == approx([0, 150, 100, 50], abs=1e-2)
    assert after["system"]["shortfall_mw"][0] > 15 + 1


def test_set_points_move_and_say_so_when_reactive_power_runs_out(pglib, tmp_path):
    case = read_fields((pglib / "pglib_opf_case14_ieee.m").read_bytes(), ".m") | {"baseMVA": 100}
    _, steps = stepped(tmp_path, "case14_ieee", demand=[1.07, 1, 1])
    assert [tables["system"]["vg_shift_pu"] for tables in steps] == [[0.02], [0]]
    check_physics(case, steps[0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": [LATER | {"line": "8-7"}]}, "step 1 .*island.* bus 8 to the rest"),
        ({"demand": [1, 6, 1]}, r"step 1 .*no solution.*the buses \d+"),
    ],
)
def test_a_failure_names_the_step_and_the_buses(tmp_path, keys, message):
    with pytest.raises(cosim.RunError, match=message):
        stepped(tmp_path, case14(), **keys)


@pytest.fixture(scope="module")
def tripped():
    """The bundled system at its peak, with one circuit out."""
    system = cosim.load_scenario("td_ac")
    balancing = cosim.Operator(system).balancing
    request = balancing.flow_request(8, {"offices": 370 + 150j, "homes": 500 + 260j})
    return balancing, AcGrid(system), request


def test_sensitivities_match_a_small_change(tripped):
    balancing, grid, request = tripped
    moves = grid.sensitivities(request, balancing.grid.feeder_bus)
    more = balancing.with_imports(request, {"offices": 370 + 150j, "homes": 500 + 261j})
    change_pu = grid.solve(more).v_pu - grid.solve(request).v_pu
    assert moves[:, 1] == approx(change_pu / 0.015, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("room_kvar", [0, 30, 400])
def test_feeders_restore_the_voltage_with_the_least_kvar(tripped, room_kvar):
    balancing, grid, request = tripped
    preferred = {"offices": 150, "homes": 260}
    offered = {name: (kvar - room_kvar, kvar, kvar + room_kvar) for name, kvar in preferred.items()}
    mvar, flow = support_voltages(grid, request, sent(balancing.reactive_ranges(offered)))
    given = [preferred[name] - kvar for name, kvar in balancing.kvar_of(mvar).items()]
    assert grid.solve(request).v_pu.min() < 0.945
    if room_kvar < 400:
        assert given == approx([room_kvar] * 2, abs=0.01)
        assert flow.v_excess_pu[4] < 0
    else:
        assert flow.v_pu.min() == approx(0.95 + MARGIN_PU, abs=1e-6)
        assert not flow.v_excess_pu.any() and 0 < given[0] < given[1] < 200
