"""Transformers, unbalance, the range of import, and live regulators. All feeders are synthetic."""

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario, pv, run_case
from pytest import approx

import cosim

TRANSFORMER = line_feeder(
    extra="New Transformer.t buses=[b c] kvs=[4.16 0.48] kvas=[100 100] xhl=0.01 %loadloss=0.001"
).replace("[4.16]", "[4.16 0.48]")
CENTRE_TAP = line_feeder(
    extra="New Transformer.t phases=1 windings=3 buses=[b.1 c.1.0 c.0.2] kvs=[2.4 0.12 0.12] "
    "kvas=[50 50 50] xhl=0.02 xht=0.02 xlt=0.013 %rs=[0.001 0.001 0.001]"
).replace("[4.16]", "[4.16 0.208]")
REGULATED = """Clear
New Circuit.synthetic bus1=s basekv=4.16 pu=1.0 r1=0.5 x1=0.2 r0=0.5 x0=0.2
New Transformer.reg buses=[s a] kvs=[4.16 4.16] kvas=[9000 9000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=20
New Line.ab bus1=a bus2=b r1=0.5 r0=0.5 x1=0.2 x0=0.2 c1=0 c0=0 normamps=2000
New Load.town bus1=b phases=3 kv=4.16 kw=300 kvar=50 model=2
Set VoltageBases=[4.16]
CalcVoltageBases
"""
BIG = {"kw": 400, "kwh": 4000}
ONE_STEP = {"time": {"steps": 1}, "operator": {"policy": "upper"}}
WAYS = {
    "ac": {},
    "linear": {"method": "linear"},
    "admm": {"coordination": "admm"},
}
each_way = pytest.mark.parametrize("controller", WAYS.values(), ids=WAYS)


@each_way
def test_a_transformer_limits_the_offer_to_its_normal_rating(tmp_path, controller):
    storage = [battery(bus="c", **BIG)]
    results = run_case(
        tmp_path, TRANSFORMER, format=2, storage=storage, controller=controller, **ONE_STEP
    )
    step = results.steps.iloc[0]
    assert (step.lower_kw, step.upper_kw) == approx((LOAD_KW - 110, LOAD_KW + 110), abs=0.3)
    assert step.max_transformer_loading == approx(1, abs=2e-3)
    assert set(results.table("binding").limit) == {"transformer"}


def test_transformer_limits_work_in_either_format(tmp_path):
    for version, limited, room_kw in ((1, True, 110), (2, False, 400)):
        results = run_case(
            tmp_path / str(version), TRANSFORMER, format=version, storage=[battery(bus="c", **BIG)],
            feeder={"transformer_limits": limited}, **ONE_STEP,
        )  # fmt: skip
        assert results.steps.upper_kw[0] == approx(LOAD_KW + room_kw, abs=0.3)


def test_one_leg_of_a_centre_tap_carries_half(tmp_path):
    storage = [battery(bus="c.1", **BIG)]
    step = run_case(tmp_path, CENTRE_TAP, format=2, storage=storage, **ONE_STEP).steps.iloc[0]
    assert step.upper_kw - LOAD_KW == approx(1.1 * 25, abs=0.1)


def test_format_1_measures_an_overload_and_says_so(tmp_path):
    results = run_case(tmp_path, TRANSFORMER, storage=[battery(bus="c", **BIG)], **ONE_STEP)
    assert results.summary["max_transformer_loading"] == approx(400 / 110, rel=2e-3)
    verdict = results.describe()
    assert "winding t." in verdict and "363." in verdict and "not enforced" in verdict
    assert "caused or worsened" in verdict and "within limits" not in verdict


def test_an_overload_before_any_device_acts_is_named(tmp_path):
    amps = LOAD_KW / 4.16 / 3**0.5 / 1.48
    results = run_case(tmp_path, line_feeder(amps=amps), format=2, storage=[battery()], **ONE_STEP)
    assert results.summary["max_line_loading"] == approx(1.48, abs=3e-3)
    verdict = results.describe()
    assert "Before any device acted, it was at 148.0%" in verdict
    assert "made no excess worse" in verdict and "within limits" not in verdict


