"""Reserves that last a stated time, and the value of what devices hold at the horizon's end."""

import math

import numpy as np
import pytest
from cases import LOAD_KW, battery, building, make_scenario, pv, run_case
from pytest import approx
from random_cases import battery_energy, building_temperature, check_promises, random_case

import cosim

HALF_FULL = battery(kw=500, kwh=500, min_soc=0.1)
NO_RESERVE = {"reg_up_price": 0, "reg_down_price": 0}


def first_plan(scenario):
    controller = cosim.Controller(scenario)
    controller.observe(*cosim.Plant(scenario).measure())
    return controller.aggregate(cosim.Operator(scenario).prices(0)), controller


def first_offer(folder, minutes=60, step_minutes=60, market=(), controller=(), **devices):
    scenario = make_scenario(
        folder,
        format=2,
        time={"step_minutes": step_minutes, "steps": 3},
        market={"reserve_minutes": minutes} | dict(market),
        controller={"horizon_steps": None, "horizon_hours": 2} | dict(controller),
        **devices or {"storage": [HALF_FULL]},
    )
    offer, _ = first_plan(scenario)
    return offer.lower_kw[0] - LOAD_KW, offer.base_kw[0] - LOAD_KW, offer.upper_kw[0] - LOAD_KW


@pytest.mark.parametrize("hours", [1, 3, 8])
@pytest.mark.parametrize("step_minutes", [5, 15, 25, 45, 60])
def test_the_offer_depends_on_neither_step_nor_horizon(tmp_path, step_minutes, hours):
    found = first_offer(tmp_path, 60, step_minutes, controller={"horizon_hours": hours})
    assert found == approx((-200, 0, 250), abs=0.5)


@pytest.mark.parametrize(
    ("minutes", "step_minutes", "controller", "expected_kw"),
    [
        (15, 5, {}, (-500, 500)),
        (45, 30, {}, (-200 / 0.75, 250 / 0.75)),
        (15, 60, {}, (-200, 250)),  # the step is longer
        (30, 30, {"commit_steps": 3}, (-200 / 1.5, 250 / 1.5)),
        (240, 60, {}, (-50, 62.5)),  # longer than the horizon
        (60, 20, {"method": "linear"}, (-200, 250)),
    ],
)
def test_other_durations(tmp_path, minutes, step_minutes, controller, expected_kw):
    lower, _, upper = first_offer(tmp_path, minutes, step_minutes, controller=controller)
    assert (lower, upper) == approx(expected_kw, abs=0.5)


@pytest.mark.parametrize("market", [{"reg_up_price": 30}, {"reg_down_price": 30}])
@pytest.mark.parametrize("baseline", ["declared", "passive"])
def test_no_choice_of_base_inflates_a_bound(tmp_path, market, baseline):
    lower, _, upper = first_offer(tmp_path, 60, 10, market=market | {"baseline": baseline})
    assert lower >= -200.1 and upper <= 250.1


