"""Operator policies, regulator modes, limit modes, narrowing, and plants unlike their models."""

import numpy as np
import pytest
from cases import battery, building, flexible_load, line_feeder, make_scenario, pv, run_case

import cosim
from cosim.messages import Injections, Offer
from cosim.plant.devices import DevicePlant

REGULATED = """Clear
New Circuit.synthetic bus1=s basekv=4.16
New Transformer.reg buses=[s a] kvs=[4.16 4.16] kvas=[5000 5000] XHL=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=20 bus=b.1
New Line.ab bus1=a bus2=b r1=1 r0=1 x1=0.5 x0=0.5 normamps=1000
New Load.town bus1=b kv=4.16 kw=300 kvar=0
Set VoltageBases=[4.16]
CalcVoltageBases
"""


def commands(folder, seed=0, **operator):
    """The answers to 2,000 offers of 100 to 200 kW around a base of 140."""
    scenario = make_scenario(folder, seed=seed, operator=operator, pv=[pv()])
    offer = Offer(0, *np.outer([100.0, 140, 200], np.ones(2000)))
    return cosim.Operator(scenario).command(offer).import_kw


@pytest.mark.parametrize(("policy", "kw"), [("lower", 100), ("base", 140), ("upper", 200)])
def test_fixed_policies(tmp_path, policy, kw):
    assert set(commands(tmp_path, policy=policy)) == {kw}


def test_corners_picks_either_bound_independently(tmp_path):
    kw = commands(tmp_path, policy="corners")
    assert set(kw) == {100, 200}
    assert [(kw == 200).mean(), (np.diff(kw) != 0).mean()] == pytest.approx([0.5, 0.5], abs=0.04)


