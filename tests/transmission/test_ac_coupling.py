"""Feeders and an AC transmission system in the closed loop."""

import subprocess
import sys

import pandas as pd
import pytest
import tomli_w
from cases import run_quietly
from matpower_cases import mismatch_mva
from pytest import approx

import cosim
from cosim.readers.matpower import read_fields
from cosim.transmission import ac_coupling

EVENING = {"time.steps": 3, "operator.events.0.start": "2023-07-10 15:30", "operator.demand": 1.04}


def assert_coupled(results, tap=1.0):
    grid, steps = results.table("grid").astype({"bus": str}), results.steps
    steps = steps.merge(results.table("connections").astype({"bus": str})).merge(
        grid, on=["step", "bus"]
    )
    assert steps.source_pu.tolist() == approx((steps.v_pu * tap).tolist(), abs=1e-4)
    for ours, theirs in (("actual_kw", "feeders_mw"), ("actual_kvar", "feeders_mvar")):
        drawn = (steps[ours] * steps.copies / 1e3).groupby([steps.step, steps.bus]).sum()
        assert drawn.tolist() == approx(steps.groupby(["step", "bus"])[theirs].first().tolist())
    assert set(results.steps.status) == {"ok"}


@pytest.mark.parametrize("changes", [{}, {"controller.commit_steps": 3}], ids=str)
def test_feeders_restore_the_voltage_after_a_trip(changes):
    results = run_quietly(cosim.load_scenario("td_ac", EVENING | changes), None)
    summary = results.summary
    assert summary["passive_grid_v_min_pu"] < 0.948 and summary["grid_v_min_pu"] >= 0.95
    assert_coupled(results, tap=1.03)


@pytest.mark.slow
def test_a_voltage_stays_low_only_once_all_offered_kvar_is_called():
    """In the last step, the feeder's own v_max narrows the kvar that hold with all of its kW."""
    changes = {"operator.offers": "interval", "processes": True}
    results = run_quietly(cosim.load_scenario("td_ac", EVENING | changes), None)
    system, last = results.table("system"), results.steps.query("step == 2")
    assert system.passive_v_min_pu[1] < 0.95 <= system.v_min_pu[1]
    assert system.passive_v_min_pu[2] < system.v_min_pu[2] < 0.95
    assert last.command_kvar.tolist() == approx(last.lower_kvar.tolist(), abs=0.01)
    assert results.summary["grid_voltage_steps"] == 1
    assert_coupled(results, tap=1.03)


@pytest.mark.slow
def test_a_resumed_run_gives_the_same_bits(stop_and_resume, tmp_path):
    scenario = cosim.load_scenario("td_ac", EVENING)
    resumed, whole = stop_and_resume(scenario, tmp_path / "out", 2), run_quietly(scenario, None)
    for name in ("steps", "grid", "states"):
        pd.testing.assert_frame_equal(resumed.table(name), whole.table(name), check_exact=True)


@pytest.mark.parametrize(
    "changes", [{"controller.method": "volt_var"}, {"controller.coordination": "admm"}], ids=str
)
def test_other_controllers_come_to_rest_too(changes):
    changes = changes | {"time.steps": 1, "controller.reactive": False, "operator.policy": "base"}
    assert_coupled(run_quietly(cosim.load_scenario("td_ac", EVENING | changes), None), 1.03)


def test_no_rest_is_a_status_that_names_the_buses(monkeypatch):
    monkeypatch.setattr(ac_coupling, "MAX_ROUNDS", 1)
    with pytest.warns(cosim.CosimWarning, match=r"At step 0.*buses 4.*5 came to no rest"):
        results = run_quietly(cosim.load_scenario("td_ac", EVENING | {"time.steps": 1}), None)
    assert "voltage_unsettled" in results.steps.status[0]


def test_an_island_keeps_the_finished_steps(tmp_path):
    scenario = cosim.load_scenario("td_ac", EVENING | {"operator.events.0.line": "4-5"})
    with pytest.raises(cosim.RunError, match=r"step 1 .*island.*bus 5.*1 finished steps"):
        run_quietly(scenario, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["dispatch", "corners"])
@pytest.mark.parametrize(("name", "buses"), [("case14_ieee", (9, 14)), ("case118_ieee", (44, 95))])
def test_published_cases_obey_the_equations_and_feeders_their_promises(
    shared, pglib, tmp_path, name, buses, policy
):
    text = (shared / "scenarios/ieee13.toml").read_text(encoding="utf-8")
    text = text.replace("../data", (shared / "data").as_posix()).replace("format = 1", "format = 2")
    (feeder := tmp_path / "feeder.toml").write_text(
        text + "[controller]\nreactive = true\n", encoding="utf-8"
    )
    system = {
        "format": 2,
        "time": {"start": "2023-07-17 12:00", "zone": "America/Chicago", "steps": 4},
        "market": {"energy_price": 30, "reg_up_price": 9, "reg_down_price": 7, "reactive_price": 3},
        "operator": {"policy": policy, "case": name, "power_flow": "ac", "demand": 0.9},
        "feeders": [
            {"name": f"f{b}", "scenario": "feeder.toml", "bus": b, "copies": 3} for b in buses
        ],
    }
    (tmp_path / "system.toml").write_text(tomli_w.dumps(system), encoding="utf-8")
    results = run_quietly(tmp_path / "system.toml", tmp_path / "out")
    assert_coupled(results)
    case = read_fields((pglib / f"pglib_opf_{name}.m").read_bytes(), ".m")
    case["baseMVA"] = case["baseMVA"].item()
    for _, rows in results.table("grid").astype({"bus": str}).groupby("step"):
        assert max(mismatch_mva(case, rows.to_dict("list"), (), p) for p in ("", "passive_")) < 0.01
    for bus in buses:
        replay = [sys.executable, shared / "tools/replay.py", feeder, results.folder, "--promise"]
        done = subprocess.run([*replay, f"--feeder=f{bus}"], capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stdout + done.stderr


def test_a_committed_step_is_offered_again_when_the_voltage_has_moved():
    """The command lies at a bound, which the trip in the second step puts out of reach."""
    changes = {"operator.policy": "upper", "controller.commit_steps": 3}
    results = run_quietly(cosim.load_scenario("td_ac", EVENING | changes), None)
    assert results.steps.delivered.all()
    assert results.table("plans").step.nunique() > 1
