"""Errors in the price forecast, and noise and delay in measurements: who gets them, and who not."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from cases import (
    NO_TIE_BREAKS,
    battery,
    building,
    line_feeder,
    make_scenario,
    run_case,
    run_quietly,
    step_by_hand,
)

import cosim

PRICES = [20, 90, 30, 80, 25, 70, 40, 60]
VEHICLE = {"bus": "b", "kw": 20, "kwh": 80, "arrival_kwh": 40, "due_kwh": 40}
VEHICLE |= {"arrival": "09:00", "departure": "22:00"}
UNKNOWN = {
    "time": {"steps": 5},
    "market": {"energy_price": PRICES},
    "forecast": {"price_error": 0.3},
    "measurement": {"soc_error": 0.05, "temperature_error_c": 0.3, "delay_steps": 2},
    "storage": [battery(charge_efficiency=0.9)],
    "hvac": [building()],
}
LOSSY = line_feeder(0.5, 0.5)


def test_price_errors_spare_the_present_step_and_grow_with_the_lead(tmp_path):
    scenario = make_scenario(
        tmp_path,
        time={"steps": 3000},
        forecast={"price_error": 0.1},
        controller={"horizon_steps": 12},
    )
    operator = cosim.Operator(scenario)
    errors = np.array([operator.prices(step).energy for step in range(3000)]) / 40 - 1
    assert not errors[:, 0].any() and np.abs(errors.mean(axis=0)).max() < 0.02
    expected = 0.1 * np.minimum(np.sqrt(np.arange(1, 12)), 3)
    np.testing.assert_allclose(errors[:, 1:].std(axis=0), expected, rtol=0.06)


@pytest.mark.parametrize("commit_steps", [1, 2])
@pytest.mark.parametrize("coordination", ["central", "admm"])
def test_the_mpc_trades_on_the_forecast_and_is_paid_the_truth(tmp_path, commit_steps, coordination):
    """It buys 100 kWh at 30 to sell them at 90, and gets 10."""
    results = run_case(
        tmp_path,
        market={"energy_price": [30, 10], "reg_up_price": 0, "reg_down_price": 0},
        forecast={"energy_price": [1000, 90]},
        controller={"commit_steps": commit_steps, "coordination": coordination, **NO_TIE_BREAKS},
        operator={"policy": "base"},
        storage=[battery(initial_soc=0, wear_cost_per_mwh=1)],
    )
    assert results.steps.energy_price.tolist() == [30, 10]
    np.testing.assert_allclose(results.steps.actual_kw, [400, 200], atol=1)
    assert results.summary["energy_saving"] == pytest.approx(-2, abs=0.03)


def test_noise_has_the_stated_size_and_leaves_the_true_states_alone(tmp_path):
    scenario = make_scenario(
        tmp_path,
        time={"steps": 3},
        weather={"outdoor_c": 23},
        measurement={"soc_error": 0.02, "temperature_error_c": 0.5},
        storage=[battery(count=300), battery(count=20, initial_soc=1)],
        ev=[VEHICLE | {"count": 300}],
        hvac=[building(count=300)],
    )
    plant, idle, errors = cosim.Plant(scenario), np.zeros(len(scenario.fleet.ports)), []
    for _ in range(3):
        states = plant.measure()[1].states
        soc = states["storage"]["soc"]
        np.testing.assert_array_equal(soc, plant.measure()[1].states["storage"]["soc"])
        assert soc[300:].max() == 1 > soc[300:].min()
        kwh, indoor_c = states["ev"]["energy_kwh"], states["hvac"]["indoor_c"]
        errors += [(soc[:300] - 0.5) / 0.02, (kwh - 40) / 1.6, (indoor_c - 23) / 0.5]
        assert plant.apply(cosim.Injections(idle, idle))["device_cost"] == 0
    np.testing.assert_allclose(np.std(errors, axis=1), 1, atol=0.13)
    np.testing.assert_allclose(np.mean(errors, axis=1), 0, atol=0.2)
    np.testing.assert_allclose(np.corrcoef(errors), np.eye(9), atol=0.2)


def test_a_late_reading_is_that_of_an_earlier_step(tmp_path):
    seen = []

    def charge(now):
        seen.append(now.states.loc["one", "soc"])
        return {"one": -20}

    tables = {"time": {"steps": 5}, "storage": [battery(name="one", initial_soc=0.1)]}
    path = make_scenario(tmp_path, **tables).path
    late = {"controller.method": charge, "measurement.delay_steps": 2}
    results = run_quietly(cosim.load_scenario(path, late), None)
    assert seen == pytest.approx([0.1, 0.1, 0.1, 0.2, 0.3])
    assert results.states.energy_kwh.tolist() == pytest.approx([40, 60, 80, 100, 120])


@pytest.mark.parametrize("coordination", ["central", "admm"])
def test_the_mpc_offers_energy_that_is_gone(tmp_path, coordination):
    steps = run_case(
        tmp_path,
        measurement={"delay_steps": 1},
        controller={"horizon_steps": 1, "coordination": coordination},
        operator={"policy": "lower"},
        storage=[battery()],
    ).steps
    np.testing.assert_allclose(steps.lower_kw, [200, 200], atol=1)
    np.testing.assert_allclose(steps.actual_kw, [200, 300], atol=1)
    assert steps.delivered.tolist() == [True, False]


class Listening(cosim.Controller):
    heard: ClassVar[list] = []

    def observe(self, feeder, devices):
        self.heard.append(devices.states["hvac"]["indoor_c"][0])
        super().observe(feeder, devices)

    def aggregate(self, prices):
        self.heard += prices.energy.tolist()
        return super().aggregate(prices)


@pytest.mark.filterwarnings("ignore:The code of")
def test_a_rule_a_class_and_a_loop_by_hand_are_told_the_same(tmp_path):
    scenario, by_rule = make_scenario(tmp_path, LOSSY, **UNKNOWN), []

    def rule(now):
        by_rule.extend([now.states["indoor_c"].max(), *now.forecast["energy_price"]])

    run_quietly(cosim.load_scenario(scenario.path, {"controller.method": rule}), None)
    results = run_quietly(
        cosim.load_scenario(scenario.path, {"controller.method": Listening}), None
    )
    assert by_rule[:9] == Listening.heard[:9]  # until their own doings arrive
    assert by_rule[0] != 23 and by_rule[1] == PRICES[0] and by_rule[2] != PRICES[1]
    np.testing.assert_allclose(step_by_hand(scenario)[0].actual_kw, results.steps.actual_kw)


def test_each_feeder_of_a_system_has_its_own_price_errors():
    system = cosim.load_scenario("td", {"forecast.price_error": 0.2})
    operator = cosim.Operator(system)
    true = operator.prices(0).energy
    told = [operator.prices(0, name).energy[:2] for name in system.feeders]
    assert {prices[0] for prices in told} == {true[0]}
    assert len({true[1], *(prices[1] for prices in told)}) == 1 + len(told)


@pytest.mark.parametrize("stop_at", [1, 3])
def test_readings_under_way_survive_a_resume(tmp_path, monkeypatch, stop_at):
    scenario = make_scenario(tmp_path, LOSSY, **UNKNOWN)
    whole, aggregate = run_quietly(scenario, None), cosim.Controller.aggregate

    def failing(self, prices):
        if prices.step == stop_at:
            raise cosim.RunError("stopped.")
        return aggregate(self, prices)

    with monkeypatch.context() as patch, pytest.raises(cosim.RunError, match="--resume"):
        patch.setattr(cosim.Controller, "aggregate", failing)
        run_quietly(scenario, tmp_path / "out")
    resumed = cosim.run(scenario, tmp_path / "out", resume=True, report=False, progress=False)
    pd.testing.assert_frame_equal(resumed.setpoints, whole.setpoints, check_exact=True)


def test_errors_of_zero_and_a_true_forecast_change_nothing(tmp_path):
    plain = UNKNOWN | {"forecast": None, "measurement": None}
    idle = UNKNOWN | {
        "forecast": {"price_error": 0, "energy_price": PRICES},
        "measurement": dict.fromkeys(UNKNOWN["measurement"], 0),
    }
    kva = [step_by_hand(make_scenario(tmp_path, LOSSY, **one))[1] for one in (plain, idle)]
    np.testing.assert_array_equal(*kva)


@pytest.mark.filterwarnings("ignore:.*no effect")
def test_the_optimum_knows_the_truth(tmp_path):
    tables = UNKNOWN | {"controller": {"method": "optimum"}}
    told, plain = (
        run_case(tmp_path / name, LOSSY, **tables | changes).setpoints
        for name, changes in (("told", {}), ("plain", {"forecast": None, "measurement": None}))
    )
    pd.testing.assert_frame_equal(told, plain)