@each_way
def test_unbalance_limits_a_single_phase_battery(tmp_path, controller, plain_opendss):
    results = run_case(
        tmp_path, line_feeder(r_ohm=0.5, x_ohm=0.5), format=2, controller=controller,
        feeder={"max_unbalance": 0.005}, storage=[battery(bus="b.1", **BIG)], **ONE_STEP,
    )  # fmt: skip
    dss, (p_kw, q_kvar) = plain_opendss(tmp_path / "feeder.dss"), results.setpoints.iloc[0][5:7]
    dss(f"new generator.g phases=1 bus1=b.1 kv=2.4 kw={p_kw} kvar={q_kvar} vminpu=0.5\nsolve")
    dss.Circuit.SetActiveBus("b")
    _, positive, negative = dss.Bus.SeqVoltages()
    assert results.summary["max_unbalance"] == approx(negative / positive, abs=2e-6)
    assert negative / positive == approx(0.005, abs=2e-4)
    assert set(results.table("binding").limit) == {"unbalance"}


def test_a_widened_unbalance_is_held_as_tightly_as_a_stated_one(tmp_path):
    lopsided = line_feeder(1, 1, extra="New Load.one bus1=b.1 phases=1 kv=2.4 kw=500 model=2")
    results = run_case(
        tmp_path, lopsided, feeder={"max_unbalance": 0.002, "v_min_pu": 0.5},
        storage=[battery(bus="b.1", **BIG)], **ONE_STEP,
    )  # fmt: skip
    found = results.summary["extremes"]["unbalance"]
    assert found["idle_value"] > 0.02
    assert found["value"] == approx(found["idle_value"], abs=2e-4)


def test_reactive_import_and_losses_are_those_of_opendss(tmp_path, plain_opendss):
    results = run_case(tmp_path, REGULATED, storage=[battery()], **ONE_STEP)
    dss = plain_opendss(cosim.studies.export.export(results.folder, 0).script)
    assert results.steps.actual_kvar[0] == approx(-dss.Circuit.TotalPower()[1], abs=0.01)
    assert results.steps.losses_kw[0] == approx(dss.Circuit.Losses()[0] / 1e3, abs=0.01)


@each_way
def test_the_range_of_import_holds_for_every_command(tmp_path, controller):
    feeder = {"max_import_kw": [350, 250, 250], "max_export_kw": 0}
    results = run_case(
        tmp_path, line_feeder(0.1, 0.1), feeder=feeder, storage=[battery(**BIG)],
        controller=controller, operator={"policy": "upper"},
    )  # fmt: skip
    steps = results.steps
    assert steps.upper_kw.tolist() == approx([350, 250], abs=0.1)
    assert (steps.lower_kw < 1).all()  # the plan's tangent misses half a kW of losses
    assert (steps.upper_kw <= [350, 250]).all() and (steps.lower_kw >= 0).all()
    assert set(steps.status) == {"ok"}


def test_the_range_of_import_gives_way_before_the_network(tmp_path):
    results = run_case(
        tmp_path, TRANSFORMER, format=2, feeder={"max_import_kw": 100},
        storage=[battery(bus="c", **BIG)], **ONE_STEP,
    )  # fmt: skip
    step = results.steps.iloc[0]
    assert step.status == "network_relaxed" and not step.within_limits
    assert (step.upper_kw, step.import_excess_kw) == approx((190, 90), abs=0.3)
    assert step.max_transformer_loading < 1.002
    assert "left its allowed range" in results.describe()


