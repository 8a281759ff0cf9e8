"""Plans where features meet, against values worked out by hand."""

import pytest
from cases import battery, flexible_load, line_feeder, pv, run_case
from pytest import approx

GAS = [{"name": "gas", "max_mw": 20, "cost_per_mwh": 50}]
DISPATCH = {"policy": "dispatch", "demand_mw": 5, "generators": GAS}


def at_prices(prices, operator=None, **controller):
    return {
        "format": 2,
        "time": {"steps": len(prices)},
        "market": {"energy_price": prices, "reg_up_price": 0, "reg_down_price": 0},
        "operator": operator or {"policy": "base"},
        "controller": {"horizon_steps": 12} | controller,
    }


def injections_kw(results, device="storage_1"):
    return results.setpoints.query("device == @device").groupby("step").p_kw.sum().tolist()


@pytest.mark.parametrize("steps", [6, 5])
def test_a_battery_sells_into_a_peak_at_the_end_of_the_prices(tmp_path, steps):
    tables = at_prices([30, 30, 30, 30, 150, 120]) | {"time": {"steps": steps}}
    results = run_case(tmp_path, storage=[battery(initial_soc=1)], **tables)
    assert injections_kw(results) == approx([0, 0, 0, 0, 100, 100][:steps], abs=0.1)


@pytest.mark.parametrize("reserve_price", [0, 0.01])
def test_lossy_storage_that_must_end_full_keeps_its_arbitrage(tmp_path, reserve_price):
    lossy = {"charge_efficiency": 0.8, "discharge_efficiency": 0.8, "wear_cost_per_mwh": 0}
    vehicle = {
        "bus": "b",
        "kw": 10,
        "discharge_kw": 10,
        "kwh": 50,
        "arrival_kwh": 50,
        "due_kwh": 50,
    }
    vehicle |= {"arrival": "2023-07-17 09:00", "departure": "2023-07-17 12:00"}
    tables = at_prices([300, 10, 12])
    tables["market"]["reg_up_price"] = reserve_price
    storage = [battery(initial_soc=1, final_soc=1, **lossy)]
    results = run_case(tmp_path, storage=storage, ev=[vehicle | lossy], **tables)
    assert injections_kw(results) == approx([100, -100, -56.25], abs=0.1)
    assert injections_kw(results, "ev_1") == approx([10, -10, -5.625], abs=0.02)


def test_a_lossy_battery_gains_nothing_by_filling_at_a_flat_negative_price(tmp_path):
    storage = [battery(charge_efficiency=0.9, discharge_efficiency=0.9)]
    results = run_case(tmp_path, storage=storage, **at_prices([-40] * 3))
    assert injections_kw(results) == approx([0] * 3, abs=0.1)


def test_schedules_do_not_put_work_off_on_a_lossy_feeder(tmp_path):
    operator = DISPATCH | {"refill_cost_per_mwh": 0}
    storage = [battery(kw=400, kwh=400, initial_soc=1, wear_cost_per_mwh=0)]
    results = run_case(
        tmp_path, line_feeder(2, 1), storage=storage, **at_prices([50] * 4, operator)
    )
    assert injections_kw(results) == approx([100] * 4, abs=8)


@pytest.mark.parametrize("sun", [0.7, 0.8])
def test_a_margin_charges_an_empty_battery_and_spills_no_sunshine(tmp_path, sun):
    weather = {"weather": {"pv": sun}, "forecast": {"pv": 0.7, "pv_error": 0.1}}
    devices = {"pv": [pv()], "storage": [battery(kw=300, kwh=5000, initial_soc=0)]}
    results = run_case(tmp_path, **devices, **weather, **at_prices([50, 50], DISPATCH))
    assert injections_kw(results, "pv_1") == approx([100 * sun] * 2, abs=0.05)
    assert results.steps.command_kw[0] == approx(300 - 70 / 1.1645, abs=0.1)
    assert set(results.steps.status) == {"ok"}


@pytest.mark.parametrize("policy", ["base", "lower", "corners"])
def test_a_battery_below_its_minimum_is_not_over_promised(tmp_path, policy):
    tables = at_prices([10, 90, 80], {"policy": policy}, commit_steps=3)
    tables["market"] |= {"reg_up_price": 5, "reg_down_price": 5}
    results = run_case(tmp_path, storage=[battery(min_soc=0.2, initial_soc=0)], **tables)
    assert results.steps.delivered.all() and results.summary["cut_mwh"] < 1e-6


@pytest.mark.parametrize("method", ["ac", "linear"])
@pytest.mark.parametrize("kw", [0.002, 0.4])
def test_limits_far_beyond_a_small_device_give_way(tmp_path, method, kw):
    """The line is overloaded and the voltage low, so the battery gives all that it can."""
    tables = at_prices([30], method=method) | {"feeder": {"limits": "strict", "load": 5}}
    storage = [battery(kw=kw, kwh=10 * kw)]
    results = run_case(tmp_path, line_feeder(1, 0.01, amps=90), storage=storage, **tables)
    assert results.steps.status[0] == "network_relaxed"
    assert injections_kw(results) == approx([kw], rel=0.01)


@pytest.mark.parametrize(
    "devices",
    [
        {"pv": [pv(kw=400)], "weather": {"pv": 0}},
        {"flexible_load": [flexible_load(max_kw=400), flexible_load(max_kw=200, power_factor=0.8)]},
    ],
    ids=["no kW", "fixed power factors"],
)
def test_a_thin_box_of_kw_and_kvar_is_delivered(tmp_path, devices):
    tables = at_prices([-40] * 3, {"policy": "uniform"}, reactive=True, horizon_steps=1)
    assert run_case(tmp_path, line_feeder(0.6, 1.2), **devices, **tables).steps.delivered.all()


def test_a_load_that_a_margin_only_tries_does_not_stop_the_run(tmp_path):
    """The line carries 1,440 kW at most, and the margin tries 2,600."""
    dss = line_feeder(3, 0.01).replace("vminpu=0.5", "vminpu=0 vlowpu=0")
    forecast = {"feeder": {"load": 3}, "forecast": {"load": 3, "load_error": 0.4}}
    results = run_case(tmp_path, dss, storage=[battery()], **forecast, **at_prices([30]))
    assert "no_margin" in results.steps.status[0]


@pytest.mark.parametrize("controller", [{}, {"method": "linear"}, {"offers": False}], ids=str)
def test_both_lines_in_series_that_curtail_a_plant_are_listed(tmp_path, controller):
    wire = "r1=0.3 r0=0.3 x1=0.3 x0=0.3 c1=0 c0=0 normamps=50"
    spur = f"New Line.bc bus1=b bus2=c {wire}\nNew Line.cd bus1=c bus2=d {wire}"
    tables = at_prices([40], **controller)
    tables["market"]["reg_up_price"] = 5
    results = run_case(tmp_path, line_feeder(extra=spur), pv=[pv(bus="d", kw=900)], **tables)
    places = results.table("binding").query("trajectory == 'base'").place
    assert {place.lower().split(".")[-2] for place in places} == {"bc", "cd"}