def test_losses_shorten_the_reserve(tmp_path):
    lossy = HALF_FULL | {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    lower, _, upper = first_offer(tmp_path, 60, 20, storage=[lossy])
    assert (lower, upper) == approx((-200 * 0.8, 250 / 0.9), abs=0.5)


def test_only_the_sunshine_that_lasts_is_offered_for_curtailment(tmp_path):
    sun = {"pv": [0.9, 0.6, 0.3, *[0.3] * 9]}
    lower, base, upper = first_offer(tmp_path, 60, 20, pv=[pv()], weather=sun)
    assert (lower, base, upper) == approx((-90, -90, -60), abs=0.1)


@pytest.mark.parametrize("coordination", ["admm", "pcpm"])
def test_facilities_reach_the_same_offer(tmp_path, coordination):
    results = run_case(
        tmp_path, format=2, time={"step_minutes": 30, "steps": 1}, storage=[HALF_FULL],
        market={"reserve_minutes": 60},
        controller={"horizon_steps": 4, "coordination": coordination},
    )  # fmt: skip
    step = results.steps.iloc[0]
    assert (step.lower_kw - LOAD_KW, step.upper_kw - LOAD_KW) == approx((-200, 250), rel=0.01)


def test_the_base_keeps_room_for_later_reserve(tmp_path):
    """Up pays only from the third hour, so the battery fills before it."""
    market = {"reserve_minutes": 60, "reg_up_price": [0, 0, *[50] * 6], "reg_down_price": 0}
    results = run_case(
        tmp_path, format=2, time={"steps": 3}, market=market | {"baseline": "passive"},
        controller={"horizon_steps": 5}, storage=[HALF_FULL], operator={"policy": "base"},
    )  # fmt: skip
    assert results.steps.lower_kw[2] - LOAD_KW == approx(-450, abs=1)


@pytest.mark.parametrize("seed", range(6))
def test_any_commands_within_the_reserve_leave_the_devices_a_future(tmp_path, seed):
    """The guarantee: mix the two trajectories at will while the reserve lasts, then recover."""
    rng, case = np.random.default_rng(seed), random_case(seed)
    minutes, step_h = int(rng.choice([30, 60, 90])), case["time"]["step_minutes"] / 60
    case |= {"format": 2, "market": case["market"] | {"reserve_minutes": minutes}}
    case["storage"][0]["final_soc"] = case["storage"][0]["initial_soc"]
    scenario = make_scenario(tmp_path, **case)
    offer, controller = first_plan(scenario)
    held, flags = controller.commitment.held, set().union(*controller.commitment.held.flags)
    steps = math.ceil(scenario.settings.held_steps)
    assert held.kva.shape[1] == steps
    full = int(scenario.settings.held_steps)
    lower_kw, base_kw, upper_kw = held.import_kw[:, :full]
    assert (base_kw - lower_kw >= offer.base_kw[0] - offer.lower_kw[0] - 0.01).all()
    assert (upper_kw - base_kw >= offer.upper_kw[0] - offer.base_kw[0] - 0.01).all()
    for _ in range(20):
        shares = rng.choice([0, 1, rng.random()], steps)[:, None]
        p_kw = iter(((1 - shares) * held.kva[0] + shares * held.kva[2]).real.T)
        total_kw = {d.name: sum(next(p_kw) for _ in d.ports) for d in scenario.fleet.devices}
        for number, spec in enumerate(case["storage"], 1):
            soc = battery_energy(spec, total_kw[f"storage_{number}"], step_h) / spec["kwh"]
            assert soc.min() >= 0.1 - 1e-4 and soc.max() <= 0.9 + 1e-4
            if number == 1 and steps <= 6:
                charged = [*total_kw["storage_1"], *[-spec["kw"]] * (6 - steps)]
                end_kwh = battery_energy(spec, charged, step_h)[-1]
                assert end_kwh >= spec["final_soc"] * spec["kwh"] - 0.01
        for number, spec in enumerate(case["hvac"], 1):
            outdoor_c = case["weather"]["outdoor_c"]
            indoor_c = building_temperature(spec, total_kw[f"hvac_{number}"], outdoor_c, step_h)
            assert "comfort_relaxed" in flags or np.abs(indoor_c - 23).max() <= 2.002
    check_promises(case, cosim.run(scenario, report=False, progress=False))


@pytest.mark.slow
def test_each_bound_is_held_for_its_time_in_plain_opendss(shared, plain_opendss):
    overrides = {"format": 2, "market.reserve_minutes": 60, "time.start": "2023-07-17 14:00"}
    scenario = cosim.load_scenario(shared / "scenarios/ieee123.toml", overrides)
    offer, controller = first_plan(scenario)
    held = controller.commitment.held
    master = shared / "data/feeders/electricdss-tst/Version8/Distrib/IEEETestCases/123Bus"
    dss = plain_opendss(master / "IEEE123Master.dss")
    dss("set controlmode=off tolerance=1e-7 maxiterations=100")
    for element, setting in held.grids[0].settings:
        dss(f"edit {element} {setting}")
    for k, port in enumerate(scenario.fleet.ports):
        kv = 4.16 if port.return_node else 2.4
        dss(f"new generator.g{k} phases=1 bus1={port} kv={kv} vminpu=0.3 vmaxpu=3 status=fixed")

    def solve(step, kva):
        dss(f"set loadmult={scenario.loading(step).scale}")
        for k, power in enumerate(kva):
            dss(f"edit generator.g{k} kw={power.real} kvar={power.imag}")
        dss("solve")
        return -dss.Circuit.TotalPower()[0], np.array(dss.Circuit.AllBusMagPu())

    up_kw, down_kw = np.diff([offer.lower_kw[0], offer.base_kw[0], offer.upper_kw[0]])
    assert up_kw + down_kw > 1000 and held.kva.shape[1] == 3
    for step in range(3):
        idle_pu = solve(step, 0 * held.kva[0, step])[1]
        import_kw, voltage_pu = zip(*(solve(step, kva) for kva in held.kva[:, step]), strict=True)
        assert (np.diff(import_kw) >= np.array([up_kw, down_kw]) - 0.05).all()
        assert (np.array(voltage_pu) <= np.maximum(idle_pu, 1.05) + 2e-4).all()
        assert (np.array(voltage_pu) >= np.minimum(idle_pu, 0.95) - 2e-4).all()


def day(folder, policy="base", steps=24, market=NO_RESERVE, controller=(), **devices):
    return run_case(
        folder, format=2, time={"steps": steps}, market=market, operator={"policy": policy},
        controller={"horizon_steps": 4} | dict(controller), **devices,
    )  # fmt: skip


@pytest.mark.parametrize("price", [40, 0, -10])
def test_a_flat_price_neither_drains_nor_fills(tmp_path, price):
    lossy = HALF_FULL | {"charge_efficiency": 0.9} if price > 0 else HALF_FULL
    market = NO_RESERVE | {"energy_price": price}
    results = day(tmp_path, market=market, storage=[HALF_FULL, lossy])
    assert results.states.energy_kwh.tolist() == approx([250] * 48, rel=0.005)


def test_a_building_does_not_drift_at_a_flat_price(tmp_path):
    """Its steady temperature balances the energy saved against the discomfort."""
    results = day(tmp_path, steps=8, controller={"horizon_steps": 1}, hvac=[building()])
    saved_per_c, discomfort_per_c2 = 0.04 * 10 / 5, 10 * 0.05
    assert results.states.indoor_c.iloc[-1] == approx(
        23 + saved_per_c / 2 / discomfort_per_c2, abs=0.02
    )


@pytest.mark.parametrize(
    ("controller", "end_kwh"),
    [({"end_energy": "free"}, 50), ({"end_energy_price": 10}, 50), ({"end_energy_price": 90}, 500)],
)
def test_the_user_can_set_the_value(tmp_path, controller, end_kwh):
    results = day(
        tmp_path, steps=6, controller=controller | {"horizon_steps": 1}, storage=[HALF_FULL]
    )
    assert results.states.energy_kwh.iloc[-1] == approx(end_kwh, abs=0.5)


@pytest.mark.parametrize("market", [{}, {"reserve_minutes": 120}])
@pytest.mark.parametrize(
    "keys", [{}, {"kw": 60, "charge_efficiency": 0.9, "self_discharge_per_hour": 0.01}]
)
def test_final_soc_is_met_whatever_is_commanded(tmp_path, market, keys):
    storage = [HALF_FULL | keys | {"final_soc": 0.8}]
    results = day(tmp_path, "lower", 10, market, {"horizon_steps": 2}, storage=storage)
    energy_kwh = results.states.energy_kwh
    assert energy_kwh.min() < 200 and energy_kwh.iloc[-1] >= 400 - 0.01
    assert set(results.steps.status) == {"ok"}


def test_a_final_soc_out_of_reach_is_refused_with_the_one_in_reach(tmp_path):
    with pytest.raises(cosim.InputError, match=r"final_soc: 0.9 is out of reach.*reaches 0.7\."):
        make_scenario(tmp_path, storage=[HALF_FULL | {"kw": 50, "final_soc": 0.9}])


def test_a_battery_may_start_below_its_minimum(tmp_path):
    results = day(tmp_path, "lower", 2, {}, storage=[HALF_FULL | {"initial_soc": 0.05}])
    assert results.states.energy_kwh.between(25 - 1e-3, 50).all()
    assert set(results.steps.status) == {"ok"}
