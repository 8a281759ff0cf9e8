import subprocess
import sys

PROGRAM = """
import os, threading
os.environ["BEFORE"] = "1"
import cosim.grid.opendss
from dss_python_backend import lib
litter = []  # overwrites the memory that the growing environment leaves behind
for index in range(2000):
    os.environ[f"AFTER_{index}"] = "1"
    litter += [b"x" * size for size in range(520, 1500, 40)]
thread = threading.Thread(target=lib.DSS_Set_AllowEditor, args=(False,))
thread.start()
thread.join()
"""


def test_a_new_thread_can_use_the_engine_after_the_environment_grew():
    assert subprocess.run([sys.executable, "-c", PROGRAM], check=False).returncode == 0
