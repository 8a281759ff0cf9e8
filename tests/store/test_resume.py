"""A run that stops, for whatever reason, keeps its finished steps and goes on to the same end."""

import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import clarabel
import numpy as np
import pandas as pd
import pytest
from cases import battery, building, pv, run_case, run_quietly, write_scenario

import cosim
from cosim.cli import main

STEPS = 9
REGULATED = """Clear
New Circuit.synthetic bus1=s basekv=4.16 pu=1.0 r1=0.1 x1=0.4 r0=0.1 x0=0.4
New Transformer.reg buses=[s a] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=20 ctprim=300 r=4 x=4
New Line.ab bus1=a bus2=b r1=0.6 r0=0.6 x1=0.6 x0=0.6 c1=0 c0=0
New Load.town bus1=b phases=3 kv=4.16 kw=1200 kvar=500
New Capacitor.bank bus1=b kvar=200 kv=4.16
New CapControl.bank capacitor=bank element=Line.ab type=kvar onsetting=400 offsetting=50
Set VoltageBases=[4.16]
CalcVoltageBases
"""
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Every kind of memory: taps, stored energy, open promises, and random errors and commands."""
    ev = {"bus": "b", "kw": 20, "kwh": 80, "arrival_kwh": 20, "due_kwh": 70}
    return write_scenario(
        tmp_path_factory.mktemp("inputs"),
        REGULATED,
        time={"steps": STEPS},
        feeder={"load": (0.7 + 0.4 * np.sin(np.arange(STEPS) / 2)).tolist()},
        forecast={"load_error": 0.02, "pv_error": 0.05},
        controller={"horizon_steps": 4, "commit_steps": 3},
        pv=[pv(kw=600)],
        storage=[battery(kw=300, kwh=900, charge_efficiency=0.9)],
        hvac=[building()],
        ev=[ev | {"arrival": "10:30", "departure": "18:15"}],
    )


@pytest.fixture(scope="module")
def unbroken(case):
    results = run_quietly(case, None)
    assert results.controls["setting"].nunique() > 3
    return results


def assert_same(results, unbroken, steps=STEPS):
    """Bit for bit, apart from timings."""
    assert results.complete == (steps == STEPS) and results.summary["steps"] == steps
    names = [
        name
        for name in unbroken.table_names
        if results.complete or name not in ("accounts", "worth")
    ]
    assert results.table_names == names
    assert results.accounts["benefit"].sum() == pytest.approx(results.summary["benefit"])
    for name in names:
        expected = unbroken.table(name)
        expected = expected[expected["step"] < steps] if "step" in expected else expected
        timings = [column for column in expected if column.endswith(("_s", "seconds"))]
        found, expected = (t.drop(columns=timings) for t in (results.table(name), expected))
        if len(found) or len(expected):
            pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)


def assert_goes_on(case, out, unbroken):
    """Returns how many steps the stopped run had kept."""
    stopped = cosim.load_results(out)
    kept = stopped.summary["steps"]
    assert not stopped.complete and "INCOMPLETE" in stopped.describe()
    assert stopped.steps["actual_kw"].tolist() == unbroken.steps["actual_kw"][:kept].tolist()
    if 0 < kept < STEPS:
        assert_same(stopped, unbroken, kept)
    resumed = cosim.run(case, out, resume=True, progress=False, report=False)
    assert_same(resumed, unbroken)
    return kept


def command(case, out, *more):
    return ["run", str(case), "-q", "-o", str(out), *more]


def start(case, out, **options):
    program = [sys.executable, "-m", "cosim", *command(case, out)]
    return subprocess.Popen(program, stderr=subprocess.PIPE, text=True, **options)


def wait_for_steps(process, out, steps):
    checkpoint = out / "journal/checkpoint.json"
    while (
        not checkpoint.exists() or json.loads(checkpoint.read_text())["finished"]["steps"] < steps
    ):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_ctrl_c_and_kill(case, unbroken, tmp_path, name):
    with start(case, tmp_path) as process:
        wait_for_steps(process, tmp_path, 4)
        process.send_signal(getattr(signal, name))
        errors = process.communicate(timeout=120)[1]
    if name == "SIGINT":
        assert process.returncode == 1
        assert errors.count("\n") == 1 and "--resume goes on" in errors
    assert 4 <= assert_goes_on(case, tmp_path, unbroken) < STEPS


@posix_only
@pytest.mark.slow
def test_a_limit_on_the_size_of_files(case, unbroken, tmp_path):
    import resource

    size = (unbroken.folder / "setpoints.csv").stat().st_size * 5 // 6
    with start(
        case, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    ) as process:
        errors = process.communicate(timeout=300)[1]
    assert process.returncode == 1 and errors.count("\n") == 1 and "cannot write" in errors
    assert 0 < assert_goes_on(case, tmp_path, unbroken) < STEPS


def fill_disk(patch, name, count):
    """The `count`th write to a file of that name stops halfway, and every later write fails."""
    really_open, writes = Path.open, []

    class Filling:
        def __init__(self, file):
            self.file = file

        def __getattr__(self, attribute):
            return getattr(self.file, attribute)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            self.file.close()

        def write(self, content):
            writes.extend([content] if name in Path(self.file.name).name else [])
            if len(writes) < count:
                return self.file.write(content)
            self.file.write(content[: len(content) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")

    def opening(path, mode="r", *arguments, **options):
        file = really_open(path, mode, *arguments, **options)
        return file if mode in ("r", "rb") else Filling(file)

    patch.setattr(Path, "open", opening)


@pytest.mark.parametrize(
    ("name", "count", "kept"),
    [
        ("setpoints.csv", 1, 0),
        ("nodes.arrows", 5, 4),
        ("steps.csv", 8, 7),
        ("checkpoint.json", 7, 5),
        ("summary.json", 2, STEPS),
    ],
)
def test_a_full_disk(case, unbroken, tmp_path, capsys, name, count, kept):
    with pytest.MonkeyPatch.context() as patch:
        fill_disk(patch, name, count)
        assert main(command(case, tmp_path)) == 1
    assert "No space left" in capsys.readouterr().err
    assert assert_goes_on(case, tmp_path, unbroken) == kept


def test_a_disk_that_is_full_before_the_first_step(case, tmp_path):
    short = command(case, tmp_path, "--set", "time.steps=1")
    with pytest.MonkeyPatch.context() as patch:
        fill_disk(patch, "scenario.toml", 1)
        assert main(short) == 1
    assert main([*short, "--resume"]) == 0 and cosim.load_results(tmp_path).complete


def starve_solver(patch, starved):
    """Clarabel gets one iteration whenever `starved(settings)`."""
    solver = clarabel.DefaultSolver

    def starving(*problem):
        if starved(problem[-1]):
            problem[-1].max_iter = 1
        return solver(*problem)

    patch.setattr(clarabel, "DefaultSolver", starving)


def test_a_solver_failure_is_retried_with_safer_settings(case, unbroken, monkeypatch):
    tried = []
    starve_solver(monkeypatch, lambda s: tried.append(s.max_iter) or s.max_iter < 500)
    results = run_quietly(cosim.load_scenario(case, {"time.steps": 3}), None)
    assert tried[:3] == sorted(set(tried))
    expected_kw = unbroken.steps["actual_kw"][:3].tolist()
    assert results.steps["actual_kw"].tolist() == pytest.approx(expected_kw, abs=0.5)


@pytest.fixture
def stopped(case, tmp_path, capsys):
    """The folder of a run whose solver failed for good after four steps."""
    steps = tmp_path / "out/steps.csv"
    with pytest.MonkeyPatch.context() as patch:
        starve_solver(patch, lambda _: steps.exists() and steps.read_text().count("\n") > 4)
        assert main(command(case, steps.parent)) == 1
    errors = capsys.readouterr().err
    assert "safer settings" in errors and "4 finished steps" in errors
    return steps.parent


def test_a_stopped_run_is_safe_from_mistakes(case, unbroken, stopped, capsys):
    before = {path: path.read_bytes() for path in stopped.rglob("*") if path.is_file()}

    def assert_refused(message, *more):
        assert main(command(case, stopped, *more)) == 2
        assert message in capsys.readouterr().err

    assert_refused("holds a result")
    assert_refused("cannot resume", "--resume", "--set", "seed=1")
    for path, old, new, message in [
        (case.with_name("feeder.dss"), b"kw=1200", b"kw=1201", "cannot resume"),
        (stopped / "states.csv", b"\n", b"\r\n", "states.csv: changed since"),
    ]:
        original = path.read_bytes()
        path.write_bytes(original.replace(old, new))
        try:
            assert_refused(message, "--resume")
        finally:
            path.write_bytes(original)
    with cosim.load_results(stopped)._folder.locked():
        assert_refused("another run is writing", "--resume")
        assert_refused("another run is writing", "--overwrite")
    assert before == {path: path.read_bytes() for path in stopped.rglob("*") if path.is_file()}
    assert assert_goes_on(stopped / "scenario.toml", stopped, unbroken) == 4


def test_overwriting_spares_the_users_own_files(case, tmp_path, capsys):
    short, notes = command(case, tmp_path, "--set", "time.steps=1"), tmp_path / "notes.txt"
    notes.write_text("mine")
    assert main([*short, "--overwrite"]) == 2 and "other files" in capsys.readouterr().err
    notes.unlink()
    assert main(short) == 0
    notes.write_text("mine")
    assert main([*short, "--overwrite"]) == 0 and notes.read_text() == "mine"


def test_a_result_folder_repeats_its_run(unbroken, tmp_path):
    assert main(command(unbroken.folder / "scenario.toml", tmp_path)) == 0
    assert_same(cosim.load_results(tmp_path), unbroken)


@pytest.mark.parametrize(
    "names", [["007", "1e3"], ["=1+1", "NA", "nan", 'a,"b"', "'x", "-2", "@a", " é ", "True"]]
)
def test_names_stay_text(tmp_path, names):
    storage = [battery(name=name, facility=name) for name in names]
    results = run_case(tmp_path, name=names[0], storage=storage, time={"steps": 1})
    for table in (results.states, results.table("devices")):
        assert table["device"].tolist() == names and set(table["feeder"]) == {names[0]}
    assert results.table("devices")["facility"].tolist() == names
    cells = pd.read_csv(results.folder / "states.csv", dtype=str, keep_default_na=False)
    assert not cells["device"].str.startswith(("=", "-", "@")).any()
    again = cosim.load_scenario(results.folder / "scenario.toml")
    assert [device.name for device in again.fleet.devices] == names
