"""Vehicles that come or go within a step, and lags that meet a device's physics."""

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, pv
from ticked_cases import LOSSY_LINE, TICK_S, TICKS, by_tick, device_kw, run_ticked, wave

from cosim.regulation import presence
from cosim.report.verdict import verdict

GENTLE = {"operator.signal": wave(170, 0, 0.3)}
KEPT = np.exp(-TICK_S / 40)  # by a lag of 40 s, in one tick


def car(arrival="09:02:05", departure="09:13", **keys):
    stay = {"arrival": f"2023-07-17 {arrival}", "departure": f"2023-07-17 {departure}"}
    energy = {"kwh": 60, "arrival_kwh": 10, "due_kwh": 10, "charge_efficiency": 1}
    return {"name": "car", "bus": "b", "kw": 30} | energy | stay | keys


def caveats(results):
    return " ".join(one.text for one in verdict(results).findings if one.is_caveat)


@pytest.mark.parametrize(("full_tables", "allowed_kw"), [(50, 0.02), (1, 0.05)])
def test_other_devices_make_up_for_a_vehicle(tmp_path, monkeypatch, full_tables, allowed_kw):
    monkeypatch.setattr(presence, "FULL_TABLES", full_tables)
    results = run_ticked(tmp_path, GENTLE, LOSSY_LINE, ev=[car(due_kwh=12)])
    steps = results.steps
    assert steps.part_time_vehicles.tolist() == [1, 0, 1]
    assert steps.max_miss_kw.max() < allowed_kw
    assert steps.predicted_kw.tolist() == pytest.approx(steps.actual_kw.tolist(), abs=allowed_kw)
    assert not steps.cut_kw.any()
    assert "vehicle" not in caveats(results)


@pytest.mark.slow
def test_the_tracker_expects_vehicles_that_an_aggregator_does_not_know(tmp_path):
    results = run_ticked(tmp_path, GENTLE | {"controller.coordination": "admm"}, ev=[car()])
    assert results.steps.max_miss_kw.max() < 0.02


@pytest.mark.parametrize("offers", [True, False])
def test_a_vehicle_gets_the_energy_of_the_plan(tmp_path, offers):
    tables = {"ev": [car(due_kwh=13)], "controller": {"offers": offers}}
    tables |= {"storage": [battery(wear_cost_per_mwh=50)], "operator": {"policy": "base"}}
    ticked = run_ticked(tmp_path / "a", **tables)
    plain = run_ticked(tmp_path / "b", {"time.tick_seconds": None}, **tables)
    found_kwh, planned_kwh = (
        one.states.query("device == 'car'").energy_kwh.tolist() for one in (ticked, plain)
    )
    assert planned_kwh[0] > 10.1
    assert found_kwh == pytest.approx(planned_kwh, abs=1e-3)
    assert ticked.steps.max_miss_kw.max() < 0.01


@pytest.mark.parametrize("controller", [{}, {"commit_steps": 2}, {"reactive": True}])
def test_a_bound_counts_only_on_what_is_there_at_every_tick(tmp_path, controller):
    keys = {"operator.signal": -1.0} | {f"controller.{k}": v for k, v in controller.items()}
    alone = run_ticked(tmp_path / "a", keys, LOSSY_LINE).steps
    steps = run_ticked(tmp_path / "b", keys, LOSSY_LINE, ev=[car("09:07", "12:00")]).steps
    assert steps.part_time_vehicles.tolist() == [0, 1, 0]
    assert steps.upper_kw[1] == pytest.approx(alone.upper_kw[1], abs=0.05)
    assert steps.upper_kw[2] > alone.upper_kw[2] + 30
    assert steps.max_miss_kw.max() < 0.05


def test_a_base_that_cannot_be_made_up_is_named(tmp_path):
    due = car("09:02", "09:05", due_kwh=11.5)
    results = run_ticked(tmp_path, {"operator.signal": 0.0}, ev=[due], storage=None)
    # The base is 18 kW. The car lacks them for 40% of the step, and then draws 12 kW more.
    assert results.steps.miss_kw[0] == pytest.approx(0.4 * 18 + 0.6 * 12, abs=0.01)
    assert results.steps.out_of_reach_kw[0] == pytest.approx(results.steps.miss_kw[0], abs=0.01)
    assert "In 1 step, a vehicle came or left within the step" in caveats(results)


def test_a_late_vehicle_does_not_overload_the_line_to_catch_up(tmp_path):
    """The line leaves it 60 kW, and its plan needs more than that for the two minutes of step 0."""
    late = car("09:03", "09:15", kw=200, kwh=600, due_kwh=21)
    tables = {"ev": [late], "storage": None, "operator": {"policy": "upper"}}
    results = run_ticked(tmp_path, {"controller.horizon_steps": 3}, line_feeder(amps=50), **tables)
    assert results.steps.upper_kw[0] > LOAD_KW + 0.4 * 60
    assert results.steps.max_line_loading.between(0.9, 1.002).all()
    assert results.steps.within_limits.all()


@pytest.mark.filterwarnings("ignore:The code of")
def test_a_lag_starts_when_the_vehicle_arrives(tmp_path):
    slow, rule = car("09:02", "12:00", response_s=40), lambda now: {"car": -12.0}
    tables = {"ev": [slow], "storage": None, "operator": {}, "time": {"steps": 1}}
    results = run_ticked(tmp_path, {"controller.method": rule}, **tables)
    expected_kw = -12 / 0.6 * (1 - KEPT ** np.maximum(np.arange(TICKS) - 11, 0))
    assert device_kw(results).car.to_numpy() == pytest.approx(expected_kw, abs=1e-4)


def test_feedback_expects_a_slow_vehicle_to_stop_when_it_leaves(tmp_path):
    slow = [car("08:00", "09:07", response_s=40)]
    results = run_ticked(tmp_path, GENTLE | {"controller.feedback": True}, ev=slow)
    assert device_kw(results).car.iloc[41] < -5
    after = results.ticks[42:]
    assert after.actual_kw.tolist() == pytest.approx(after.command_kw.tolist(), abs=0.01)


def test_a_lag_goes_on_from_what_the_device_did(tmp_path):
    sun = np.full(8 * TICKS, 0.8)
    sun[10:20] = 0.3
    cloud = {"weather.pv": by_tick(sun), "forecast.pv": 0.8, "operator.signal": 1.0}
    tables = {"pv": [pv(response_s=40)], "storage": None, "time": {"steps": 1}}
    results = run_ticked(tmp_path, cloud, **tables)
    expected_kw = LOAD_KW - 80 + 50 * KEPT ** np.arange(11)
    assert results.ticks.actual_kw[19:].tolist() == pytest.approx(expected_kw, abs=0.05)
    assert "devices left their set-points" in caveats(results)
