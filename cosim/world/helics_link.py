"""Speaks to the process that holds the HELICS federate. Every wait for it has a limit."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from importlib.util import find_spec
from queue import Empty, SimpleQueue
from typing import Any

from cosim.errors import InputError, RunError
from cosim.scenario.federate_file import FederateFile
from cosim.world.processes import START_TIMEOUT_S

_SAME_TIME_S = 1e-6
_EXIT_WAIT_S = 5.0
_POLL_S = 0.2  # on Windows, Ctrl-C does not end a longer wait


class HelicsLink:
    """Inputs and publications go by what they carry. Times are seconds of simulated time."""

    def __init__(self, wait_s: float, label: str) -> None:
        if not find_spec("helics"):
            raise InputError(f'{label}: needs HELICS. In a clone, run: pip install ".[helics]"')
        self._wait_s, self._label, self._time_s = wait_s, label, 0.0
        self.outputs: list[str] = []
        self._publishers: dict[str, set[int]] = {}
        self._is_idle = False
        """True between calls, once it has joined."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cosim.world.helics_process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self._replies = SimpleQueue[str]()
        threading.Thread(target=self._listen, daemon=True).start()

    def start(self, file: FederateFile) -> None:
        """Join the broker, and wait for the other federates."""
        self._reply(START_TIMEOUT_S, "HELICS did not load", "its installation")
        # HELICS's own limit must not end the wait before ours.
        config = file.text(networktimeout=f"{round(self._wait_s * 1e3)}ms")
        check = f"that the broker runs, and its address and the names in {file.name}"
        self.outputs = self._call(["join", config], "could not join a broker", check)
        inputs = self._call(["start"], "the federation did not start", "that every federate runs")
        for name, found in inputs.items():
            if "vector" in found["type"]:
                raise RunError(f'{self._label}: "{found["key"]}" is a vector, and {name} is not.')
            if not found["is_optional"]:
                self._publishers[name] = set(found["publishers"])
                if not found["publishers"]:
                    raise RunError(
                        f'{self._label}: no federate publishes "{found["key"]}", which is to give '
                        f"{name}. Correct the key."
                    )

    def advance(self, to_s: float, latest_s: float | None = None) -> None:
        """Wait until the federation has reached `to_s`. HELICS may grant up to `latest_s`."""
        if to_s > self._time_s + _SAME_TIME_S:
            problem = f"the federation did not reach second {to_s:.10g}"
            if (granted_s := self._call(["advance", to_s], problem)) is None:
                raise RunError(f"{self._label}: the federation ended before second {to_s:.10g}.")
            self._time_s = granted_s
        if self._time_s > (latest_s or to_s) + _SAME_TIME_S:
            raise RunError(
                f"{self._label}: asked for second {to_s:.10g}, and was granted "
                f"{self._time_s:.10g}. Give this federate a period that divides a step, and no "
                "offset."
            )

    def read(self, name: str) -> tuple[bool, complex | None]:
        """Whether a value has arrived since the last call, and the last that has."""
        is_new, value = self._call(["read", name])
        return is_new, None if value is None else complex(*value)

    def has_lost(self, name: str) -> bool:
        """Whether its publisher has left. HELICS would go on granting time, with the old value."""
        publishers = self._publishers.get(name)
        return bool(publishers and publishers.isdisjoint(self._call(["federates_at_work"])))

    def publish(self, values: dict[str, Any]) -> None:
        self._call(["publish", {name: values[name] for name in self.outputs if name in values}])

    def close(self, failure: str | None) -> None:
        """The other federates are told of a `failure`."""
        try:
            if self._is_idle:
                with suppress(RunError):
                    self._call(["leave", failure])
            with suppress(OSError, subprocess.TimeoutExpired):
                assert self._process.stdin
                self._process.stdin.close()
                self._process.wait(_EXIT_WAIT_S)
        finally:
            self._process.kill()
            self._process.wait()

    def _call(
        self,
        request: list[Any],
        problem: str = "the federation did not answer",
        check: str = "that the broker and every federate still run",
    ) -> Any:
        self._is_idle = False
        with suppress(OSError):  # if it has died, the reply says so
            line = json.dumps(request, default=lambda value: [value.real, value.imag])
            print(line, file=self._process.stdin, flush=True)
        result = self._reply(self._wait_s, problem, check)
        self._is_idle = True
        return result

    def _reply(self, wait_s: float, problem: str, check: str) -> Any:
        deadline = time.monotonic() + wait_s
        while time.monotonic() < deadline:
            with suppress(Empty):
                reply = json.loads(self._replies.get(timeout=_POLL_S))
                if "error" in reply:
                    raise RunError(f"{self._label}: {problem}: {reply['error']}. Check {check}.")
                return reply["result"]
        raise RunError(
            f"{self._label}: {problem} within {wait_s:g} s. Check {check}, or raise "
            "helics.wait_seconds."
        )

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._replies.put(line)
        self._replies.put(json.dumps({"error": "the process of HELICS died"}))
