"""States carry over, series line up with steps, and the step's length changes nothing."""

import warnings

import numpy as np
import pytest
from cases import (
    battery,
    building,
    flexible_load,
    make_scenario,
    pv,
    run_case,
    step_by_hand,
    write_scenario,
)
from random_cases import battery_energy, building_temperature

import cosim
from cosim import Plant
from cosim.messages import Injections

LOSSY = battery(
    bus="b.1", charge_efficiency=0.9, discharge_efficiency=0.8, self_discharge_per_hour=0.05
)
OFFICE = building(bus="b.2", mode="cooling", initial_c=24)


@pytest.mark.parametrize("commit_steps", [1, 2])
def test_every_series_and_state_belongs_to_its_own_step(tmp_path, commit_steps):
    load, sun, outdoor_c, price = [0.5, 1, 0.7], [0.2, 0.9, 0.5], [28, 36, 31], [30, 70, 50]
    results = run_case(
        tmp_path,
        time={"steps": 3, "step_minutes": 30},
        feeder={"load": load},
        weather={"pv": sun, "outdoor_c": outdoor_c},
        market={"energy_price": price},
        controller={"commit_steps": commit_steps},
        operator={"policy": "lower"},
        pv=[pv()],
        storage=[LOSSY],
        hvac=[OFFICE],
    )
    steps, states = results.steps, results.states.set_index("device")
    kw = results.setpoints.pivot_table("p_kw", "step", "kind", aggfunc="sum")
    assert [str(time)[11:16] for time in steps.time] == ["09:00", "09:30", "10:00"]
    assert (steps.load_scale.tolist(), steps.energy_price.tolist()) == (load, price)
    np.testing.assert_allclose(kw.pv, 100 * np.array(sun), atol=0.01)
    np.testing.assert_allclose(steps.actual_kw, 300 * np.array(load) - kw.sum(axis=1), atol=0.01)
    np.testing.assert_allclose(steps.actual_kw, steps.lower_kw, atol=0.05)
    energy_kwh = battery_energy(LOSSY, kw.storage, 0.5)
    indoor_c = building_temperature(OFFICE, kw.hvac, outdoor_c, 0.5)
    np.testing.assert_allclose(states.energy_kwh["storage_1"], energy_kwh, atol=1e-9)
    np.testing.assert_allclose(states.indoor_c["hvac_1"], indoor_c, rtol=1e-8)
    assert np.ptp(energy_kwh) > 10


def test_each_plan_starts_from_the_energy_left_by_the_last_step(tmp_path):
    scenario = make_scenario(
        tmp_path, time={"steps": 4}, controller={"horizon_steps": 1}, storage=[battery(kwh=100)]
    )
    steps, _ = step_by_hand(scenario, [270, 280, 390, 300])
    energy_kwh = np.array([50, 20, 0, 90])
    np.testing.assert_allclose(steps.lower_kw, 300 - energy_kwh, atol=0.05)
    np.testing.assert_allclose(steps.upper_kw, 400 - energy_kwh, atol=0.05)


def test_horizon_looks_past_the_last_step_as_far_as_the_series_reach(tmp_path):
    results = run_case(
        tmp_path,
        time={"steps": 3},
        feeder={"load": [0.1, 0.2, 0.3, 0.4]},
        controller={"horizon_steps": 3},
        flexible_load=[flexible_load()],
    )
    plans = results.plans
    assert plans.groupby("step").for_step.agg(list).tolist() == [[0, 1, 2], [1, 2, 3], [2, 3]]
    np.testing.assert_allclose(plans.lower_kw, 30 * (plans.for_step + 1) + 10, atol=0.01)


def test_halving_the_step_leaves_the_plants_states_and_costs(tmp_path):
    outcomes = []
    for parts in (1, 2):
        time = {"steps": 2 * parts + 1, "step_minutes": 60 / parts}
        devices = {"pv": [pv(bus="b.3")], "storage": [LOSSY], "hvac": [OFFICE]}
        plant = Plant(make_scenario(tmp_path / str(parts), time=time, **devices))
        powers_kw = np.repeat([[30.0, 40, -35], [70, -60, -5]], parts, axis=0)
        cost = sum(plant.apply(Injections(kw, np.zeros(3))).device_cost for kw in powers_kw)
        states = plant.measure()[1].states
        outcomes.append([cost, *states["storage"]["soc"], *states["hvac"]["indoor_c"]])
    np.testing.assert_allclose(*outcomes, rtol=1e-9)


def test_halving_the_step_leaves_the_closed_loops_money(tmp_path):
    summaries = []
    for parts in (1, 2):
        results = run_case(
            tmp_path / str(parts),
            time={"steps": 2 * parts, "step_minutes": 60 / parts},
            market={"energy_price": np.repeat([20, 45], parts).tolist(), "reg_up_price": 14},
            controller={"horizon_steps": 2 * parts, "commit_steps": 2 * parts},
            operator={"policy": "base"},
            pv=[pv(generation_cost_per_mwh=25)],
            storage=[battery(kwh=150, wear_cost_per_mwh=30)],
            flexible_load=[flexible_load()],
        )
        keys = ("offered_mwh", "energy_cost", "reserve_income", "device_cost")
        summaries.append([*(results.summary[k] for k in keys), results.states.energy_kwh.iloc[-1]])
    np.testing.assert_allclose(*summaries, rtol=1e-4, atol=1e-3)


def test_another_step_length_warns_that_lists_do_not_follow_the_clock(tmp_path):
    path = write_scenario(tmp_path, feeder={"load": [0.5, 1]}, storage=[battery()])
    with pytest.warns(cosim.CosimWarning, match=r"time\.step_minutes .* other times: feeder\.load"):
        cosim.load_scenario(path, {"time.step_minutes": 5})
    with warnings.catch_warnings(action="error"):
        cosim.load_scenario(path, {"time.step_minutes": 60})
        cosim.load_scenario(path, {"time.step_minutes": 5, "feeder.load": [0.5, 0.5]})
