import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import cosim.grid.opendss
from cosim.studies.export import export

DATA = Path(os.environ.get("COSIM_DATA", "").strip('" ') or "no data").expanduser().resolve()


@pytest.fixture(scope="session")
def shared():
    """The folder above COSIM_DATA, with the acceptance scenarios and tools beside the data."""
    if not (DATA / "feeders").is_dir() or not (DATA.parent / "tools").is_dir():
        reason = "needs COSIM_DATA to name the full copy of the public data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA.parent


@pytest.fixture(scope="session")
def ieee_cases(shared):
    return shared / "data/feeders/electricdss-tst/Version8/Distrib/IEEETestCases"


@pytest.fixture
def plain_opendss():
    """Compiles a script with none of cosim's code."""
    import opendssdirect  # after cosim, which prepares the process for it

    def compile_script(path):
        opendssdirect.Basic.AllowChangeDir(False)
        dss = opendssdirect.NewContext()
        dss(f'compile "{path}"')
        return dss

    return compile_script


@pytest.fixture
def assert_exports(plain_opendss):
    """Each step's script must give the run's import and every watched voltage."""

    def check(results, steps=None, feeder=None):
        rows = results.steps if feeder is None else results.steps.query("feeder == @feeder")
        for row in rows.itertuples():
            if steps is not None and row.step not in steps:
                continue
            dss = plain_opendss(export(results.folder, row.step, feeder=feeder).script)
            assert -dss.Circuit.TotalPower()[0] == pytest.approx(row.actual_kw, abs=0.01)
            flat = np.array(dss.Circuit.AllBusVolts()).view(complex)
            volts = dict(zip(dss.Circuit.AllNodeNames(), flat, strict=True))
            nodes = results.nodes.query("step == @row.step and feeder == @row.feeder")
            for port, expected in zip(nodes.node, nodes.voltage_pu, strict=True):
                bus, a, b = port.split(".")
                dss.Circuit.SetActiveBus(bus)
                base_v = dss.Bus.kVBase() * 1e3 * (3**0.5 if b in "123" else 1)
                across_v = abs(volts[f"{bus}.{a}"] - volts.get(f"{bus}.{b}", 0))
                assert across_v / base_v == pytest.approx(expected, abs=2e-6), port

    return check


@pytest.fixture
def replay(shared, tmp_path):
    """Runs a public scenario as `edit` changes it, and holds the run to replay.py --promise."""

    def run_and_replay(name, edit):
        text = (shared / "scenarios" / f"{name}.toml").read_text(encoding="utf-8")
        document = tomllib.loads(text.replace("../data", (shared / "data").as_posix()))
        document |= {"format": 2, "operator": {}, "controller": {}}
        edit(document)
        folder = Path(tempfile.mkdtemp(dir=tmp_path))
        (path := folder / "case.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
        results = cosim.run(path, folder / "out", report=False, progress=False)
        command = [sys.executable, shared / "tools/replay.py", path, results.folder, "--promise"]
        done = subprocess.run(command, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stdout + done.stderr
        return results

    return run_and_replay
