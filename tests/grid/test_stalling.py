"""A power flow that stalls costs few iterations, and is still right."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import make_scenario

from cosim.grid.feeder import Feeder
from cosim.grid.network import Convergence, Loading
from cosim.grid.opendss.iteration import Iteration

PAIR = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/stalling.py"))


@pytest.fixture
def iterations(monkeypatch):
    made, run = [], Iteration._run

    def counted(self, *limits):
        found = run(self, *limits)
        made.append(self._solution.Iterations())
        return found

    monkeypatch.setattr(Iteration, "_run", counted)
    return made


def test_a_stall_is_learnt_at_loading_or_noticed_in_a_solve(tmp_path, iterations):
    stalling, twin = (
        make_scenario(tmp_path, PAIR["script"](PAIR[ppm], buses=60))
        for ppm in ("STALLING_PPM", "CONVERGING_PPM")
    )
    assert stalling.network.convergence.stalls
    assert not twin.network.convergence.stalls
    right_kw = twin.open_feeder().solve(Loading(0.9)).reading.import_kw
    unlearnt = Feeder(stalling.model, replace(stalling.network, convergence=Convergence(5)), ())
    for feeder, most in ((stalling.open_feeder(), 8), (unlearnt, 20)):
        iterations.clear()
        first = feeder.solve(Loading(0.9))
        assert sum(iterations) <= most
        assert first.reading.import_kw == pytest.approx(right_kw, abs=0.01)
        feeder.solve(Loading(0.3))
        assert np.array_equal(feeder.solve(Loading(0.9)).volts, first.volts)


def test_watching_a_slow_solve_does_not_change_it(tmp_path):
    scenario = make_scenario(tmp_path, PAIR["script"](1, buses=60))
    volts = [
        Feeder(scenario.model, replace(scenario.network, convergence=Convergence(usual)), ())
        .solve(Loading(4))
        .volts
        for usual in (2, 500)
    ]
    assert np.array_equal(*volts)
