"""MPA against closed forms on a lossless feeder, and against the plant on a real one."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, STIFF, battery, building, flexible_load, line_feeder, make_scenario, pv

import cosim
from cosim.cli import main
from cosim.flexibility import envelope
from cosim.messages import Injections
from cosim.optimize import elimination_order

STEPS = {"steps": 4}
METHODS = pytest.mark.parametrize("method", ["linear", "ac"])


def flex(folder, dss=STIFF, method="linear", options=None, **tables):
    controller = {"method": method} | tables.pop("controller", {})
    scenario = make_scenario(folder, dss, controller=controller, **{"time": STEPS} | tables)
    return cosim.flex(scenario, progress=False, **{"report": False} | (options or {}))


def width_kw(results):
    return (results.envelope["upper_kw"] - results.envelope["lower_kw"]).to_numpy()


@METHODS
def test_pv_spans_what_is_available(tmp_path, method):
    sun = [0.0, 0.5, 1.0, 0.25]
    results = flex(tmp_path, method=method, pv=[pv(kva=80)], weather={"pv": sun})
    np.testing.assert_allclose(results.envelope["upper_kw"], LOAD_KW, atol=0.01)
    np.testing.assert_allclose(width_kw(results), [0, 50, 80, 25], atol=0.01)
    assert results.flexibility_mwh == pytest.approx(0.155, rel=1e-4)


@METHODS
def test_flexible_load_spans_its_range(tmp_path, method):
    table = flex(tmp_path, method=method, flexible_load=[flexible_load()]).envelope
    np.testing.assert_allclose(table[["lower_kw", "upper_kw"]] - LOAD_KW, [[10, 40]] * 4, atol=0.01)


@METHODS
@pytest.mark.parametrize(
    ("keys", "charge_kw", "discharge_kw"),
    [
        ({}, 25, 25),
        ({"initial_soc": 0.8, "min_soc": 0.2}, 10, 30),
        ({"kwh": 5000}, 100, 100),
        ({"charge_efficiency": 0.8, "discharge_efficiency": 0.9}, 25 / 0.8, 25 * 0.9),
    ],
)
def test_storage_spreads_its_energy_evenly(tmp_path, method, keys, charge_kw, discharge_kw):
    results = flex(tmp_path, method=method, storage=[battery(**keys)])
    assert results.flexibility_mwh == pytest.approx(4e-3 * (charge_kw + discharge_kw), rel=1e-4)
    np.testing.assert_allclose(results.envelope["upper_kw"], LOAD_KW + charge_kw, atol=0.3)
    np.testing.assert_allclose(results.envelope["lower_kw"], LOAD_KW - discharge_kw, atol=0.3)


@METHODS
@pytest.mark.parametrize(("mode", "outdoor_c"), [("cooling", 30), ("heating", 16)])
def test_hvac_spans_its_comfort_band(tmp_path, method, mode, outdoor_c):
    # Widest: reach each end of the band in the first step, then hold it there.
    hvac, weather = [building(mode=mode, kw=80, time_constant_h=2)], {"outdoor_c": outdoor_c}
    results = flex(tmp_path, method=method, hvac=hvac, weather=weather)
    holding_kw = 4 * 10 / 2
    expected_kw = [holding_kw / (1 - math.exp(-1 / 2)), *[holding_kw] * 3]
    np.testing.assert_allclose(width_kw(results), expected_kw, atol=0.02)


def test_storage_fills_in_where_the_sun_is_weak(tmp_path):
    sun = {"pv": [0.2, 0.6, 0.6, 0.4]}
    results = flex(tmp_path, pv=[pv()], storage=[battery(kwh=100)], weather=sun)
    np.testing.assert_allclose(width_kw(results), 70, atol=0.3)
    kinds = results.kinds.set_index("kind")
    np.testing.assert_allclose(kinds.loc["pv", "lower_p_kw"], [20, 60, 60, 40], atol=0.01)
    assert kinds.loc["storage", "upper_p_kw"].sum() == pytest.approx(-50, abs=0.01)


@METHODS
def test_a_line_rating_is_what_the_network_costs(tmp_path, method):
    rating_kw = math.sqrt(3) * 4.16 * 50
    options = {"verify": 20}
    results = flex(tmp_path, line_feeder(amps=50), method, options, storage=[battery(kwh=5000)])
    np.testing.assert_allclose(results.envelope["upper_kw"], rating_kw, rtol=5e-4)
    np.testing.assert_allclose(results.envelope["no_network_upper_kw"], LOAD_KW + 100, atol=0.01)
    cost_mwh = 4e-3 * (LOAD_KW + 100 - rating_kw)
    assert results.summary["network_cost_mwh"] == pytest.approx(cost_mwh, rel=5e-3)
    binding = results.binding
    assert set(zip(binding["trajectory"], binding["limit"], strict=True)) == {("upper", "current")}
    assert set(binding["place"]) == {"ab.1", "ab.2", "ab.3"}
    assert results.summary["infeasible"] == 0


@METHODS
def test_each_phase_has_the_devices_on_it(tmp_path, method):
    devices = {"pv": [pv(bus="b.1")], "flexible_load": [flexible_load(bus="b.3")]}
    results = flex(tmp_path, STIFF, method, {"per_phase": True, "verify": 4}, **devices)
    phases = results.summary["phases"]
    areas_mwh = [phases[phase]["flexibility_mwh"] for phase in "abc"]
    np.testing.assert_allclose(areas_mwh, [0.32, 0, 0.12], atol=1e-4)
    assert [figures["infeasible"] for figures in phases.values()] == [0, 0, 0]
    assert "one at a time" in results.describe()


def test_tie_breaks_cost_no_area(monkeypatch):
    controller = {"controller.method": "linear", "controller.reactive_losses": "counted"}
    scenario = cosim.load_scenario("tiny", controller)
    even_mwh = cosim.flex(scenario, progress=False, report=False).flexibility_mwh
    monkeypatch.setattr(envelope, "TIE_BREAK", 0.0)
    plain_mwh = cosim.flex(scenario, progress=False, report=False).flexibility_mwh
    assert even_mwh == pytest.approx(plain_mwh, rel=2e-5)


def test_the_order_of_elimination_leaves_the_optimum(monkeypatch):
    scenario = cosim.load_scenario("tiny", {"controller.method": "linear"})
    plain = cosim.flex(scenario, progress=False, report=False)
    monkeypatch.setattr(elimination_order, "FEW_ROWS", -100)
    ordered = cosim.flex(scenario, progress=False, report=False)
    np.testing.assert_allclose(width_kw(ordered), width_kw(plain), atol=0.05)


def test_limits_that_cannot_hold_are_reported(tmp_path):
    strict = {"limits": "strict", "v_max_pu": 0.99}
    results = flex(tmp_path, method="ac", options={"verify": 6}, pv=[pv()], feeder=strict)
    assert results.envelope["status"].str.contains("network_relaxed").all()
    assert results.summary["infeasible"] == 6
    assert "network_relaxed" in results.describe()


@pytest.mark.parametrize("controls", ["between_steps", "frozen"])
def test_the_plant_delivers_both_bounds_with_its_own_taps(shared, controls):
    changes = {"time.steps": 4, "feeder.load": [0.2, 0.5, 0.9, 0.3], "feeder.controls": controls}
    scenario = cosim.load_scenario(shared / "scenarios/ieee13.toml", changes)
    results = cosim.flex(scenario, progress=False, report=False)
    assert (results.table("controls").drop(columns="step").drop_duplicates().shape[0] > 5) == (
        controls == "between_steps"
    )
    for bound, setpoints in results.setpoints.groupby("trajectory"):
        plant = cosim.Plant(scenario)
        for step, ports in setpoints.groupby("step"):
            figures = plant.apply(Injections(ports["p_kw"].to_numpy(), ports["q_kvar"].to_numpy()))
            promised_kw = results.envelope[f"{bound}_kw"][step]
            assert figures["actual_kw"] == pytest.approx(promised_kw, abs=0.05)
            assert figures["voltage_excess_pu"] < 2e-4
            assert figures["current_excess"] < 2e-3
            assert figures["comfort_violations"] == 0


@pytest.mark.parametrize("coordination", ["admm", "pcpm"])
def test_distributed_solvers_find_the_same_area(tmp_path, coordination):
    controller = {"coordination": coordination}
    results = flex(tmp_path, controller=controller, pv=[pv()], storage=[battery()])
    assert results.flexibility_mwh == pytest.approx(0.52, rel=5e-3)
    assert results.summary["iterations"] > 1
    assert len(results.table("convergence")) > 1
    assert results.plot_convergence().data


def test_forecasts_and_prices_play_no_part(tmp_path):
    results = flex(tmp_path, pv=[pv()], market=None, forecast={"pv": 0.1, "load_error": 0.2})
    np.testing.assert_allclose(width_kw(results), 80, atol=0.01)


def test_command_writes_a_folder_that_can_be_reopened(tmp_path, capsys):
    out = tmp_path / "out"
    command = ["flex", "tiny", "-o", str(out), "--set", "time.steps=3", "-q"]
    command += ["--set", "feeder.v_max_pu=1.04"]
    assert main([*command, "--per-phase", "--verify", "10"]) == 0
    assert "0 of 10 drawn trajectories are infeasible in AC" in capsys.readouterr().out
    table, summary = (
        pd.read_csv(out / "envelope.csv"),
        json.loads((out / "summary.json").read_text()),
    )
    assert list(table.columns[:4]) == ["step", "time", "lower_kw", "upper_kw"]
    area_mwh = (table["upper_kw"] - table["lower_kw"]).sum() * 0.5 / 1e3
    assert summary["flexibility_mwh"] == pytest.approx(area_mwh)
    assert (summary["verified"], summary["infeasible"]) == (10, 0)
    assert "Which limits bind when" in (out / "report.html").read_text(encoding="utf-8")
    assert len(cosim.load_results(out).plot_phases().data) == 6
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("verify", [-1, 2.5, True, 10**9])
def test_a_bad_count_is_refused(verify):
    with pytest.raises(cosim.InputError, match="verify: must be a whole number"):
        cosim.flex("tiny", verify=verify)


def test_a_scenario_without_devices_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match="no devices"):
        flex(tmp_path)


@pytest.mark.parametrize("study", ["flex", "validate", "linear_model"])
def test_several_feeders_are_refused(study):
    with pytest.raises(cosim.InputError, match="several feeders"):
        getattr(cosim, study)("td")
