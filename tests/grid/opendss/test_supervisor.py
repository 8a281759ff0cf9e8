import os
import signal
import subprocess
import sys

import pytest

from cosim.supervisor import crash_cause, is_supervised, supervise

CHILD = "import sys, time, cosim.supervisor as s\ns.die_with_parent()\n"
WAITING = """
try:
    print("ready", flush=True)
    time.sleep(20)
    print("outlived")
except KeyboardInterrupt:
    time.sleep(0.2)
    print("cleaned up")
    sys.exit(130)
"""
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def child(code):
    return [sys.executable, "-c", CHILD + code]


def test_streams_and_exit_code_pass_through(capfd):
    assert supervise(child("print(s.is_supervised()); sys.exit(2)")) == 2
    assert capfd.readouterr().out.strip() == "True"
    assert not is_supervised()


def test_an_engine_crash_becomes_one_line_with_its_place(write, capfd):
    master = write("m.dss", "{circuit}new fuse.f like=f")
    code = (
        "from pathlib import Path\nfrom cosim.grid.opendss import circuit, model\n"
        "circuit.open_circuit(model.read_model(Path(sys.argv[1])))"
    )
    assert supervise([*child(code), str(master)]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "m.dss, line 5: the OpenDSS engine crashed" in line


def test_windows_crashes_are_told_from_exits():
    assert [crash_cause(code) for code in (0xC0000005, 0, 1, 2)] == ["access violation", "", "", ""]


@posix_only
@pytest.mark.parametrize(
    ("send", "name", "code", "output"),
    [
        ("kill", "SIGINT", 130, "cleaned up\n"),
        ("killpg", "SIGINT", 130, "cleaned up\n"),
        ("kill", "SIGTERM", 143, ""),
        ("kill", "SIGKILL", -9, ""),
    ],
)
def test_signals_to_the_supervisor_reach_the_child(send, name, code, output):
    supervisor = child(f"sys.exit(s.supervise({child(WAITING)!r}))")
    with subprocess.Popen(
        supervisor, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        assert process.stdout.readline() == "ready\n"
        getattr(os, send)(process.pid, getattr(signal, name))
        assert (process.stdout.read(), process.wait()) == (output, code)
