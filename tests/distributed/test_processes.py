import subprocess
import sys
import textwrap

import mosaik
import psutil
import pytest

from cosim.errors import InputError, RunError
from cosim.world.processes import Processes, RemoteSimulator

SIMULATORS = """
import os
import time

import mosaik_api_v3

from cosim.errors import InputError


class BadRating(InputError):
    pass


class Scripted(mosaik_api_v3.Simulator):
    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["heard", "said"]}
        super().__init__({"api_version": "3.0", "type": "event-based", "models": {"E": model}})

    def init(self, sid, time_resolution=1, act=None, log=None):
        self.act, self.log = act, log
        if act == "refuse":
            raise BadRating("case.toml: kw: too low. Raise it.")
        if act == "vanish":
            os._exit(7)
        return self.meta

    def create(self, num, model):
        return [{"eid": "e", "type": model}]

    def step(self, now, inputs, max_advance):
        if self.log is not None:
            self.log.append((now, *inputs["e"]["heard"].values()))
            return None
        if self.act == "divide":
            return 1 // 0
        time.sleep(0.05 * (self.act == "dawdle"))
        return now + 1

    def get_data(self, outputs):
        return {"e": {"said": os.environ.get("OPENBLAS_NUM_THREADS")}}
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    (tmp_path / "scripted.py").write_text(SIMULATORS, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    config = {"Here": {"python": "scripted:Scripted"}}
    quiet = {"skip_greetings": True, "configure_logging": False, "cache": False}
    with Processes() as processes, mosaik.World(config, **quiet) as world:

        def started(act):
            own = processes.launch(f"the one to {act}", [("scripted:Scripted", {"act": act})])
            entity = world.start(RemoteSimulator([own]), act).E()
            world.set_initial_event(act, 0)
            return world, entity

        yield started


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        ("refuse", InputError, r"^case.toml: kw: too low. Raise it.$"),
        ("vanish", RunError, r"process of the one to vanish died \(exit code 7\)"),
        ("divide", RunError, "the one to divide failed with ZeroDivisionError"),
    ],
)
def test_a_failure_comes_back_as_our_error(start, act, error, message):
    with pytest.raises(error, match=message):
        start(act)[0].run(until=2, print_progress=False)


def test_nobody_runs_ahead_of_a_slow_process(start):
    world, slow = start("dawdle")
    log, quick = [], world.start("Here").E()
    world.set_initial_event(quick.sid, 0)
    world.connect(slow, world.start("Here", log=log).E(), ("said", "heard"))
    world.run(until=3, print_progress=False)
    assert log == [(0, "1"), (1, "1"), (2, "1")]


def test_no_process_outlives_a_killed_parent(tmp_path):
    stuck = "import os, time\ndef Stuck():\n    print(os.getpid(), flush=True)\n    time.sleep(60)"
    (tmp_path / "stuck.py").write_text(stuck, encoding="utf-8")
    program = """
        import time
        from cosim.world.processes import Processes

        with Processes() as processes:
            processes.launch("stuck", [("stuck:Stuck", {})])
            time.sleep(60)
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
        try:
            parent.communicate(timeout=30)  # the pipe closes when the child, who shares it, is gone
        except subprocess.TimeoutExpired:
            child.kill()
            raise
