import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from cases import battery, building, run_case, run_quietly

import cosim
from cosim.errors import RunError
from cosim.store.recorder import Recorder


def after_step(monkeypatch, step, action):
    record = Recorder.record

    def recording(self, recorded, reports):
        rows = record(self, recorded, reports)
        if recorded == step:
            action()
        return rows

    monkeypatch.setattr(Recorder, "record", recording)


@pytest.mark.parametrize(
    "keys",
    [
        {"coordination": "admm", "method": "linear", "commit_steps": 2},
        {"coordination": "admm", "forecast.load_error": 0.03, "forecast.pv_error": 0.05},
        {"coordination": "pcpm", "time.steps": 1},
    ],
    ids=["linear", "forecast errors", "pcpm"],
)
def test_offers_and_delivers_what_the_central_controller_does(keys, tiny, tmp_path):
    best = run_quietly(tiny(**keys | {"coordination": "central"}), tmp_path / "central").steps
    results = run_quietly(tiny(**keys), tmp_path / "distributed")
    steps, width_kw = results.steps, (best.upper_kw - best.lower_kw).max()
    assert steps.status.tolist() == best.status.tolist()
    for column in ("lower_kw", "upper_kw"):
        assert steps[column].tolist() == pytest.approx(best[column].tolist(), abs=0.01 * width_kw)
    assert (steps.predicted_kw - steps.command_kw).abs().max() <= 1e-3 * width_kw
    table = results.table("convergence")
    assert {"EPA", "PD"} <= set(table.problem) and set(table.step) == set(range(len(steps)))


@pytest.mark.parametrize("method", ["ac", "linear"])
def test_an_unconverged_step_says_so_and_keeps_its_promise(method, tiny, tmp_path):
    keys = {"coordination": "admm", "method": method, "max_iterations": 2, "max_rounds": 1}
    scenario = tiny(**keys, **{"operator.policy": "corners", "feeder.v_max_pu": 1.04}, steps=3)
    results = run_quietly(scenario, tmp_path / "out")
    steps = results.steps
    assert steps.status.str.contains("unconverged").all()
    assert steps.status.str.contains("narrowed").any()
    assert not steps.status.str.contains("undelivered|limit_broken|network_relaxed").any()
    if method == "ac":
        assert steps.delivered.all() and steps.within_limits.all()


def test_comfort_that_gives_way_reaches_the_status(tmp_path):
    tables = {
        "hvac": [building(kw=5)],
        "storage": [battery()],
        "weather": {"outdoor_c": [24, 45, 45]},
    }
    steps = run_case(tmp_path, **tables, controller={"coordination": "admm"}).steps
    assert steps.status.str.contains("comfort_relaxed").tolist() == [False, True]


def test_a_resumed_run_gives_the_same_numbers(tiny, tmp_path, monkeypatch):
    def fail():
        raise RunError("stopped.")

    scenario = tiny(coordination="admm")
    whole = run_quietly(scenario, tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(RunError, match="1 finished step"):
        after_step(patch, 0, fail)
        run_quietly(scenario, tmp_path / "parts")
    parts = cosim.run(scenario, tmp_path / "parts", resume=True, report=False, progress=False)
    for name in ("setpoints", "convergence"):
        pd.testing.assert_frame_equal(parts.table(name), whole.table(name), check_exact=True)


@pytest.mark.slow
def test_a_facility_dies_and_the_resumed_run_keeps_its_promises(shared, tmp_path, monkeypatch):
    path, out = shared / "scenarios/ieee13.toml", tmp_path / "out"
    keys = {"coordination": "admm", "facility_processes": 2, "horizon_steps": 3}
    scenario = cosim.load_scenario(
        path, {"time.steps": 3} | {f"controller.{key}": value for key, value in keys.items()}
    )
    others = set(psutil.Process().children())

    def facilities():
        return set(psutil.Process().children()) - others

    message = r'process of facilities ".*" of "ieee13" died.*--resume goes on'
    with monkeypatch.context() as patch, pytest.raises(RunError, match=message):
        after_step(patch, 0, lambda: facilities().pop().kill())
        run_quietly(scenario, out)
    assert not facilities()
    results = cosim.run(scenario, out, resume=True, report=False, progress=False)
    assert np.array_equal(results.steps.status, ["ok"] * 3)
    command = [sys.executable, shared / "tools/replay.py", path, out, "--promise"]
    replay = subprocess.run(command, capture_output=True, text=True)
    assert replay.returncode == 0, replay.stdout + replay.stderr
