"""Nothing gives way in a promised step for the sake of a later one, or without need."""

import cvxpy
import numpy as np
import pytest
from cases import (
    LOAD_KW,
    battery,
    building,
    line_feeder,
    make_scenario,
    pv,
    run_case,
    run_quietly,
    write_scenario,
)
from pytest import approx

import cosim
from cosim.cli import main

STEPS = 8
NO_RESERVE = {"reg_up_price": 0, "reg_down_price": 0}
# It is mild for two hours, and then so hot that no cooling is enough.
HEAT_WAVE = {
    "format": 2,
    "hvac": [building(name="hall", kw=50)],
    "weather": {"outdoor_c": [23, 23] + [60] * STEPS},
    "market": NO_RESERVE,
    "time": {"steps": 2},
}
HEAT_NEXT = HEAT_WAVE | {
    "weather": {"outdoor_c": [23] + [60] * STEPS},
    "time": {"steps": 1},
    "controller": {"horizon_steps": STEPS},
}


def first_plan(scenario):
    controller = cosim.Controller(scenario)
    controller.observe(*cosim.Plant(scenario).measure())
    controller.aggregate(cosim.Operator(scenario).prices(0))
    return controller.commitment.plan


@pytest.mark.parametrize(
    "controller",
    [
        {},
        {"commit_steps": 2},
        {"offers": False},
        {"method": "linear"},
        {"coordination": "admm"},
        {"coordination": "admm", "offers": False},
    ],
    ids=str,
)
def test_a_building_is_cooled_to_its_limit_and_no_further(tmp_path, controller):
    results = run_case(tmp_path, **HEAT_WAVE, controller={"horizon_steps": STEPS} | controller)
    assert results.steps.status.tolist() == ["ok", "ok"]
    assert results.states.indoor_c.iloc[-1] == approx(21, abs=0.01)


def test_a_lasting_reserve_has_the_status_of_its_held_steps_only(tmp_path):
    tables = HEAT_WAVE | {"market": {"reserve_minutes": 120}}
    steps = run_case(tmp_path, **tables, controller={"horizon_steps": STEPS}).steps
    assert steps.status.tolist() == ["ok", "ok"]


def test_the_optimum_counts_all_steps_alike(tmp_path):
    tables = HEAT_WAVE | {"time": {"steps": STEPS}, "controller": {"method": "optimum"}}
    assert run_case(tmp_path, **tables).states.indoor_c[1] < 20


@pytest.mark.parametrize("limit", ["line", "cap"])
def test_a_limit_is_not_broken_to_cool_ahead(tmp_path, limit):
    """The last step's load breaks the limit anyway, so all of its rows have a price."""
    most_kw, feeder = LOAD_KW + 10, {"load": [1] + [0.5] * (STEPS - 2) + [1.2], "limits": "strict"}
    amps = most_kw / 4.16 / 3**0.5 if limit == "line" else 1e4
    feeder |= {"max_import_kw": most_kw} if limit == "cap" else {}
    scenario = make_scenario(tmp_path, line_feeder(amps=amps), **HEAT_NEXT, feeder=feeder)
    assert first_plan(scenario).import_kw[:, 0] == approx([most_kw] * 3, abs=0.05)


def run_with(folder, hook, **tables):
    path = write_scenario(folder, **tables)
    return run_quietly(cosim.load_scenario(path, {"controller.extend": hook}), None)


def test_a_users_constraint_is_not_broken_to_cool_ahead(tmp_path):
    def capped(plan):
        most_kw = np.array([10] + [50] * (STEPS - 2) + [-1])
        plan.require([-one.p_kw["hall"] <= most_kw for one in (plan.lower, plan.base, plan.upper)])

    steps = run_with(tmp_path, capped, **HEAT_NEXT).steps
    assert steps.status[0] == "ok" and steps.actual_kw[0] == approx(LOAD_KW + 10, abs=0.01)


@pytest.mark.filterwarnings("ignore:The code of")
@pytest.mark.parametrize("later", [slice(1, None), 1], ids=str)
def test_a_constraint_on_later_steps_does_not_set_the_status(tmp_path, later):
    def impossible(plan):
        plan.require(plan.base.import_kw[later] <= 50)

    tables = {"format": 2, "storage": [battery()], "controller": {"horizon_steps": 3}}
    assert set(run_with(tmp_path, impossible, **tables).steps.status) == {"ok"}


