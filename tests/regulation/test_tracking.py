"""Commands, lags, the meter and the tracker, against closed forms on a lossless feeder."""

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, pv
from scipy.signal import lfilter
from ticked_cases import LOSSY_LINE, TICK_S, TICKS, by_tick, device_kw, run_ticked, ticked, wave

import cosim

SWINGS = {
    "feeder.load": wave(400, 1, 0.05),
    "forecast.load": 1.0,
    "operator.signal": wave(170, 0, 0.6),
}
FEEDBACK = {"controller.feedback": True}


def miss_kw(results):
    return (results.ticks.actual_kw - results.ticks.command_kw).to_numpy()


def test_each_tick_has_its_command_and_delivers_it(tmp_path):
    results = run_ticked(tmp_path, dss=LOSSY_LINE)
    ticks, steps = results.ticks, results.steps.set_index("step").loc[results.ticks.step]
    signal = wave(170).to_numpy()[: 3 * TICKS]
    room_kw = (steps.upper_kw - steps.lower_kw).to_numpy() / 2
    assert ticks.second.tolist() == list(range(0, 900, TICK_S))
    assert ticks.signal.to_numpy() == pytest.approx(signal)
    assert (ticks.centre_kw - ticks.command_kw).to_numpy() == pytest.approx(signal * room_kw)
    assert np.abs(miss_kw(results)).max() < 0.02
    assert results.summary["statuses"] == {"ok": 3}
    assert results.summary["performance_score"] > 0.999
    assert results.summary["mileage_mw"] == pytest.approx(
        np.abs(np.diff(signal * room_kw)).sum() / 1e3
    )
    assert results.summary["regulation_kw"] == pytest.approx(np.abs(signal * room_kw).mean())


@pytest.mark.parametrize(("response_s", "delay_s"), [(25, 0), (0, 30), (25, 14)])
def test_a_lag_is_a_filter_of_the_command_across_steps(tmp_path, response_s, delay_s):
    results = run_ticked(tmp_path, storage=[battery(response_s=response_s, delay_s=delay_s)])
    second, command_kw = results.ticks.second.to_numpy(), results.ticks.command_kw.to_numpy()
    late_kw = np.interp(second - delay_s, second, command_kw)
    kept = np.exp(-TICK_S / response_s) if response_s else 0
    expected_kw, _ = lfilter([1 - kept], [1, -kept], late_kw, zi=[kept * late_kw[0]])
    assert results.ticks.actual_kw.to_numpy() == pytest.approx(expected_kw, abs=0.01)
    assert results.summary["max_tracking_error_kw"] == pytest.approx(np.abs(miss_kw(results)).max())
    assert results.summary["tracking_score"] < 0.5  # which the steps' means would hide


def test_swings_reach_the_meter_and_feedback_takes_them_up(tmp_path):
    swing_kw = LOAD_KW * (wave(400, 1, 0.05).to_numpy()[: 3 * TICKS] - 1)
    assert miss_kw(run_ticked(tmp_path / "a", SWINGS)) == pytest.approx(swing_kw, abs=0.01)
    corrected = run_ticked(tmp_path / "b", SWINGS | FEEDBACK | {"controller.feedback_gain": 0.3})
    known_kw = lfilter([0, 0.3], [1, -0.7], swing_kw)
    assert miss_kw(corrected) == pytest.approx(swing_kw - known_kw, abs=0.01)


def test_the_meters_error_reaches_the_import_only_through_feedback(tmp_path):
    noisy = FEEDBACK | {"controller.feedback_gain": 1, "measurement.meter_error_kw": 3}
    results = run_ticked(tmp_path, noisy | {"operator.signal": 0.0}, time={"tick_seconds": 2})
    assert miss_kw(results).std() == pytest.approx(3, rel=0.1)
    assert miss_kw(results)[0] == pytest.approx(0, abs=0.01)


def test_feedback_neither_rings_on_a_stated_delay_nor_winds_up(tmp_path):
    square = {"operator.signal": by_tick(np.repeat([-1.0, 1.0, 0.0, 0.0], TICKS))}
    slow = [battery(delay_s=60, response_s=20)]
    open_loop = run_ticked(tmp_path / "a", square, storage=slow)
    closed = run_ticked(tmp_path / "b", square | FEEDBACK, storage=slow)
    assert miss_kw(closed) == pytest.approx(miss_kw(open_loop), abs=0.01)
    light = square | FEEDBACK | {"feeder.load": 0.9, "forecast.load": 1.0}
    found_kw = miss_kw(run_ticked(tmp_path / "c", light))
    assert found_kw[:TICKS] == pytest.approx(-0.1 * LOAD_KW, abs=0.01)  # no room to make it up
    assert found_kw[TICKS:] == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_the_plant_may_be_slower_than_the_tracker_believes(tmp_path):
    hidden = run_ticked(tmp_path / "a", storage=[battery(plant={"response_s": 25})])
    stated = run_ticked(tmp_path / "b", storage=[battery(response_s=25)])
    assert miss_kw(hidden) == pytest.approx(miss_kw(stated))


