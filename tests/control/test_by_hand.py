"""EPA and PD against optima worked out by hand, on a lossless feeder that draws 300 kW.

Costs are per hour, in kW times prices per MWh. Tie-breaks are off.
"""

import math

import numpy as np
import pytest
from cases import (
    NO_TIE_BREAKS,
    battery,
    building,
    flexible_load,
    line_feeder,
    make_scenario,
    pv,
    step_by_hand,
)

PRICES = ("energy_price", "reg_up_price", "reg_down_price")
both_methods = pytest.mark.parametrize("solve", ["linear", "ac"], indirect=True)


def kw(expected):
    return pytest.approx(expected, abs=0.02)


@pytest.fixture
def solve(request, tmp_path):
    """Run by hand; return the first step's (lower, base, upper), the steps, and the set-points."""

    def solve(prices=(40, 10, 10), command_kw=None, controller=None, time=None, **tables):
        scenario = make_scenario(
            tmp_path,
            time={"steps": 1, "step_minutes": 30} | (time or {}),
            market=dict(zip(PRICES, prices, strict=True)),
            controller=NO_TIE_BREAKS
            | {"method": getattr(request, "param", "ac"), "horizon_steps": 1}
            | (controller or {}),
            **tables,
        )
        steps, kva = step_by_hand(scenario, command_kw)
        return steps.loc[0, ["lower_kw", "base_kw", "upper_kw"]].tolist(), steps, kva

    return solve


@pytest.mark.parametrize(
    ("prices", "base_kw"),
    [((40, 10, 10), 310), ((-5, 10, 10), 340), ((40, 55, 10), 340), ((-5, 10, 20), 310)],
)
def test_base_follows_energy_price_less_reg_up_plus_reg_down(solve, prices, base_kw):
    assert solve(prices, flexible_load=[flexible_load()])[0] == kw([310, base_kw, 340])


def test_wear_cost(solve):
    # 50 p² / 100 - (40 - 15 + 5) p is least at p = 30.
    offer, *_ = solve((40, 15, 5), storage=[battery(wear_cost_per_mwh=50)])
    assert offer == kw([200, 270, 400])


def test_generation_and_curtailment_costs(solve):
    # (60 - 40) p + 50 (80 - p)² / 100 is least at p = 60.
    array = pv(generation_cost_per_mwh=60, curtailment_cost_per_mwh=50)
    assert solve(pv=[array])[0] == kw([220, 240, 300])


def test_discomfort_cost_and_comfort_limits(solve):
    # Insulated and 1 degree warm, it cools by p / 10 degrees an hour. With c = p / 20, the mean
    # square over the half hour is 1 - c + c² / 3, and 40 p + 24 * 50 (1 - c + c² / 3) gives p = 10.
    limits = {"min_c": 22, "comfort_c": 23}
    warm = building(time_constant_h=1e6, initial_c=24, discomfort_cost_per_c2=24, **limits)
    assert solve(hvac=[warm])[0] == kw([300, 310, 340])


@pytest.mark.parametrize(("mode", "outdoor_c"), [("cooling", 35), ("heating", 11)])
def test_building_on_its_limit_must_offset_the_outdoors(solve, mode, outdoor_c):
    # Holding 10 degrees against the outdoors takes 10 * 10 kWh / 5 h.
    edge = building(mode=mode, initial_c=25 if mode == "cooling" else 21)
    (lower_kw, _, upper_kw), *_ = solve(hvac=[edge], weather={"outdoor_c": outdoor_c})
    assert [lower_kw, upper_kw] == kw([320, 350])


def test_energy_limits_with_losses(solve):
    lossy = battery(kwh=50, min_soc=0.1, max_soc=0.9, charge_efficiency=0.8)
    offer, *_ = solve(storage=[lossy | {"discharge_efficiency": 0.9, "wear_cost_per_mwh": 0}])
    assert offer == kw([300 - 40 * 0.9, 300 - 40 * 0.9, 300 + 40 / 0.8])


def test_lossy_battery_cannot_burn_energy_when_full(solve):
    full = battery(initial_soc=1, charge_efficiency=0.8, discharge_efficiency=0.8)
    assert solve((-500, 10, 10), storage=[full])[0] == kw([200, 300, 300])


def test_inverter_capacity_bounds_active_power(solve):
    offer, *_ = solve(pv=[pv(kva=70)], storage=[battery(kva=60), battery(kw=20, kva=50)])
    assert offer[::2] == kw([300 - 70 - 60 - 20, 300 + 60 + 20])