# The second hour's cap needs 15 kWh from an empty battery. The first hour's leaves 20 kW, of which
# the building needs 10 to stay at 25 degrees.
SHARED_CAP = {
    "format": 2,
    "hvac": [building(name="hall", initial_c=25)],
    "storage": [battery(initial_soc=0)],
    "weather": {"outdoor_c": [30, 20]},
    "market": NO_RESERVE,
    "time": {"steps": 1},
}
CAP_KW = [LOAD_KW + 20, LOAD_KW - 15]


@pytest.mark.parametrize("cap", ["central", "admm", "of the user"])
def test_comfort_is_not_given_up_for_a_later_limit(tmp_path, cap):
    def capped(plan):
        plan.require([one.import_kw <= CAP_KW for one in (plan.lower, plan.base, plan.upper)])

    if cap == "of the user":
        results = run_with(tmp_path, capped, **SHARED_CAP)
    else:
        stated = {"feeder": {"max_import_kw": CAP_KW}, "controller": {"coordination": cap}}
        results = run_case(tmp_path, **SHARED_CAP, **stated)
    assert results.steps.status[0] == "ok"
    assert results.states.set_index("device").indoor_c["hall"] == approx(25, abs=0.01)
    assert results.steps.actual_kw[0] == approx(CAP_KW[0], abs=0.1)


def test_a_constraint_on_the_whole_horizon_counts_for_each_step(tmp_path):
    def impossible(plan):
        plan.require(cvxpy.sum(plan.base.import_kw) <= 50)

    steps = run_with(tmp_path, impossible, format=2, storage=[battery()]).steps
    assert set(steps.status) == {"extension_relaxed"}


# Kvar moves the losses and a load that depends on the voltage, and so seems to ease the cap.
SAGGING = line_feeder(0.6, 0.1, extra="New Load.z bus1=b kv=4.16 kw=200 kvar=0 model=2")


def capped_hot_day(folder, cap_kw, **controller):
    return run_case(
        folder,
        SAGGING,
        format=2,
        time={"steps": 4},
        feeder={"max_import_kw": cap_kw, "v_min_pu": 0.8, "load": [0.8, 0.9, 1, 1]},
        weather={"outdoor_c": 42},
        market=NO_RESERVE | {"energy_price": [30, 35, 60, 80]},
        operator={"policy": "base"},
        controller={"horizon_steps": 4} | controller,
        hvac=[building(kw=300, capacity_kwh_per_c=40, initial_c=25)],
        storage=[battery(kw=200, kwh=100)],
        pv=[pv(kw=40)],
    )


@pytest.mark.parametrize("commit_steps", [1, 4])
@pytest.mark.parametrize("cap_kw", [490, 530])
def test_the_pull_of_comfort_does_not_keep_a_correction_from_its_cap(
    tmp_path, cap_kw, commit_steps
):
    results = capped_hot_day(tmp_path, cap_kw, commit_steps=commit_steps)
    assert not results.steps.status.str.contains("narrowed|network").any()
    assert results.steps.actual_kw.max() == approx(cap_kw, abs=0.05)
    assert results.summary["curtailed_mwh"] < 1e-4


def test_a_base_that_exceeds_the_cap_by_a_trace_is_still_followed(tmp_path):
    results = capped_hot_day(tmp_path, 570, commit_steps=4)
    applied_kw = results.setpoints.groupby(["step", "kind"]).p_kw.sum()
    planned_kw = results.table("kinds").set_index(["step", "kind"]).base_kw
    assert (applied_kw - planned_kw).abs().max() < 1
    assert set(results.steps.status) == {"ok"} and results.summary["curtailed_mwh"] < 1e-4


def test_check_says_when_idle_devices_exceed_the_cap(tmp_path, capsys):
    path = write_scenario(tmp_path, feeder={"max_import_kw": LOAD_KW - 1}, storage=[battery()])
    assert main(["check", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "beyond max_import_kw" in printed and "no other limit is broken" in printed