def test_pv_falls_below_its_set_point_under_a_cloud(tmp_path):
    sun = np.full(8 * TICKS, 0.8)
    sun[40:50] = 0.3
    cloud = {
        "weather.pv": by_tick(sun),
        "forecast.pv": 0.8,
        "operator.signal": 0.0,
        "operator.signal_centre": "base",
        "controller.end_energy": "valued",
    }
    results = run_ticked(tmp_path / "a", cloud, pv=[pv(name="roof")])
    assert device_kw(results).roof.to_numpy() == pytest.approx(100 * sun[:90], abs=0.05)
    assert miss_kw(results) == pytest.approx(100 * (0.8 - sun[:90]), abs=0.05)
    assert results.steps.cut_kw.tolist() == pytest.approx([0, 50 / 3, 0], abs=0.05)
    assert results.ticks.passive_kw.to_numpy() == pytest.approx(LOAD_KW - 100 * sun[:90], abs=0.01)
    corrected = run_ticked(tmp_path / "b", cloud | FEEDBACK, pv=[pv(name="roof")])
    assert abs(miss_kw(corrected)[49]) < 0.2


@pytest.mark.parametrize("policy", ["base", "upper", "lower", "uniform", "corners", "gaussian"])
def test_every_policy_is_delivered(tmp_path, policy):
    results = run_ticked(tmp_path, dss=LOSSY_LINE, operator={"policy": policy}, time={"steps": 2})
    by_step = results.ticks.groupby("step").command_kw
    assert np.abs(miss_kw(results)).max() < 0.02
    assert (by_step.min() >= results.steps.lower_kw - 1e-9).all()
    assert (by_step.max() <= results.steps.upper_kw + 1e-9).all()
    assert (by_step.nunique() > 1).all() == (policy in ("uniform", "corners", "gaussian"))
    assert by_step.mean().to_numpy() == pytest.approx(results.steps.command_kw)


def test_set_points_depend_on_no_later_command(tmp_path):
    other = wave(170)
    other.iloc[45:] = -1
    one, two = (
        device_kw(run_ticked(tmp_path / name, {"operator.signal": signal}, LOSSY_LINE, pv=[pv()]))
        for name, signal in (("a", wave(170)), ("b", other))
    )
    assert one.iloc[:45].equals(two.iloc[:45])
    assert not one.iloc[45:].equals(two.iloc[45:])


def half_hearted(tick):
    tick.memory["calls"] = tick.memory.get("calls", 0) + 1
    assert tick.second == tick.tick_s * (tick.memory["calls"] - 1)
    assert (tick.meter_kw is None) == (tick.second == 0)
    return (tick.command_kw + tick.table.import_kw.mean()) / 2


def test_a_tracker_of_ones_own(tmp_path):
    results = run_ticked(tmp_path / "a", {"controller.tracker": half_hearted})
    assert results.summary["precision_score"] == pytest.approx(0.5, abs=0.02)
    direct = {"controller.tracker": lambda tick: cosim.Injections(np.full(3, 5.0), np.zeros(3))}
    with pytest.warns(cosim.CosimWarning, match="cannot be stored"):
        results = run_ticked(tmp_path / "b", direct)
    assert results.ticks.actual_kw.to_numpy() == pytest.approx(LOAD_KW - 15, abs=0.01)


@pytest.mark.filterwarnings("ignore:The code of")
@pytest.mark.parametrize(
    ("tracker", "said"),
    [
        (lambda tick: None, "gave None"),
        (lambda tick: float("nan"), "gave nan"),
        (lambda tick: cosim.Injections(np.zeros(2), np.zeros(2)), "3 finite numbers"),
        (lambda tick: tick.voltage, "failed in line .*voltage"),
    ],
)
def test_a_tracker_that_fails_is_named(tmp_path, tracker, said):
    with pytest.raises(cosim.RunError, match=f"controller.tracker.* at step 0, .*{said}"):
        run_ticked(tmp_path, {"controller.tracker": tracker})


def test_what_cannot_go_with_ticks_is_refused_by_name(tmp_path):
    spike = wave(170)
    spike.iloc[7] = 1.5
    for overrides, said in (
        ({"time.tick_seconds": 7}, "time.tick_seconds: must divide the step of 300 seconds"),
        ({"time.tick_seconds": 600}, "time.tick_seconds: must divide"),
        ({"operator.signal": spike}, "operator.signal: 1.5 at second 70 is outside"),
        ({"controller.method": cosim.Controller}, "a class of your own cannot go with time.tick"),
    ):
        with pytest.raises(cosim.InputError, match=said):
            ticked(tmp_path, overrides)
    regulated = (
        "New Capacitor.c bus1=b kvar=50 kv=4.16\nNew CapControl.c capacitor=c element=line.ab"
    )
    with pytest.raises(cosim.InputError, match=r'"live" cannot go with time.tick_seconds'):
        ticked(tmp_path, {"feeder.controls": "live"}, line_feeder(extra=regulated))
    with pytest.raises(cosim.InputError, match=r"time.tick_seconds: a Plant"):
        cosim.Plant(ticked(tmp_path))
    with pytest.warns(cosim.CosimWarning, match="one a step, not one a tick"):
        ticked(tmp_path, {"operator.signal": [0.5] * 90})


def test_prices_are_the_steps_and_a_description_says_so(tmp_path):
    series = ticked(tmp_path, {"market.energy_price": wave(170, 40, 5)}).series
    assert series["market.energy_price"].description.endswith("held through steps")
    assert "at the ticks, -0.99" in series["operator.signal"].description
