"""The figures against the passive twin, worked out by hand on a lossless feeder."""

import cvxpy as cp
import pytest
from cases import LOAD_KW, battery, flexible_load, make_scenario, pv, run_case, run_quietly
from pytest import approx

from cosim.scenario.end_value import end_price_per_mwh, priced_kwh

FULL = battery(kw=500, kwh=500, initial_soc=1)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("minutes", [None, 60])
def test_a_full_battery_that_never_moves_gains_nothing(tmp_path, version, minutes):
    def summary(baseline):
        market = {"reg_up_price": 0, "baseline": baseline, "reserve_minutes": minutes}
        return run_case(
            tmp_path / baseline, format=version, market=market, storage=[FULL], time={"steps": 4},
            operator={"policy": "upper"},
        ).summary  # fmt: skip

    passive, declared = summary("passive"), summary("declared")
    for key in ("moved_mwh", "reserve_income", "benefit", "offered_down_mwh"):
        assert passive[key] == approx(0, abs=1e-3), key
    assert declared["reserve_income"] > 1
    assert (declared["benefit"], declared["moved_mwh"]) == approx((0, 0), abs=1e-3)


def test_benefit_pays_for_the_energy_that_is_missing(tmp_path):
    results = run_case(
        tmp_path, market={"energy_price": [100, 20, 20]}, time={"steps": 3},
        controller={"horizon_steps": 1}, operator={"policy": "lower"},
        storage=[battery(kw=100, kwh=200, wear_cost_per_mwh=10)],
    )  # fmt: skip
    summary = results.summary
    sold, wear, refill, reserve = 0.1 * 100, 0.1 * 10, 0.1 * 20, 10 * (0.1 + 0.1 + 0.1)
    assert summary["benefit"] == approx(sold - wear - refill + reserve, abs=1e-3)
    assert summary["moved_mwh"] == approx(0.1, abs=1e-5)
    assert summary["offered_up_mwh"] + summary["offered_down_mwh"] == approx(summary["offered_mwh"])
    assert results.steps.passive_kw.tolist() == approx([LOAD_KW] * 3, abs=1e-3)


@pytest.mark.parametrize(
    ("price", "baseline", "up_kw", "down_kw"),
    [(100, "declared", 0, 100), (-60, "declared", 100, 0), (100, "passive", 100, 100)],
)
def test_a_kw_that_is_traded_as_energy_is_not_firm_reserve(
    tmp_path, price, baseline, up_kw, down_kw
):
    """The battery sells or buys all of its 100 kW. A passive baseline is paid as it stands."""
    market = {"energy_price": price, "reg_up_price": 10, "reg_down_price": 3, "baseline": baseline}
    summary = run_case(
        tmp_path, format=2, time={"steps": 1}, market=market, operator={"policy": "base"},
        controller={"horizon_steps": 1, "end_energy_price": 20}, storage=[battery(kwh=1000)],
    ).summary  # fmt: skip
    assert summary["moved_mwh"] == approx(0.1, abs=1e-4)
    assert summary["firm_reserve_income"] == approx((10 * up_kw + 3 * down_kw) / 1e3, abs=1e-3)


@pytest.mark.parametrize(("policy", "missing_kwh"), [("lower", 50 / 0.8 / 0.9), ("upper", -36)])
def test_plans_can_price_a_lossy_batterys_end_as_the_summary_does(tmp_path, policy, missing_kwh):
    lossy = battery(kw=50, kwh=1000, charge_efficiency=0.9, discharge_efficiency=0.8)
    scenario = make_scenario(
        tmp_path, time={"steps": 1}, storage=[lossy], operator={"policy": policy}
    )
    results = run_quietly(scenario, None)
    end_kwh = cp.Constant(results.states["energy_kwh"].to_numpy())
    worth_kwh = priced_kwh(scenario.fleet.as_modelled("storage"), end_kwh).value.sum()
    assert worth_kwh == approx(-missing_kwh, abs=0.01)
    cost = -worth_kwh / 1e3 * end_price_per_mwh(scenario)
    assert results.summary["missing_energy_cost"] == approx(cost, abs=1e-9)


def test_what_a_vehicle_holds_beyond_its_due_is_worth_nothing(tmp_path):
    ev = {"bus": "b", "kw": 20, "kwh": 80, "arrival_kwh": 20, "due_kwh": 30}
    results = run_case(
        tmp_path, ev=[ev | {"arrival": "09:00", "departure": "11:00"}], operator={"policy": "upper"}
    )
    assert results.states["energy_kwh"].iloc[-1] > 50
    assert results.summary["missing_energy_cost"] == approx(0, abs=1e-6)


def test_a_missed_command_forfeits_its_reserve_income(tmp_path):
    results = run_case(
        tmp_path,
        time={"steps": 1},
        storage=[battery(plant={"kw": 20})],
        operator={"policy": "upper"},
    )
    step = results.steps.iloc[0]
    assert not step.delivered and step.reserve_income > 0 and step.firm_reserve_income == 0
    assert step.cut_kw == approx(step.command_kw - LOAD_KW - 20, abs=0.01)
    assert results.summary["benefit"] == approx(-step.device_cost, abs=1e-4)


def test_curtailment_is_what_the_inverter_could_have_given(tmp_path):
    results = run_case(tmp_path, pv=[pv(kva=60)], operator={"policy": "upper"})
    assert results.summary["curtailed_mwh"] == approx(2 * 0.06, abs=1e-4)


def test_a_flexible_load_pays_for_leaving_its_preferred_power(tmp_path):
    load = flexible_load(preferred_kw=30, deviation_cost_per_mwh=60)
    market = {"energy_price": [40, 80], "reg_up_price": 0, "reg_down_price": 0}
    results = run_case(tmp_path, flexible_load=[load], market=market, operator={"policy": "base"})
    assert (results.steps.actual_kw - LOAD_KW).tolist() == approx([30, 10], abs=0.01)
    assert results.summary["benefit"] == approx(0.02 * (80 - 60), abs=1e-3)


@pytest.mark.parametrize("policy", ["lower", "base", "corners"])
@pytest.mark.parametrize("minutes", [None, 240])
def test_a_flexible_load_draws_its_energy_each_day(tmp_path, policy, minutes):
    results = run_case(
        tmp_path, format=2, time={"start": "2023-07-17 12:00", "step_minutes": 180, "steps": 12},
        market={"reserve_minutes": minutes}, operator={"policy": policy},
        flexible_load=[flexible_load(min_kw=0, daily_kwh=480)],
    )  # fmt: skip
    drawn_kwh = 3 * (results.steps.actual_kw - LOAD_KW)
    assert drawn_kwh[:4].sum() >= 240 - 0.05 and drawn_kwh[4:].sum() >= 480 - 0.05
    assert policy != "lower" or drawn_kwh.sum() == approx(720, abs=0.1)
    assert results.steps.passive_kw.tolist() == approx([LOAD_KW + 20] * 12, abs=1e-3)
    assert set(results.steps.status) == {"ok"}
