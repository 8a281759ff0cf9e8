"""The mosaik world: what passes through it, and what its parts share."""

import asyncio
import gc
import json
import subprocess
import sys
from pathlib import Path
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest
from cases import flexible_load, run_case, run_quietly, step_by_hand
from mosaik.progress import Progress

import cosim
from cosim.grid.feeder import Feeder
from cosim.plant.devices import DevicePlant
from cosim.plant.feeder import FeederPlant
from cosim.simulators.participant import Participant

ROOT = Path(__file__).resolve().parents[2]
SHORT = {"time.steps": 3, "controller.horizon_steps": 3, "forecast.load_error": 0.02}


@pytest.fixture(scope="module")
def scenario():
    return cosim.load_scenario("tiny", SHORT)


@pytest.fixture(scope="module")
def reference(scenario):
    return run_quietly(scenario, None)


def assert_same_tables(results, reference):
    for name in ("steps", "setpoints", "states", "controls", "nodes", "lines"):
        pd.testing.assert_frame_equal(results.table(name), reference.table(name), check_exact=True)


def test_same_seed_gives_the_same_results_also_inside_an_event_loop(reference):
    async def notebook_cell():
        return run_quietly(cosim.load_scenario("tiny", SHORT), None)

    assert_same_tables(asyncio.run(notebook_cell()), reference)


def test_stepping_by_hand_gives_the_same_results(scenario, reference):
    steps, _ = step_by_hand(scenario)
    np.testing.assert_allclose(steps, reference.steps[steps.columns].astype(float), atol=1e-6)


def reachable(root):
    """Every object that `root` holds, directly or not, apart from code."""
    found, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in found and not isinstance(item, type | ModuleType | FunctionType):
            found[id(item)] = item
            waiting += gc.get_referents(item)
    return list(found.values())


def test_payloads_are_json_and_the_controller_holds_no_plant(scenario, reference, monkeypatch):
    get_data, simulators, sent = Participant.get_data, set(), set()

    def through_json(self, outputs):
        simulators.add(self)
        data = json.loads(json.dumps(get_data(self, outputs), allow_nan=False))
        sent.update(name for box in data.values() for name in box)
        return data

    monkeypatch.setattr(Participant, "get_data", through_json)
    assert_same_tables(run_quietly(scenario, None), reference)
    assert {"prices", "offer", "command", "setpoints", "injections", "report"} <= sent

    def held(holders, kinds):
        return [item for item in reachable(holders) if isinstance(item, kinds)]

    parts = [vars(simulator) for simulator in simulators]
    parts = [value for part in parts for key, value in part.items() if key != "mosaik"]
    (controller,), plants = held(parts, cosim.Controller), held(parts, FeederPlant | DevicePlant)
    assert len(plants) == 6  # the passive twin has a feeder of its own
    assert not held(controller, FeederPlant | DevicePlant)
    (modelled,), real = held(controller, Feeder), held(plants, Feeder)
    assert len(real) == 2 and modelled not in real


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "cosim", "--help"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "cosim.commands.arguments" in imported
    assert not imported & {"numpy", "pandas", "scipy", "cvxpy", "mosaik", "opendssdirect"}


def test_the_schedulers_waits_do_not_pile_up(tmp_path, monkeypatch):
    waits, advance = [], Progress.set
    monkeypatch.setattr(
        Progress, "set", lambda self, time: waits.append(len(self._futures)) or advance(self, time)
    )
    run_case(tmp_path, flexible_load=[flexible_load()], time={"steps": 30})
    assert max(waits[len(waits) // 2 :]) <= max(waits[: len(waits) // 2]) < 15