def test_uniform_fills_the_interval(tmp_path):
    quantiles = np.quantile(commands(tmp_path, policy="uniform"), [0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(quantiles, [100, 125, 150, 175, 200], atol=3)


def test_gaussian_centres_on_the_base_and_is_projected_onto_the_interval(tmp_path):
    narrow, wide = (commands(tmp_path, spread=spread) for spread in (0.1, 0.4))
    assert [narrow.mean(), narrow.std()] == pytest.approx([140, 10], abs=0.7)
    assert (wide.min(), wide.max()) == (100, 200)
    assert (wide == 100).mean() == pytest.approx(0.1587, abs=0.03)


def taps(folder, controls, policy, commit_steps=1):
    results = run_case(
        folder / f"{controls}_{policy}_{commit_steps}",
        REGULATED,
        time={"steps": 3},
        feeder={"load": [0.3, 2, 2], "controls": controls},
        controller={"commit_steps": commit_steps},
        operator={"policy": policy},
        flexible_load=[flexible_load(min_kw=0, max_kw=300)],
    )
    return [float(setting.split("tap=")[1]) for setting in results.controls.setting]


def test_regulators_act_once_or_before_each_plan_or_on_the_dispatch(tmp_path):
    light, heavy, again = taps(tmp_path, "between_steps", "upper")
    assert light < heavy == again
    assert taps(tmp_path, "frozen", "upper") == [light] * 3
    assert taps(tmp_path, "between_steps", "upper", commit_steps=2) == [light, light, heavy]
    assert (np.array(taps(tmp_path, "live", "upper")) > [light, heavy, heavy]).all()


def sagging(folder, limits, kw):
    """One step at the upper bound, on a feeder that sags to 0.945 pu with its devices idle."""
    return run_case(
        folder,
        line_feeder(r_ohm=3, x_ohm=0.01),
        time={"steps": 1},
        feeder={"limits": limits},
        operator={"policy": "upper"},
        storage=[battery(kw=kw, kwh=1000)],
    )


SAG_PU = 0.5 + (0.25 - 3 * 300e3 / 4160**2) ** 0.5


def test_no_worse_widens_a_broken_limit_to_its_idle_value(tmp_path):
    results = sagging(tmp_path, "no_worse", kw=100)
    step = results.steps.iloc[0]
    assert (step.status, results.summary["max_widened_limits"]) == ("ok", 3)
    assert step.v_min_pu == pytest.approx(SAG_PU, abs=2e-4)


def test_strict_makes_the_devices_mend_a_broken_limit(tmp_path):
    step = sagging(tmp_path, "strict", kw=100).steps.iloc[0]
    assert (step.status, step.widened_limits) == ("ok", 0)
    assert 0.95 - 2e-4 <= step.v_min_pu < 0.951


def test_strict_limit_that_cannot_hold_gives_way_and_says_so(tmp_path):
    results = sagging(tmp_path, "strict", kw=10)
    assert results.steps.status.tolist() == ["network_relaxed"]
    assert results.summary["relaxed_steps"] == 1
    assert results.setpoints.p_kw.sum() == pytest.approx(10, abs=0.05)
    excess_pu = 0.95 - results.steps.v_min_pu[0]
    assert results.summary["max_voltage_excess_pu"] == pytest.approx(excess_pu)


def test_source_on_its_limit_does_not_strangle_the_interval(tmp_path):
    dss = line_feeder(r_ohm=0.01, source_pu=1.05)
    step = run_case(tmp_path, dss, time={"steps": 1}, storage=[battery(kwh=900)]).steps.iloc[0]
    assert step.upper_kw - step.lower_kw == pytest.approx(200, abs=1)


def test_comfort_that_cannot_hold_gives_way_and_says_so(tmp_path):
    weak = building(kw=5, initial_c=25)
    results = run_case(tmp_path, weather={"outdoor_c": 40}, hvac=[weak])
    assert results.steps.status.tolist() == ["comfort_broken+comfort_relaxed"] * 2
    assert (results.summary["comfort_violations"], results.summary["relaxed_steps"]) == (2, 2)
    np.testing.assert_allclose(results.setpoints.groupby("step").p_kw.sum(), -5, atol=0.01)


def test_without_rounds_the_interval_is_narrowed_to_what_holds(tmp_path):
    def at_the_upper_bound(name, **controller):
        return run_case(
            tmp_path / name,
            line_feeder(r_ohm=1),
            time={"steps": 1},
            controller=controller,
            operator={"policy": "upper"},
            flexible_load=[flexible_load(max_kw=2000)],
        ).steps.iloc[0]

    assert at_the_upper_bound("linear", method="linear").v_min_pu < 0.949
    refined, narrowed = at_the_upper_bound("refined"), at_the_upper_bound("narrow", max_rounds=0)
    assert (refined.status, narrowed.status) == ("ok", "narrowed")
    assert narrowed.v_min_pu >= 0.95 - 2e-4
    assert narrowed.actual_kw == pytest.approx(narrowed.upper_kw, abs=0.4)
    assert 0.9 * refined.upper_kw < narrowed.upper_kw <= refined.upper_kw


@pytest.mark.parametrize(
    ("device", "asked_kva", "applied_kva"),
    [
        ({"pv": [pv(bus="b.1")]}, 95, 80),
        ({"pv": [pv(bus="b.1")]}, -5 + 10j, 10j),
        ({"storage": [battery(bus="b.1", kwh=900)]}, 90 + 120j, 60 + 80j),
        ({"storage": [battery(bus="b.1", kwh=50, discharge_efficiency=0.8)]}, 100, 20),
        ({"storage": [battery(bus="b.1", kwh=80, charge_efficiency=0.8)]}, -100, -50),
        ({"hvac": [building(bus="b.1", power_factor=0.8)]}, -70, -50 - 37.5j),
        ({"flexible_load": [flexible_load(bus="b.1", power_factor=1)]}, 5 + 9j, -10),
    ],
)
def test_devices_follow_set_points_only_within_physics(tmp_path, device, asked_kva, applied_kva):
    plant = DevicePlant(make_scenario(tmp_path, **device), *device)
    kva = np.array([asked_kva], complex)
    applied, _ = plant.apply(0, Injections(kva.real, kva.imag))
    np.testing.assert_allclose(applied.p_kw + 1j * applied.q_kvar, applied_kva)


def test_feedback_corrects_a_battery_smaller_than_its_model(tmp_path):
    results = run_case(
        tmp_path,
        time={"steps": 2},
        controller={"horizon_steps": 1},
        operator={"policy": "lower"},
        storage=[battery(plant={"kwh": 120})],
    )
    np.testing.assert_allclose(results.steps.lower_kw, [200, 300], atol=0.05)
    np.testing.assert_allclose(results.steps.actual_kw, [240, 300], atol=0.05)
    assert results.steps.status.tolist() == ["undelivered", "ok"]


def test_feedback_corrects_a_building_that_warms_faster_than_its_model(tmp_path):
    results = run_case(
        tmp_path,
        time={"steps": 6},
        controller={"horizon_steps": 1},
        operator={"policy": "lower"},
        hvac=[building(initial_c=25, plant={"time_constant_h": 4})],
    )
    first_c = 30 - 10 * 4 / 10 + (25 - 26) * np.exp(-1 / 4)  # the model's 10 kW, in the true house
    assert results.states.indoor_c[0] == pytest.approx(first_c, abs=1e-3)
    assert results.states.indoor_c.max() < first_c + 0.01  # without feedback it would reach 25.8
    assert set(results.steps.status) == {"comfort_broken"}
    assert results.summary["comfort_violations"] == 6


def test_summary_adds_up_the_money(tmp_path):
    summary = run_case(
        tmp_path,
        time={"step_minutes": 30},
        market={"energy_price": [40, 80], "reg_up_price": 15, "reg_down_price": 5},
        controller={"evenness_tie_break": 0},
        operator={"policy": "upper"},
        storage=[battery(kwh=2000, wear_cost_per_mwh=50)],
    ).summary
    # The base discharges 30 kW and then 70, in an interval of 200 to 400 kW.
    mwh_per_kw = 0.5 / 1e3
    expected = {
        "offered_mwh": 2 * 200 * mwh_per_kw,
        "energy_cost": (40 + 80) * 400 * mwh_per_kw,
        "reserve_income": (15 * (70 + 30) + 5 * (130 + 170)) * mwh_per_kw,
        "device_cost": 2 * 50 * 100 * mwh_per_kw,
        "net_cost": 24 + 5 - 1.5,
    }
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=1e-3)
