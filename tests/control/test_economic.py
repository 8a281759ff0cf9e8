"""The economic MPC and the optimum, against optima by hand and in plain cvxpy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cases import battery, line_feeder, make_scenario, pv, run_case
from pytest import approx

import cosim

PRICES = np.array([30, 18, 25, 90, 140, 60, 20, 22, 110, 130, 40, 35], float)
LOSSY = [
    battery(kw=100, kwh=200, charge_efficiency=0.9, discharge_efficiency=0.85, final_soc=1),
    battery(kw=60, kwh=240, charge_efficiency=0.95, discharge_efficiency=0.95, initial_soc=0.2),
    battery(kw=150, kwh=120, charge_efficiency=0.8, min_soc=0.1, wear_cost_per_mwh=25),
]


def study(prices=PRICES, **controller):
    return {
        "format": 2,
        "time": {"steps": len(prices)},
        "market": {"energy_price": list(prices), "reg_up_price": 0, "reg_down_price": 0},
        "operator": {"policy": "base"},
        "controller": {"horizon_steps": len(prices)} | controller,
    }


def best_benefit(prices, batteries):
    """With positive prices, no optimum charges and discharges at once."""
    gain, constraints = 0, []
    for one in batteries:
        into, out = cp.Variable((2, len(prices)), nonneg=True)
        charging, discharging = (one.get(f"{k}_efficiency", 1) for k in ("charge", "discharge"))
        surplus_kwh = cp.cumsum(charging * into - out / discharging)
        soc = one.get("initial_soc", 0.5) + surplus_kwh / one["kwh"]
        constraints += [into <= one["kw"], out <= one["kw"], soc <= 1, soc >= one["min_soc"]]
        constraints += [soc[-1] >= one.get("final_soc", 0)]
        left_kwh = cp.minimum(surplus_kwh[-1] / charging, surplus_kwh[-1] * discharging)
        wear = one.get("wear_cost_per_mwh", 10) / one["kw"] * cp.sum_squares(out - into)
        gain += prices @ (out - into) - wear + np.median(prices) * left_kwh
    return cp.Problem(cp.Maximize(gain / 1e3), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("controller", [{"method": "optimum"}, {"offers": False}, {}], ids=str)
def test_lossy_batteries_earn_what_a_model_of_their_own_does(tmp_path, controller):
    results = run_case(tmp_path, storage=LOSSY, **study(**controller))
    assert results.summary["benefit"] == approx(best_benefit(PRICES, LOSSY), rel=2e-3)
    assert set(results.steps.status) == {"ok"} and results.summary["cut_mwh"] < 1e-5
    assert results.summary["makes_offers"] == (not controller)


@pytest.mark.parametrize("controller", [{"method": "optimum"}, {"offers": False}, {}], ids=str)
def test_losses_spread_a_discharge_evenly(tmp_path, controller):
    """The load is flat, so the losses are least if the battery gives the same in each step."""
    storage = [battery(kw=400, kwh=400, initial_soc=1, wear_cost_per_mwh=0)]
    tables = study([50] * 4, **controller) | {
        "operator": {"policy": "base", "refill_cost_per_mwh": 0}
    }
    results = run_case(tmp_path, line_feeder(2, 1), storage=storage, **tables)
    assert results.setpoints.groupby("step").p_kw.sum().tolist() == approx([100] * 4, abs=3)


@pytest.mark.slow
def test_without_offers_a_wrong_load_forecast_costs_nothing(tmp_path):
    tables = study(offers=False) | {"forecast": {"load_error": 0.1}}
    summary = run_case(tmp_path, storage=LOSSY, **tables).summary
    assert summary["benefit"] == approx(best_benefit(PRICES, LOSSY), rel=2e-3)
    assert summary["offered_mwh"] == 0


def test_committed_steps_without_offers_use_sunshine_that_was_not_foreseen(tmp_path):
    tables = study([40, 40], offers=False, commit_steps=2)
    weather = {"weather": {"pv": [0.2, 0.9]}, "forecast": {"pv": 0.2}}
    results = run_case(tmp_path, pv=[pv()], **tables, **weather)
    assert results.setpoints.groupby("step").p_kw.sum().tolist() == approx([20, 90], abs=0.05)


def test_the_optimum_knows_the_true_devices_and_series(tmp_path):
    hidden = [LOSSY[1] | {"plant": {"kwh": 120}}]
    tables = study(method="optimum") | {"forecast": {"load_error": 0.2, "price_error": 0.5}}
    summary = run_case(tmp_path, storage=hidden, **tables).summary
    assert summary["benefit"] == approx(best_benefit(PRICES, [LOSSY[1] | {"kwh": 120}]), rel=1e-3)


@pytest.mark.parametrize(("peak", "energy_kwh"), [(200, [100, 20, 20]), (22, [0, 0, 0])])
def test_the_optimum_fills_an_empty_battery_only_if_that_pays(tmp_path, peak, energy_kwh):
    storage = [battery(min_soc=0.1, initial_soc=0, wear_cost_per_mwh=0)]
    tables = study([20, peak, 21], method="optimum")
    tables["operator"]["refill_cost_per_mwh"] = 0
    results = run_case(tmp_path, storage=storage, **tables)
    assert results.states.energy_kwh.tolist() == approx(energy_kwh, abs=0.05)


def test_the_optimum_holds_a_line_to_its_rating_in_ac(tmp_path):
    """The line takes 60 A, so the battery gets what the load leaves of that."""
    storage = [battery(kw=500, kwh=2000, wear_cost_per_mwh=0)]
    tables = study([10, 100, 100], method="optimum")
    steps = run_case(tmp_path, line_feeder(2, 1, amps=60), storage=storage, **tables).steps
    assert steps.max_line_loading[0] == approx(1, abs=1e-3) and set(steps.status) == {"ok"}


def test_the_optimum_refuses_a_size_by_name(tmp_path):
    with pytest.raises(cosim.InputError, match=r'time.steps: "optimum" .* 33,333 at most'):
        make_scenario(
            tmp_path, storage=[battery()], time={"steps": 40_000}, controller={"method": "optimum"}
        )


@pytest.mark.parametrize("controller", [{"method": "optimum"}, {"offers": False}], ids=str)
def test_a_resumed_run_follows_the_same_course(tmp_path, monkeypatch, controller):
    from cosim.store.recorder import Recorder

    scenario = make_scenario(
        tmp_path, line_feeder(2, 1), storage=LOSSY[1:], **study(PRICES[:5], **controller)
    )
    whole, record = cosim.run(scenario, progress=False, report=False), Recorder.record

    def failing(self, step, reports):
        if step == 3:
            raise cosim.RunError("stopped on purpose.")
        return record(self, step, reports)

    with monkeypatch.context() as patch, pytest.raises(cosim.RunError, match="on purpose"):
        patch.setattr(Recorder, "record", failing)
        cosim.run(scenario, tmp_path / "out", progress=False, report=False)
    resumed = cosim.run(scenario, tmp_path / "out", resume=True, progress=False, report=False)
    assert resumed.steps.actual_kw.tolist() == approx(whole.steps.actual_kw.tolist(), abs=1e-6)


@pytest.mark.slow
def test_a_days_horizon_gets_nearly_all_of_three_real_days(tmp_path, shared):
    week = pd.read_csv(shared / "data/series/summer_week.csv").energy_price.to_numpy()
    prices, storage = week.reshape(-1, 4).mean(axis=1), [one | {"final_soc": 0} for one in LOSSY]
    best = best_benefit(prices[:72], storage)
    for controller, more, share in (
        ({"method": "optimum"}, {}, 0.999),
        ({}, {}, 0.99),
        ({"offers": False}, {"forecast": {"load_error": 0.1}}, 0.97),
    ):
        tables = study(prices[:72], **controller | {"horizon_steps": 24}) | more
        benefit = run_case(tmp_path / str(share), storage=storage, **tables).summary["benefit"]
        assert share * best <= benefit <= 1.001 * best