def test_joint_constraints_share_the_energy_between_promised_steps(solve):
    # Without them, swinging from empty to full would pay 40 kW of width in the second step, and
    # lower <= upper could be met by the flexible load.
    _, steps, _ = solve(
        (0, [10, 30], [10, 30]),
        time={"steps": 2, "step_minutes": 60},
        controller={"horizon_steps": 2, "commit_steps": 2},
        storage=[battery(kwh=20)],
        flexible_load=[flexible_load()],
    )
    assert (steps.upper_kw - steps.lower_kw).tolist() == kw([30, 30 + 20])


def test_horizon_buys_cheap_to_sell_dear(solve):
    # p² / 100 * 50 in each step, against a spread of 40: 40 p - p² is greatest at p = 20.
    empty = battery(initial_soc=0, wear_cost_per_mwh=50)
    ahead = {"controller": {"horizon_steps": 2}, "operator": {"policy": "base"}}
    _, steps, _ = solve(([20, 60], 0, 0), time={"steps": 2}, storage=[empty], **ahead)
    assert steps.actual_kw.tolist() == kw([320, 280])


@both_methods
def test_current_limit_holds_in_both_directions(solve):
    amps = 400 / 4.16 / 3**0.5
    offer, *_ = solve(dss=line_feeder(amps=amps), storage=[battery(kw=1000, kwh=4000)])
    assert offer[::2] == pytest.approx([-400, 400], abs=0.2)


def test_voltage_limit_on_a_resistive_line(tmp_path):
    # At v pu the load bus draws v (1 - v) V² / R, and the source gives (1 - v) V² / R.
    scenario = make_scenario(
        tmp_path,
        line_feeder(r_ohm=1),
        time={"steps": 1},
        flexible_load=[flexible_load(min_kw=0, max_kw=2000, power_factor=1)],
        operator={"policy": "upper"},
    )
    steps, _ = step_by_hand(scenario)
    assert 0.95 - 2e-4 <= steps.v_min_pu[0] <= 0.951
    assert steps.upper_kw[0] == pytest.approx((1 - steps.v_min_pu[0]) * 4160**2 / 1e3, abs=1)


@both_methods
def test_pd_equalizes_marginal_costs(solve):
    # Giving 110 kW: wear 2 * 10 a / 100 = 2 * 30 b / 100 = 18 - 2 * 50 (80 - c) / 100.
    _, steps, kva = solve(
        command_kw=[300 - 110 + 10],
        pv=[pv(bus="b.1", generation_cost_per_mwh=18, curtailment_cost_per_mwh=50)],
        storage=[battery(bus="b.2"), battery(bus="b.3", wear_cost_per_mwh=30)],
        flexible_load=[flexible_load(bus="b.1", power_factor=0.8)],
    )
    marginal = 48 / (5 + 5 / 3 + 1)
    assert kva[0].real.tolist() == kw([62 + marginal, 5 * marginal, 5 / 3 * marginal, -10])
    assert kva[0, -1].imag == kw(-7.5)
    assert steps.actual_kw[0] == kw(200)


@both_methods
def test_pd_with_the_papers_tracking_penalty(solve):
    # In kW: 50 p² / 100 + 40 (300 - p) + 500 (300 - p - 350)² / 1000 is least at p = -5.
    _, steps, _ = solve(
        command_kw=[350],
        controller={"tracking_penalty": 500},
        storage=[battery(wear_cost_per_mwh=50)],
    )
    assert steps.actual_kw[0] == kw(305)


@both_methods
def test_command_is_binding_however_dear_the_devices(solve):
    dear = battery(wear_cost_per_mwh=5000)
    _, steps, _ = solve(command_kw=[210], storage=[dear], forecast={"load_error": 0.001})
    assert steps.actual_kw[0] == pytest.approx(210, abs=0.2)


@both_methods
def test_command_out_of_reach_gets_the_nearest_import(solve):
    assert solve(command_kw=[0], storage=[battery()])[1].actual_kw[0] == kw(200)


def test_pd_precools_so_that_a_hot_step_stays_feasible(solve):
    # At 45 outside, full power holds 25 only from a start below this.
    decay = math.exp(-1 / 5)
    needed_c = 30 - (30 - 25) / decay
    _, steps, kva = solve(
        time={"steps": 2, "step_minutes": 60},
        controller={"horizon_steps": 2},
        weather={"outdoor_c": [25, 45]},
        command_kw=[330, 345],  # which the flexible load alone could take, at no cost
        hvac=[building(kw=30, initial_c=25, comfort_c=25, discomfort_cost_per_c2=100)],
        flexible_load=[flexible_load(min_kw=0)],
    )
    assert -kva[0, :3].real.sum() == kw((25 - needed_c) / (1 - decay) * 10 / 5)
    np.testing.assert_allclose(steps.actual_kw, steps.command_kw, atol=0.05)
    assert steps.comfort_violations.sum() == 0
