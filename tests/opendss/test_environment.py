import os
import subprocess
import sys

PROGRAM = """
import os, threading
os.environ["BEFORE"] = "1"
import cosim.grid.opendss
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
