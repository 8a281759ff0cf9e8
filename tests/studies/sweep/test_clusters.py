"""Sweeps on real Dask clusters, all on loopback."""

import asyncio
import json
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from cases import run_quietly
from distributed import Client

import cosim
from cosim.cli import main

ROOT = Path(__file__).parents[3]
ON_LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


def wait_for(found):
    deadline = time.monotonic() + 600
    while not (value := found()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def content_of(path):
    """Waits for a file that another process writes."""
    return wait_for(lambda: path.exists() and path.read_text())


@pytest.mark.slow
def test_a_separate_cluster_that_loses_a_worker_gives_the_local_table(tmp_path, fragile, python):
    dask, address_file, stall = ("-m", "dask"), tmp_path / "scheduler.json", tmp_path / "stalled"
    python(*dask, "scheduler", *ON_LOOPBACK, "--port", 0, "--scheduler-file", address_file)
    address = json.loads(content_of(address_file))["address"]
    joining = (*dask, "worker", address, *ON_LOOPBACK, "--no-nanny", "--nthreads", 2)
    workers = [python(*joining, cwd=tmp_path / name, STALL_ONCE=str(stall)) for name in "ab"]
    grid = ("--vary", "fragile.0.fate=stalls,fine", "--vary", "storage.0.kwh=50,200")
    command = ("-m", "cosim", "sweep", fragile.name, *grid, "-q", "-o")
    remote = python(*command, "../remote", "--scheduler", address, cwd=fragile.parent)
    stalled = int(content_of(stall))
    assert any(stalled in family_of(worker.pid) for worker in workers)
    psutil.Process(stalled).kill()
    assert (remote.communicate(timeout=600)[1], remote.returncode) == ("", 0)
    local = python(*command, "../local", "--workers", 1, cwd=fragile.parent)
    assert (local.communicate(timeout=600)[1], local.returncode) == ("", 0)
    tables = [
        pd.read_csv(tmp_path / name / "sweep.csv").drop(columns="seconds_per_step")
        for name in ("local", "remote")
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert tables[0]["complete"].tolist() == [True] * 4

    # The worker that is left runs a system of feeders, and a kind whose file it has never seen.
    quiet = {"scheduler": address, "progress": False, "overrides": {"time.steps": 2}}
    system = cosim.sweep("td", {"controller.horizon_steps": [2]}, **quiet)
    assert system.complete and system.case(0).steps["feeder"].nunique() == 3
    example = ROOT / "docs/examples/water_heater.toml"
    heaters = cosim.sweep(example, {"water_heater.0.tank_kwh": np.array([2, 20])}, **quiet)
    assert heaters.cases["offered_mwh"][0] < heaters.cases["offered_mwh"][1]
    assert heaters.case(0).states["heat_kwh"].max() <= 2 + 1e-9


def family_of(pid):
    return [pid, *(child.pid for child in psutil.Process(pid).children(recursive=True))]


@pytest.mark.slow
def test_bad_cases_are_rows_and_a_script_needs_no_main_guard(tmp_path, fragile, python):
    vary = {"fragile.0.fate": ["kills", "fine", "raises", [7], "well"]}
    script = f"import cosim\nprint(cosim.sweep({str(fragile)!r}, {vary}, 'out', workers=1))"
    (tmp_path / "script.py").write_text(script)
    printed, errors = python("script.py").communicate(timeout=600)
    assert printed.count("2 of 5 cases complete, 3 FAILED") == 1, errors
    assert "1 of 5 cases cannot run" in errors
    results = cosim.load_results(tmp_path / "out")
    cases = results.cases
    assert cases["complete"].tolist() == [False, True, False, False, True]
    assert cases["offered_mwh"].notna().tolist() == cases["complete"].tolist()
    for reason, part in zip(
        cases["reason"], ["worker died", "", "on purpose", "fragile[0].fate", ""], strict=True
    ):
        assert part in reason and bool(part) == bool(reason)
    assert len(results.case(2).steps) == 1 and not results.case(2).complete
    assert "on purpose" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
@pytest.mark.slow
def test_after_ctrl_c_only_what_is_missing_or_changed_runs(tmp_path, fragile, python, capsys):
    out, stall = tmp_path / "out", tmp_path / "stalled"
    command = ["sweep", str(fragile), "-q", "-o", str(out), "--workers", "1"]
    command += ["--vary", "fragile.0.fate=007x,stalls", 'storage.0.name="=1+1",007']
    process = python("-m", "cosim", *command, STALL_ONCE=str(stall))
    worker = psutil.Process(int(content_of(stall)))
    assert main(command) == 2 and "another run is writing" in capsys.readouterr().err
    process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=120)[1]
    assert errors.startswith("error: interrupted. Finished cases") and errors.count("\n") == 1
    assert not worker.is_running()
    assert cosim.load_results(out).cases["complete"].tolist() == [True, True, False, False]

    async def as_in_jupyter():
        return main(command)

    assert asyncio.run(as_in_jupyter()) == 0
    assert "4 of 4 cases complete; 2 newly run" in capsys.readouterr().out
    assert main(command) == 0 and "0 newly run" in capsys.readouterr().out
    assert cosim.load_results(out).cases["storage.0.name"].tolist() == ["=1+1", "007"] * 2
    assert ",'=1+1," in (out / "sweep.csv").read_text()


@pytest.mark.slow
def test_rows_and_plots_are_those_of_single_runs(tmp_path, fragile):
    prices = fragile.parent / "prices.csv"
    prices.write_text("time,price\n" + "".join(f"2023-07-17 {h}:00,40\n" for h in range(9, 14)))
    series = {"file": "prices.csv", "column": "price"}
    vary = {"storage.0.kwh": [200, 50], "market.energy_price": [30, series]}
    options = {"out": tmp_path / "out", "seeds": 2, "workers": 1, "progress": False}
    assert cosim.sweep(fragile, vary, **options).summary["runs"] == 8
    prices.write_text(prices.read_text().replace(",40", ",90"))
    results = cosim.sweep(fragile, vary, **options)
    assert results.summary["runs"] == 4

    costs = []
    for case, seed in ((6, 0), (7, 1)):
        keys = {"storage.0.kwh": 50, "market.energy_price": series, "seed": seed}
        alone = run_quietly(cosim.load_scenario(fragile, keys), None)
        assert results.cases.loc[case, list(keys)].to_dict() == keys
        assert results.case(case).setpoints.equals(alone.setpoints)
        costs.append(alone.summary["net_cost"])
    assert results.cases["net_cost"][6:].tolist() == costs
    line = results.plot_comparison("net_cost").data[1]
    assert list(line.x) == [50, 200]
    assert line.y[0] == pytest.approx(np.mean(costs))
    assert line.y[0] + line.error_y.array[0] == pytest.approx(max(costs))
    assert list(results.plot_intervals([7]).data[1].y[:2]) == alone.steps["actual_kw"].tolist()
    with pytest.raises(cosim.InputError, match='Did you mean "net_cost"'):
        results.plot_comparison("netcost")


def test_a_worker_that_has_paused_for_memory_is_not_waited_for(tmp_path, python, monkeypatch):
    dask, address_file = ("-m", "dask"), tmp_path / "scheduler.json"
    python(*dask, "scheduler", *ON_LOOPBACK, "--port", 0, "--scheduler-file", address_file)
    address = json.loads(content_of(address_file))["address"]
    python(*dask, "worker", address, *ON_LOOPBACK, "--no-nanny", "--memory-limit", "10MB")
    # A worker pauses a moment after it has joined, and would finish a case that it had begun.
    with Client(address, set_as_default=False) as client:
        wait_for(
            lambda: any(
                w["status"] == "paused" for w in client.scheduler_info()["workers"].values()
            )
        )
    monkeypatch.setattr("cosim.studies.sweep.cluster.PAUSE_WAIT_S", 1.0)
    with pytest.raises(cosim.RunError, match=r"paused for lack of memory.*--memory-limit"):
        cosim.sweep("tiny", seeds=1, scheduler=address, progress=False)


OWN_CODE = """
import cosim

def charge(now):
    return {"pack": -30}

def discharge(now):
    return {"pack": 30}

tables = {
    "time": {"start": "2023-07-10 12:00", "step_minutes": 30, "steps": 2},
    "feeder": {"master": MASTER},
    "market": {"energy_price": 50},
    "kinds": {"heater": WaterHeaters},
    "heater": [{"bus": BUS, "kw": 20, "tank_kwh": 20, "draw_kw": 6}],
    "storage": [{"name": "pack", "bus": BUS, "kw": 50, "kwh": 200}],
}
cosim.sweep(tables, {"controller.method": [charge, discharge]}, "out", workers=1)
"""


@pytest.mark.slow
def test_functions_and_classes_of_a_script_reach_the_workers(tmp_path, python):
    kind = (ROOT / "docs/examples/water_heater.py").read_text(encoding="utf-8")
    bus = cosim.load_scenario("tiny").fleet.ports[0].bus
    given = f"MASTER, BUS = {str(ROOT / 'scenarios/feeders/tiny.dss')!r}, {bus!r}\n"
    (tmp_path / "script.py").write_text(kind + given + OWN_CODE, encoding="utf-8")
    _, errors = python("script.py").communicate(timeout=600)
    results = cosim.load_results(tmp_path / "out")
    assert results.complete, errors
    for number, kw in enumerate([-30, 30]):
        setpoints = results.case(number).setpoints.query("device == 'pack'")
        assert setpoints.groupby("step").p_kw.sum().tolist() == pytest.approx([kw, kw])
