"""The policy `dispatch` in the closed loop."""

import numpy as np
import pandas as pd
import pytest
from cases import battery, building, flexible_load, line_feeder, pv, run_case, run_quietly
from pytest import approx

import cosim

CHEAP = {"name": "cheap", "max_mw": 6, "cost_per_mwh": 20}
DEAR = {"name": "dear", "max_mw": 3.5, "cost_per_mwh": 100}
BY_HAND = {
    "policy": "dispatch",
    "demand_mw": [5, 8, 9.2, 5, 5],
    "generators": [CHEAP, DEAR],
    "lost_load_cost_per_mwh": 1000,
}
FLAT = {"policy": "dispatch", "demand_mw": 3, "generators": [CHEAP]}


def test_the_case_worked_out_in_the_manual(tmp_path, write_system):
    results = run_quietly(write_system(tmp_path, operator=BY_HAND), None)
    system, summary = results.table("system"), results.summary
    assert list(results.steps["command_kw"]) == approx(np.repeat([300, 300, 200, 300], 2), abs=0.1)
    assert list(system["price"]) == approx([20, 100, 1000, 20])
    assert list(system["shortfall_mw"]) == approx([0, 0, 0.1, 0], abs=1e-4)
    assert list(system["system_cost"]) == approx([112, 380, 570, 112], abs=0.1)
    assert list(system["passive_system_cost"]) == approx([112, 380, 770, 112], abs=0.01)
    assert summary["missing_mwh"] == approx(0.2, abs=1e-3)
    assert summary["flexibility_value"] == approx(200 - 2 - 0.2 * 60, abs=0.1)


@pytest.fixture(scope="module")
def td(tmp_path_factory):
    return cosim.run("td", tmp_path_factory.mktemp("td") / "out", progress=False)


def test_td_shows_the_value_of_flexibility(td):
    summary, output = td.summary, td.table("generators").set_index(["generator", "step"])
    assert summary["statuses"] == {"ok": 3 * 18}
    assert summary["shortfall_mwh"] < 0.8 * summary["passive_shortfall_mwh"]
    assert summary["flexibility_value"] > 500
    assert list(output.loc["gas"].query("available_mw == 0").index) == [8, 9, 10]
    assert output.loc["steam", "output_mw"].diff().abs().max() <= 3 * 0.5 + 1e-6
    assert "flexibility was worth" in td.describe()
    assert "What the flexibility was worth" in (td.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("case", "column"), [("", "actual_kw"), ("passive_", "passive_kw")])
def test_power_balances_at_every_bus_and_step_of_td(td, case, column):
    stated = cosim.load_scenario("td").farthest.settings.operator
    steps, units, flows, buses = map(td.table, ("steps", "generators", "flows", "prices"))
    feeder_bus = steps["feeder"].map({"homes": "city", "offices": "city", "farm": "coast"})
    ends = flows["line"].str.split("-", expand=True)
    demand_mw = buses["step"].map(stated.demand_mw.__getitem__) * buses["bus"].map(
        stated.demand_shares
    )
    injections = [
        (steps, feeder_bus, -steps[column] / 1e3),
        (
            units,
            units["generator"].map({unit.name: unit.bus for unit in stated.generators}),
            units[f"{case}output_mw"],
        ),
        (flows, ends[0], -flows[f"{case}flow_mw"]),
        (flows, ends[1], flows[f"{case}flow_mw"]),
        (buses, buses["bus"], buses[f"{case}shortfall_mw"] - buses[f"{case}surplus_mw"]),
        (buses, buses["bus"], -demand_mw),
    ]
    rows = pd.concat(pd.DataFrame({"step": t["step"], "bus": b, "mw": p}) for t, b, p in injections)
    assert list(rows.groupby(["step", "bus"])["mw"].sum()) == approx([0] * 3 * 18, abs=1e-6)
    assert (flows[f"{case}flow_mw"].abs() - flows["limit_mw"]).max() == approx(0, abs=1e-6)


def test_sunshine_and_a_drained_battery_earn_nothing(tmp_path):
    results = run_case(
        tmp_path,
        pv=[pv()],
        storage=[battery(wear_cost_per_mwh=0)],
        flexible_load=[flexible_load()],
        operator=FLAT,
    )
    assert list(results.steps["passive_kw"]) == approx([300 - 80 + 10] * 2, abs=0.01)
    assert results.summary["missing_mwh"] > 0.05
    assert results.summary["flexibility_value"] == approx(0, abs=0.01)


def test_a_stated_refill_cost_prices_the_missing_energy(tmp_path):
    operator, storage = FLAT | {"refill_cost_per_mwh": 50}, [battery(wear_cost_per_mwh=0)]
    summary = run_case(tmp_path, storage=storage, time={"steps": 1}, operator=operator).summary
    assert summary["missing_mwh"] > 0.01
    assert summary["flexibility_value"] == approx((20 - 50) * summary["missing_mwh"], abs=0.01)


def test_passive_buildings_hold_their_temperature_and_vehicles_charge_on_arrival(tmp_path):
    car = {"bus": "b", "kw": 10, "kwh": 60, "arrival_kwh": 20, "due_kwh": 35}
    car |= {"arrival": "10:00", "departure": "16:00", "charge_efficiency": 1}
    results = run_case(tmp_path, hvac=[building()], ev=[car], time={"steps": 4}, operator=FLAT)
    cooling_kw = (30 - 23) * 10 / 5
    expected_kw = 300 + cooling_kw + np.array([0, 10, 5, 0])
    assert list(results.steps["passive_kw"]) == approx(expected_kw, abs=0.01)
    last = results.states.query("step == 3")
    missing_kwh = (last["indoor_c"].max() - 23) * 10 + 35 - last["energy_kwh"].max()
    assert results.summary["missing_mwh"] == approx(missing_kwh / 1e3, abs=1e-6)


def test_the_source_voltage_follows_a_series(tmp_path):
    source_pu = [1.03, 0.97, 1.0]
    results = run_case(
        tmp_path,
        line_feeder(r_ohm=1),
        feeder={"source_pu": source_pu},
        time={"steps": 3},
        flexible_load=[flexible_load(min_kw=0, max_kw=1e-3)],
        operator=FLAT,
    )
    source_v = np.array(source_pu) * 4160
    load_v = (source_v + np.sqrt(source_v**2 - 4 * 300e3)) / 2
    assert list(results.steps["v_min_pu"]) == approx(load_v / 4160, abs=1e-5)
    for column in ("actual_kw", "passive_kw"):
        assert list(results.steps[column]) == approx(300 * source_v / load_v, abs=0.01)


def test_a_resumed_dispatch_keeps_its_ramps_and_its_twins(tmp_path, write_system, stop_and_resume):
    trip = {"generator": "dear", "start": "2023-07-17 12:00"}
    slow = {"generators": [CHEAP | {"ramp_mw_per_hour": 0.3, "initial_mw": 3}, DEAR]}
    member = {"hvac": [building(initial_c=25, kw=16)], "storage": [battery()]}
    member["controller"] = {"horizon_steps": 2, "commit_steps": 2}
    path = write_system(tmp_path, member, operator=BY_HAND | slow | {"events": [trip]})
    whole, resumed = run_quietly(path, None), stop_and_resume(path, tmp_path / "out", 3)
    assert list(whole.table("generators")["output_mw"][::2]) == approx([3.3, 3.6, 3.9, 4.2])
    for name in ("system", "generators", "states"):
        pd.testing.assert_frame_equal(resumed.table(name), whole.table(name), atol=1e-3)
    assert resumed.summary["flexibility_value"] == approx(whole.summary["flexibility_value"], 1e-4)
