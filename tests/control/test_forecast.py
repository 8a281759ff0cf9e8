"""Forecast errors: their statistics, who sees them, and the margins against them."""

from statistics import NormalDist

import numpy as np
import pytest
from cases import battery, make_scenario, pv, run_case, step_by_hand

from cosim.scenario.forecast import Forecasts

ERRORS = {"load_error": 0.05, "pv_error": 0.15}
Z_95 = NormalDist().inv_cdf(0.95)


def errors_of(folder, steps=4000, seed=0, **forecast):
    """The relative errors of load and PV, each shaped (steps, leads)."""
    time = {"steps": steps + 12, "step_minutes": 20}
    scenario = make_scenario(folder, time=time, seed=seed, forecast=ERRORS | forecast, pv=[pv()])
    forecasts = Forecasts(scenario)
    load = [[loading.scale for loading in forecasts.loadings(step, 4)] for step in range(steps)]
    sun = [forecasts.outlook(step, 4).pv / 0.8 for step in range(steps)]
    return np.array(load) - 1, np.array(sun) - 1


def test_errors_are_unbiased_independent_correlated_in_time_and_grow_with_lead(tmp_path):
    load, sun = errors_of(tmp_path)
    for errors, deviation in ((load, 0.05), (sun, 0.15)):
        assert abs(errors[:, 0].mean()) < 0.12 * deviation
        np.testing.assert_allclose(errors.std(axis=0), deviation * np.sqrt([1, 2, 3, 4]), rtol=0.08)
        an_hour_apart = np.corrcoef(errors[3:, 0], errors[:-3, 0])[0, 1]
        assert an_hour_apart == pytest.approx(np.exp(-1), abs=0.07)
    assert abs(np.corrcoef(load[:, 0], sun[:, 0])[0, 1]) < 0.1


def test_errors_depend_on_the_seed_but_not_on_the_length_of_the_run(tmp_path):
    short = errors_of(tmp_path, steps=5)[0]
    np.testing.assert_array_equal(short, errors_of(tmp_path, steps=9)[0][:5])
    assert (short != errors_of(tmp_path, steps=5, seed=1)[0]).all()


@pytest.mark.parametrize("method", ["ac", "linear"])
@pytest.mark.parametrize("commit_steps", [1, 2])
def test_epa_sees_only_the_forecast_and_pd_the_truth(tmp_path, method, commit_steps):
    offers = []
    for load, sun in (([1, 1], [0.5, 0.5]), ([1.1, 0.9], [0.2, 0.7])):
        scenario = make_scenario(
            tmp_path,
            feeder={"load": load},
            weather={"pv": sun},
            forecast={"load": [0.9, 1.2], "pv": [0.6, 0.4]},
            controller={"method": method, "commit_steps": commit_steps},
            pv=[pv()],
            storage=[battery(kwh=2000)],
        )
        steps, _ = step_by_hand(scenario, [260, 300])
        np.testing.assert_allclose(steps.actual_kw, [260, 300], atol=0.05)
        offers.append(steps[["lower_kw", "upper_kw"]])
    np.testing.assert_allclose(offers, [[[110, 370], [220, 460]]] * 2, atol=0.05)


@pytest.mark.parametrize("method", ["ac", "linear"])
def test_margins_are_the_quantiles_of_the_errors(tmp_path, method):
    """The truth is the forecast over (1 + error); independent errors add up in squares."""
    results = run_case(
        tmp_path,
        time={"steps": 1},
        forecast=ERRORS | {"load": 1, "pv": 0.8},
        controller={"method": method},
        pv=[pv()],
        storage=[battery(kwh=2000)],
    )
    more_load_kw, less_load_kw = (abs(300 / (1 + z * 0.05) - 300) for z in (-Z_95, Z_95))
    margins_kw = np.hypot(more_load_kw, 80 - 80 / (1 + Z_95 * 0.15)), less_load_kw
    step = results.steps.iloc[0]
    expected_kw = [120 + margins_kw[0], 400 - margins_kw[1]]
    assert [step.lower_kw, step.upper_kw] == pytest.approx(expected_kw, abs=0.1)
    assert results.summary["withheld_mwh"] == pytest.approx(sum(margins_kw) / 1e3, abs=2e-4)


def test_misses_are_flagged_and_counted(tmp_path):
    results = run_case(
        tmp_path,
        time={"steps": 4},
        feeder={"load": [1, 1.1, 0.9, 1]},
        forecast={"load": 1},
        operator={"policy": "lower"},
        storage=[battery(kwh=2000)],
    )
    assert results.steps.status.tolist() == ["ok", "undelivered", "ok", "ok"]
    assert results.summary["delivered_share"] == 0.75
    assert results.summary["max_tracking_error_kw"] == pytest.approx(30, abs=0.05)


def test_errors_larger_than_the_flexibility_leave_no_interval(tmp_path):
    tables = {"forecast": {"load_error": 0.2}, "storage": [battery(kw=10)]}
    steps = run_case(tmp_path, time={"steps": 1}, **tables).steps
    assert "no_margin" in steps.status[0]
    assert steps.lower_kw[0] == steps.upper_kw[0]
