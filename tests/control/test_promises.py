"""Every command in the interval is delivered within limits, on random and on published feeders."""

import subprocess
import sys

import pytest
from cases import run_case, run_quietly
from random_cases import check_promises, random_case

import cosim

HARDER = {
    "controller.commit_steps": 3,
    "storage.*.charge_efficiency": 0.95,
    "storage.*.discharge_efficiency": 0.95,
}


@pytest.mark.parametrize("seed", range(8))
def test_random_feeders_and_fleets(tmp_path, seed):
    case = random_case(seed)
    check_promises(case, run_case(tmp_path, **case))


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("ieee13", {}),
        ("ieee13", HARDER | {"operator.policy": "uniform"}),
        ("ieee123", HARDER | {"time.steps": 3}),
        ("iowa240", {"time.steps": 2}),
    ],
    ids=["ieee13", "ieee13-harder", "ieee123-harder", "iowa240"],
)
@pytest.mark.slow
def test_replay_in_plain_opendss_accepts_the_promises(shared, tmp_path, name, overrides):
    path = shared / "scenarios" / f"{name}.toml"
    scenario = cosim.load_scenario(path, {"operator.policy": "corners"} | overrides)
    results = run_quietly(scenario, tmp_path / "out")
    replay = subprocess.run(
        [sys.executable, shared / "tools/replay.py", path, results.folder, "--promise"],
        capture_output=True,
        encoding="utf-8",
    )
    assert replay.returncode == 0, replay.stdout + replay.stderr
    assert set(results.steps.status) == {"ok"}


def test_ac_offers_nearly_all_that_linear_offers(shared):
    widths_kw = {}
    for method in ("ac", "linear"):
        overrides = {"controller.method": method, "time.start": "2023-07-17 12:00"}
        scenario = cosim.load_scenario(shared / "scenarios/ieee123.toml", overrides)
        controller = cosim.Controller(scenario)
        controller.observe(*cosim.Plant(scenario).measure())
        offer = controller.aggregate(cosim.Operator(scenario).prices(0))
        widths_kw[method] = offer.upper_kw[0] - offer.lower_kw[0]
    assert widths_kw["ac"] >= 0.95 * widths_kw["linear"] > 1000
