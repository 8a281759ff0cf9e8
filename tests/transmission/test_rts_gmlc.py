"""RTS-GMLC as published, beside an independent model of one planner who knows everything."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from cases import run_quietly
from matpower_cases import scenario_on
from pytest import approx

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:.*read as MW per minute")
STUDY = Path(__file__).parents[2] / "benchmarks/scenarios/rts_gmlc.toml"


def test_it_is_found_by_name_with_its_series(pglib, tmp_path):
    wind = {"file": "rts_gmlc:DAY_AHEAD_wind.csv", "column": "{name}", "start": "2020-01-01"}
    units = [{"name": "309_WIND_1", "available_mw": wind}]
    parts = scenario_on(tmp_path, "rts_gmlc", bus="101", units=units).parts
    case = parts.case
    assert parts.series.units["309_WIND_1"]["available_mw"].values[0] == 142.8
    assert case.dc_lines.names == ["dc113-316"] and "317_WIND_1" in case.idle_generators
    assert (case.fuels[0], case.ramp_mw_per_hour[0]) == ("Oil", 180)


@pytest.mark.slow
def test_days_with_the_published_commitment_cost_what_they_should(pglib, shared):
    least_cost = runpy.run_path(str(shared / "tools/rts.py"))["least_cost"]
    period = {"time.start": "2020-07-05 00:00", "time.steps": 14 * 24, "feeder.load": 1}
    operator = cosim.Operator(cosim.load_scenario(STUDY, period))
    nothing = {"north": {"actual_kw": 0.0, "passive_kw": 0.0}}
    for day in (0, 4, 10, 13):  # no ramp binds, so the days stand apart
        rows = [operator.close_step(24 * day + k, nothing).tables["system"] for k in range(24)]
        theirs = least_cost(f"2020-07-{5 + day:02}", "plexos", 0, None)
        assert sum(row["system_cost"][0] for row in rows) == approx(theirs["system_cost"], rel=1e-6)
        curtailed_mwh = sum(row["grid_curtailed_mw"][0] for row in rows)
        assert curtailed_mwh == approx(theirs["grid_curtailed_mwh"], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("reserve_mw", [0, 400])
def test_a_battery_saves_what_one_planner_finds(shared, tmp_path, reserve_mw):
    tool = [sys.executable, shared / "tools/rts.py", "2020-07-10", f"--reserve-mw={reserve_mw}"]
    without, best = (
        json.loads(subprocess.check_output([*tool, *more]))["system_cost"]
        for more in ([], ["--battery", "313", "100", "400", "--write", tmp_path])
    )
    summary = run_quietly(tmp_path / "system.toml", None).summary
    assert summary["passive_system_cost"] == approx(without, rel=1e-5)
    assert 0.97 <= summary["flexibility_value"] / (without - best) <= 1.001
    assert (summary["reserve_value"] > 0) == bool(reserve_mw)
