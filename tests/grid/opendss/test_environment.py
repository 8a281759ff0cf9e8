import os
import subprocess
import sys

PROGRAM = """
import os, threading
os.environ["BEFORE"] = "1"
import cosim.grid.opendss
os.environ["BETWEEN"] = "1"
from dss_python_backend import lib
for index in range(2000):
    os.environ[f"AFTER_{index}"] = "1"
thread = threading.Thread(target=lib.DSS_Set_AllowChangeDir, args=(False,))
thread.start()
thread.join()
"""


def test_a_new_thread_can_use_the_engine_after_the_environment_grew():
    scribbling = os.environ | {"MALLOC_PERTURB_": "165"}  # glibc overwrites what it frees
    assert subprocess.run([sys.executable, "-c", PROGRAM], env=scribbling).returncode == 0


ENGINE_FIRST = """
import os
os.environ["BEFORE"] = "1"
import opendssdirect
for index in range(2000):
    os.environ[f"AFTER_{index}"] = "1"
import cosim
settings = {"controller.coordination": "admm", "controller.horizon_steps": 2, "time.steps": 1}
assert cosim.run(cosim.load_scenario("tiny", settings), report=False).summary["complete"]
"""


def test_a_distributed_run_survives_an_engine_that_the_user_loaded_first():
    scribbling = os.environ | {"MALLOC_PERTURB_": "165"}
    assert subprocess.run([sys.executable, "-c", ENGINE_FIRST], env=scribbling).returncode == 0
