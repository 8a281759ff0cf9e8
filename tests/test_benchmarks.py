"""The benchmarks run from a clone, and the manual names the commands that repeat its figures."""

import argparse
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "benchmarks"


@pytest.fixture
def figures(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module("figures")


def table(command, **variables):
    """The rows of the one table that a benchmark prints."""
    (rows,) = tables(command, **variables)
    return rows


def tables(command, **variables):
    script, *arguments = command.split()
    done = subprocess.run(
        [sys.executable, FOLDER / script, *arguments],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | variables,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    found = (
        [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]
        for text in done.stdout.split("\n\n")
    )
    return [[dict(zip(t[0], cells, strict=True)) for cells in t[1:]] for t in found if t]


def test_each_benchmark_is_named_on_its_page(figures):
    for command, _, page in figures.BENCHMARKS.values():
        script, *parts = command.split()
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert (FOLDER / script).is_file()
        for part in parts or [""]:
            assert f"python benchmarks/{script} {part}".strip() in text


def test_timed_benchmarks_run_alone_and_a_failure_stops_no_other(figures, monkeypatch, tmp_path):
    (script := tmp_path / "logs.py").write_text(
        "import sys, time\n"
        "began = time.time()\n"
        "time.sleep(0.3)\n"
        "print('SPAN', began, time.time())\n"
        "sys.exit(int(sys.argv[1]))\n",
        encoding="utf-8",
    )
    monkeypatch.setattr(figures, "__file__", str(script))
    stated = {"a": ("0", True), "b": ("1", False), "c": ("0", True), "d": ("0", False)}
    benchmarks = {k: figures.Benchmark(f"logs.py {c}", timed) for k, (c, timed) in stated.items()}
    monkeypatch.setattr(figures, "BENCHMARKS", benchmarks)
    assert figures.main(["-o", str(tmp_path)]) == 1
    texts = {name: (tmp_path / f"{name}.md").read_text(encoding="utf-8") for name in stated}
    assert [name for name, text in texts.items() if "FAILED" in text] == ["b"]
    a, b, c, d = ([*map(float, text.split("SPAN")[1].split())] for text in texts.values())
    assert max(b[1], d[1]) <= a[0] and a[1] <= c[0]


def test_the_synthetic_week_is_what_its_script_writes(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER / "scenarios")
    made = importlib.import_module("make_week").week()
    kept = pd.read_csv(FOLDER / "scenarios/synthetic_week.csv", index_col="time", parse_dates=True)
    assert (kept.index == made.index).all()
    assert kept.to_numpy() == pytest.approx(made.to_numpy())


def test_a_model_that_is_not_there_is_skipped(tmp_path):
    (row,) = table("feeders.py iowa240", COSIM_DATA=str(tmp_path))
    assert row["Result"].startswith("skipped")


def test_the_replay_rejects_the_linear_method_and_accepts_ac(shared):
    rows = table("promises.py methods --feeders ieee13 --steps 2")
    assert {row["Method"]: row["Replay"] for row in rows} == {"`linear`": "fails", "`ac`": "passes"}


@pytest.mark.slow
def test_the_peer_comparison_gives_all_tools_the_same_feeder(shared):
    if not importlib.util.find_spec("distopf"):
        pytest.skip("needs distopf")
    errors, (apart,) = tables("peer.py ieee13 --draws 2")
    rows = {row["Model"]: row for row in errors}
    assert float(apart["With distopf's split of delta loads, pu"]) < 0.001
    assert float(rows["cosim's `jacobian`"]["Voltage with no injection, worst pu"]) == 0
    # A regulator left on its neutral tap would give 0.05 pu.
    assert float(rows["distopf's LinDistFlow"]["Voltage, worst pu"]) < 0.025


@pytest.mark.slow
def test_an_hour_of_regd_on_ieee123(shared, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    benchmark, data = importlib.import_module("regulation"), shared / "data"
    monkeypatch.setenv("COSIM_DATA", str(data))
    signal = data / "series/pjm_regd/pjm_regd_2020-07-22.csv"
    runs = benchmark.scored_runs(argparse.Namespace(signal=signal, start=43_200))
    precision = {name: results.summary["precision_score"] for name, results in runs.items()}
    assert precision["Ideal devices"] >= 0.99
    assert runs["Ideal devices"].summary["statuses"] == {"ok": 4}
    assert precision["Load swings of 4%"] < 0.85 and precision["Swings, with feedback"] > 0.95
    filtered = benchmark.filtered_precision(runs["A lag of 10 s"].ticks)
    assert precision["A lag of 10 s"] == pytest.approx(filtered, abs=1e-3)
    assert max(map(benchmark.energy_gap_kwh, runs.values())) < 1e-5
