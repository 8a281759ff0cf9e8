"""How the structured solver's kernels are loaded and compiled. Each test needs a new process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ADDS = """
import numpy as np
from cosim.solver.structured.kernels import kernel

@kernel
def total(values):
    return values.sum()

print(total(np.arange(4.0)))
"""
ANNOUNCED = f"""
import sys
from cosim.stopwatch import MACHINE_CODE, seconds_by_activity
from cosim.studies.progress import solver_messages

sys.stderr = sys.stdout
with solver_messages(True):
    exec(compile({ADDS!r}, __file__, "exec"))
print(seconds_by_activity[MACHINE_CODE] > 0)
"""


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_small_study_does_not_load_the_compiler(tmp_path):
    script = (
        "import sys, cosim;"
        "cosim.run(cosim.load_scenario('tiny', {'time.steps': 2}), sys.argv[1], progress=False);"
        "print('numba' in sys.modules)"
    )
    assert python("-c", script, tmp_path / "out").split()[-1] == "False"


def test_a_second_process_loads_the_machine_code(tmp_path):
    (tmp_path / "adds.py").write_text(ADDS, encoding="utf-8")
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "kept"), "NUMBA_DEBUG_CACHE": "1"}
    first, second = (python(tmp_path / "adds.py", **settings) for _ in range(2))
    assert "data saved" in first and "data saved" not in second and "data loaded" in second
    assert second.split()[-1] == "6.0"


def test_only_a_first_compilation_is_announced_and_timed_apart(tmp_path):
    (tmp_path / "adds.py").write_text(ANNOUNCED, encoding="utf-8")
    first, second = (python(tmp_path / "adds.py", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.count("Compiling the solver") == 1 and "Compiling" not in second
    assert first.split()[-1] == "True"


def test_a_kernel_runs_where_its_code_cannot_be_kept():
    assert python("-c", ADDS).split() == ["6.0"]  # numba finds no folder for code without a file


@pytest.mark.slow
def test_no_kernel_reaches_outside_an_array(tmp_path):
    tests = Path(__file__).with_name("test_structured.py")
    arguments = "-m", "pytest", "-q", "-p", "no:cacheprovider", tests
    assert " passed" in python(*arguments, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_damaged_machine_code_is_compiled_again_and_kept(tmp_path, ending):
    (tmp_path / "adds.py").write_text(ADDS, encoding="utf-8")
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "kept"), "NUMBA_DEBUG_CACHE": "1"}
    python(tmp_path / "adds.py", **settings)
    (file,) = (tmp_path / "kept").rglob(f"*.{ending}")
    file.write_bytes(b"")
    mended, again = (python(tmp_path / "adds.py", **settings) for _ in range(2))
    assert "data saved" in mended and "data loaded" in again
    assert mended.split()[-1] == again.split()[-1] == "6.0"
    file.unlink()
    file.mkdir()  # which can be neither read nor replaced
    assert python(tmp_path / "adds.py", **settings).split()[-1] == "6.0"
