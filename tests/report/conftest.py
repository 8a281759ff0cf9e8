import json
import os
import shutil

import pytest
from cases import battery, building, line_feeder, pv, run_case, run_quietly

import cosim
from cosim.store.folder import ResultFolder

HOSTILE = "=</script><img src=x onerror=window.hacked=1><b>&amp; %{y} $a$"


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    scenario = cosim.load_scenario("tiny", {"storage.0.name": HOSTILE, "time.steps": 8})
    return run_quietly(scenario, tmp_path_factory.mktemp("tiny") / "out")


@pytest.fixture(scope="session")
def linear(tmp_path_factory):
    """A weak line, on which the linear method misses its commands. It has no coordinates."""
    return run_case(
        tmp_path_factory.mktemp("linear"),
        line_feeder(r_ohm=1.0, x_ohm=1.0, amps=100),
        time={"steps": 4},
        controller={"method": "linear", "commit_steps": 2},
        operator={"policy": "upper"},
        pv=[pv()],
        storage=[battery(kw=100, kwh=400 + 100 * n, min_soc=n / 20) for n in range(5)],
        hvac=[building()],
    )


@pytest.fixture(scope="session")
def td(tmp_path_factory):
    changes = {"time.steps": 2, "controller.horizon_steps": 2, "operator.events": []}
    scenario = cosim.load_scenario("td", changes)
    return run_quietly(scenario, tmp_path_factory.mktemp("td") / "out")


@pytest.fixture
def altered(tmp_path):
    """A copy of some results, with summary keys replaced and each named table passed through."""

    def alter(results, summary=None, **changes):
        folder = ResultFolder(shutil.copytree(results.folder, tmp_path / "altered"))
        for name, change in changes.items():
            parquet = name == "convergence" or (folder.path / f"{name}.parquet").exists()
            table = change(results.table(name)) if callable(change) else change
            folder.write_table(f"{name}.{'parquet' if parquet else 'csv'}", table)
        (folder.path / "summary.json").write_text(json.dumps(results.summary | (summary or {})))
        return cosim.load_results(folder.path)

    return alter


@pytest.fixture(scope="session")
def chromium():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium or Chrome on PATH")
