"""Feeders that sell reserve, one planner, and a blind aggregator, against closed forms."""

import pandas as pd
import pytest
from cases import battery, make_scenario, run_quietly
from pytest import approx

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect")
UNIT = {"name": "unit", "max_mw": 5, "cost_per_mwh": 20}


def short_of_reserve(folder, minutes=60, controller=None, **operator):
    """In the last two hours the generator has 0.2 MW of room, and 1 MW is required."""
    stated = {"policy": "dispatch", "offers": "schedules", "generators": [UNIT]}
    stated |= {"demand_mw": [1, 4.5, 4.5], "reserve_up_mw": 1, "refill_cost_per_mwh": 0}
    return make_scenario(
        folder,
        time={"steps": 3, "step_minutes": 60},
        market={"energy_price": [20] * 3, "reg_up_price": 0, "reserve_minutes": minutes},
        controller={"horizon_steps": 3} | (controller or {}),
        storage=[battery(kw=400, kwh=300, min_soc=0, initial_soc=0, wear_cost_per_mwh=0)],
        operator=stated | operator,
    )


@pytest.mark.parametrize(
    "controller",
    [{}, {"method": "optimum"}, pytest.param({"method": "linear"}, marks=pytest.mark.slow)],
    ids=str,
)
def test_a_battery_charges_in_order_to_hold_reserve(tmp_path, controller):
    """Its 0.3 MWh make up for 0.3 MW in each hour, and it buys them once, at 20."""
    results = run_quietly(short_of_reserve(tmp_path, controller=controller), None)
    summary, system = results.summary, results.table("system")
    assert system["reserve_shortfall_mw"].tolist() == approx([0, 0.5, 0.5], abs=1e-3)
    assert system["reserve_up_price"].tolist() == approx([0, 1000, 1000], abs=0.01)
    # Discharging in the last hour frees the generator's room instead, and saves its fuel too.
    assert summary["flexibility_value"] == approx(600, abs=1)
    assert summary["reserve_value"] == approx(300, abs=2)
    assert summary["passive_reserve_shortfall_mwh"] == approx(1.6, abs=1e-3)


def test_reserve_that_must_last_two_hours_is_half_as_large(tmp_path):
    slow = UNIT | {"ramp_mw_per_hour": 6}
    scenario = short_of_reserve(
        tmp_path, 120, demand_mw=[1, 1, 1], reserve_up_mw=[0, 2, 0], generators=[slow]
    )
    held_mw = run_quietly(scenario, None).table("system")["feeders_reserve_up_mw"]
    assert held_mw[1] == approx(0.3 / 2, abs=1e-3)


@pytest.mark.slow
def test_the_reserve_of_a_lossy_feeder_can_be_called_in_ac():
    """The bound that counted as reserve is commanded instead, and is delivered within limits."""
    keys = {"time.steps": 1, "operator.events": [], "market.reg_up_price": 0}
    keys |= {"operator.offers": "interval", "operator.reserve_up_mw": 9}
    held, called = (
        run_quietly(cosim.load_scenario("td", keys | {"operator.policy": policy}), None)
        for policy in ("base", "lower")
    )
    moved_kw = (held.steps["actual_kw"] - called.steps["actual_kw"]).sum()
    assert held.table("system")["feeders_reserve_up_mw"][0] == approx(moved_kw / 1e3, abs=1e-3)
    assert moved_kw > 500 and set(called.steps["status"]) == {"ok"}


def test_one_planner_foresees_a_trip_and_prices_what_is_left_as_the_summary_does(
    tmp_path, stop_and_resume
):
    """Prices are 20, 30, 200 and 40, so what is left is worth their median of 35."""
    units = [
        {"name": "steam", "max_mw": 10, "cost_per_mwh": 7, "cost_per_mw2h": 5},
        {"name": "peaker", "max_mw": 10, "cost_per_mwh": 200},
    ]
    trip = {"generator": "steam", "start": "2023-07-17 11:00", "end": "2023-07-17 12:00"}
    scenario = make_scenario(
        tmp_path,
        time={"steps": 4, "step_minutes": 60},
        controller={"method": "optimum", "horizon_steps": 1},
        storage=[battery(kw=100, kwh=1000, min_soc=0, initial_soc=0, wear_cost_per_mwh=0)],
        operator={"policy": "dispatch", "demand_mw": [1, 2, 2, 3], "generators": units}
        | {"events": [trip]},
    )
    results = run_quietly(scenario, None)
    assert results.steps["actual_kw"].tolist() == approx([400, 400, 200, 200], abs=0.5)
    assert results.summary["flexibility_value"] == approx(20 + 3.95 - 2.05 - 3.05, abs=0.02)
    assert (results.table("system")["exchange_rounds"][1:] == 0).all()
    resumed = stop_and_resume(scenario, tmp_path / "out", 2)
    pd.testing.assert_frame_equal(resumed.table("system"), results.table("system"), atol=1e-4)


def test_one_planner_needs_all_the_feeders(tmp_path, write_system):
    path = write_system(
        tmp_path, operator={"policy": "dispatch", "demand_mw": 1, "generators": [UNIT]}
    )
    with pytest.raises(cosim.InputError, match=r'method of "south".*one planner for all'):
        cosim.load_scenario(path, {"feeders.north.controller.method": "optimum"})


def test_a_blind_aggregator_offers_more_and_is_judged_by_the_real_limits():
    keys = {"time.steps": 1, "operator.policy": "lower", "storage.0.kw": 2500, "storage.0.kwh": 2e4}
    careful, blind = (
        run_quietly(cosim.load_scenario("tiny", keys | {"controller.network": sees}), None)
        for sees in (True, False)
    )
    assert blind.steps["lower_kw"][0] < careful.steps["lower_kw"][0] - 100
    assert careful.steps["status"][0] == "ok" and "limit_broken" in blind.steps["status"][0]
    assert (careful.summary["worsened_steps"], blind.summary["worsened_steps"]) == (0, 1)


def test_one_planner_holds_reserve_under_a_constraint_of_the_users(tmp_path):
    (tmp_path / "hook.py").write_text(
        "def cap(plan):\n    for one in (plan.lower, plan.base, plan.upper):\n"
        "        plan.require(one.import_kw >= 200)\n"
    )
    scenario = short_of_reserve(tmp_path, controller={"method": "optimum", "extend": "hook.py:cap"})
    shortfall_mw = run_quietly(scenario, None).table("system")["reserve_shortfall_mw"]
    assert shortfall_mw.tolist() == approx([0, 0.7, 0.7], abs=2e-3)