@pytest.mark.parametrize(
    ("price", "key"), [([10, 90], "max_import_kw"), ([90, 10], "max_export_kw")]
)
def test_a_base_on_the_limit_of_import_keeps_it_without_any_width(tmp_path, price, key):
    results = run_case(
        tmp_path, line_feeder(0.3, 0.3), format=2, time={"steps": 1}, operator={"policy": "base"},
        feeder={key: 380 if key == "max_import_kw" else 0}, storage=[battery(**BIG, kva=600)],
        market={"energy_price": price, "reg_up_price": 0, "reg_down_price": 0},
        controller={"horizon_steps": 2},
    )  # fmt: skip
    step = results.steps.iloc[0]
    assert step.status == "ok" and step.import_excess_kw < 0.02
    assert step.actual_kw == approx(380 if key == "max_import_kw" else 0, abs=3)


def test_a_range_of_import_that_is_empty_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r"max_export_kw: -400 at step 0 leaves no import"):
        make_scenario(tmp_path, feeder={"max_import_kw": 300, "max_export_kw": -400})


@pytest.mark.parametrize("policy", ["corners", "uniform"])
def test_live_regulators_are_foreseen_and_their_headroom_is_offered(tmp_path, policy):
    runs = {
        controls: run_case(
            tmp_path / controls, REGULATED, format=2, feeder={"controls": controls},
            storage=[battery(kw=2500, kwh=25_000)], pv=[pv()], time={"steps": 5},
            operator={"policy": policy},
        )
        for controls in ("between_steps", "live")
    }  # fmt: skip
    live = runs["live"]
    assert set(live.steps.status) == {"ok"}
    assert live.summary["offered_mwh"] > 1.1 * runs["between_steps"].summary["offered_mwh"]
    taps = live.controls.setting.str.split("=").str[-1].astype(float)
    assert live.steps.tap_changes[1:].tolist() == np.round(taps.diff().abs() / 0.00625)[1:].tolist()
    assert live.summary["tap_changes"] > 0


def test_taps_are_counted_in_the_regulators_own_steps(tmp_path):
    coarse = REGULATED.replace("xhl=0.1", "xhl=0.1 wdg=2 maxtap=1.12 mintap=0.88 numtaps=16")
    results = run_case(
        tmp_path, coarse, feeder={"load": [1, 8, 1]}, time={"steps": 3},
        controller={"method": "passive"},
    )  # fmt: skip
    taps = results.controls.setting.str.split("=").str[-1].astype(float)
    assert results.steps.tap_changes[1:].tolist() == approx((taps.diff().abs() / 0.015)[1:])
    assert results.summary["tap_changes"] > 0


def large_battery(bus):
    return lambda case: case["storage"].append({"bus": bus, "kw": 900, "kwh": 3600})


def vehicles(case):
    vehicle = {"kw": 50, "kwh": 200, "arrival_kwh": 30, "due_kwh": 60}
    case["ev"] = [vehicle | {"count": 60, "arrival": "08:00", "departure": "18:00"}]
    case["time"]["steps"] = 6


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["corners", "upper", "lower", "uniform"])
@pytest.mark.parametrize(
    ("name", "add", "figure", "reached"),
    [
        ("ieee13", large_battery("634"), "max_transformer_loading", 0.97),
        ("iowa240", vehicles, "max_transformer_loading", 0.97),
        ("ieee13", large_battery("675.1"), "max_unbalance", 0.9 * 0.02),
    ],
)
def test_published_feeders_reach_their_limits_and_keep_them(
    replay, name, add, figure, reached, policy
):
    def edit(case):
        add(case)
        case["operator"]["policy"] = policy

    summary = replay(name, edit).summary
    assert policy != "corners" or summary[figure] >= reached


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_published_feeders_with_live_regulators(replay, name):
    def offered_mwh(controls):
        def edit(case):
            case["operator"]["policy"], case["feeder"]["controls"] = "corners", controls
            case["time"]["steps"] = 12

        return replay(name, edit).summary["offered_mwh"]

    assert offered_mwh("live") >= 0.9 * offered_mwh("between_steps")
