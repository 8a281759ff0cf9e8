import os
import subprocess
import sys
from pathlib import Path

import pytest
from cases import battery, write_scenario

FRAGILE = """
import os, time
from pathlib import Path
from cosim.devices.flexible_load import FlexibleLoads, FlexibleLoadSpec

class Spec(FlexibleLoadSpec):
    fate: str = "fine"

class Fragile(FlexibleLoads):
    spec = Spec

    def apply(self, state, p_kw, q_kvar, now):
        fate, stall = self.specs[0].fate, os.environ.get("STALL_ONCE")
        if now.first_step == 1 and fate == "raises":
            raise ZeroDivisionError("on purpose")
        if now.first_step == 1 and fate == "kills":
            os._exit(9)
        if fate == "stalls" and stall and not Path(stall).exists():
            Path(stall).write_text(str(os.getpid()))
            time.sleep(600)
        return super().apply(state, p_kw, q_kvar, now)
"""


@pytest.fixture
def fragile(tmp_path):
    """A scenario with a device whose `fate` is to raise, to kill its process or to stall."""
    load = {"bus": "b", "max_kw": 40}
    kinds = {"fragile": "fragile.py:Fragile"}
    path = write_scenario(tmp_path / "inputs", kinds=kinds, fragile=[load], storage=[battery()])
    (path.parent / "fragile.py").write_text(FRAGILE)
    return path


@pytest.fixture
def python(tmp_path):
    """Starts Python processes that may use loopback alone, and ends them after the test."""
    log, started = tmp_path / "other_addresses.log", []
    guard = {"PYTHONPATH": str(Path(__file__).parent / "loopback_only")}

    def start(*arguments, cwd=tmp_path, **variables):
        cwd.mkdir(exist_ok=True)
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | guard | {"OTHER_ADDRESSES_LOG": str(log)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()
    assert not log.exists(), log.read_text()
