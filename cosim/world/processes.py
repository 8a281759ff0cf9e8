"""Runs one of our simulators in a process of its own, as a remote simulator of mosaik."""

import asyncio
import heapq
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
from mosaik.proxies import BaseProxy, extract_version
from mosaik.starters import Starter
from mosaik_api_v3.connection import REQUEST, SUCCESS, decode, encode

from cosim.errors import InputError, RunError
from cosim.supervisor import crash_cause

LOOPBACK = "127.0.0.1"
START_TIMEOUT_S = 600.0
_POLL_S = 0.2
_EXIT_WAIT_S = 2.0
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Processes(ExitStack):
    """Owns the processes of one world. Enter it before the world, so that it is left after it."""

    def launch(self, simulator: str, name: str, /, **params: Any) -> "OwnProcess":
        """Start `module:Class` with the parameters of its `set_up`, and return at once.

        Give the result to `world.start(process, sim_id)`. `name` stands in error messages.
        """
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="cosim-")))
        listener = self.enter_context(socket.create_server((LOOPBACK, 0)))
        token, path = secrets.token_bytes(16), folder / "start.pickle"
        path.write_bytes(cloudpickle.dumps((listener.getsockname(), token, simulator, params)))
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cosim.simulators.remote", str(os.getpid()), str(path)],
            stdin=subprocess.DEVNULL,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return OwnProcess(name, process, listener, token)


class OwnProcess(Starter):
    """mosaik's `cmd` starter would wait for each process in turn, and hang on one that died."""

    api_version = None

    def __init__(
        self, name: str, process: "subprocess.Popen[bytes]", listener: socket.socket, token: bytes
    ) -> None:
        self.name, self.process, self._listener, self._token = name, process, listener, token

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        return None

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        with self._listener:
            reader, writer = await asyncio.open_connection(sock=self._accept())
        return _Proxy(self, reader, writer, mosaik_remote)

    def death(self) -> RunError:
        try:
            code = self.process.wait(_EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            return RunError(f"the process of {self.name} closed its connection.")
        how = crash_cause(code) or (f"signal {-code}" if code < 0 else f"exit code {code}")
        return RunError(
            f"the process of {self.name} died ({how}). If nobody ended it, memory may have run out."
        )

    def _accept(self) -> socket.socket:
        """The connection that brings the token, which only our process can have read."""
        deadline = time.monotonic() + START_TIMEOUT_S
        self._listener.settimeout(_POLL_S)
        while time.monotonic() < deadline:
            ended = self.process.poll() is not None
            try:
                connection, _ = self._listener.accept()
            except TimeoutError:
                if ended:
                    raise self.death() from None
                continue
            connection.settimeout(START_TIMEOUT_S / 20)
            with suppress(OSError):
                if connection.recv(len(self._token)) == self._token:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return connection
            connection.close()
        raise RunError(
            f"the process of {self.name} did not connect within {START_TIMEOUT_S:g} s. Check that "
            f"no firewall blocks {LOOPBACK}, or run it in this process."
        )


class _Proxy(BaseProxy):
    """Speaks mosaik's protocol, and raises the other side's errors, which mosaik would only log."""

    def __init__(
        self,
        owner: OwnProcess,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        mosaik_remote: Any,
    ) -> None:
        self._owner, self._reader, self._writer = owner, reader, writer
        self._remote = mosaik_remote

    async def init(self, sid: str, **kwargs: Any) -> list[int]:
        self._meta = await self.send(["init", (sid,), kwargs])
        return extract_version(self._meta)

    @property
    def meta(self) -> Any:
        return self._meta

    async def send(self, request: Any) -> Any:
        try:
            with self._step_kept_in_sight(request[0] in ("step", "get_data")):
                self._writer.write(encode([REQUEST, 0, request]))
                await self._writer.drain()
                outcome, _, content = await decode(self._reader)
        except (asyncio.IncompleteReadError, OSError):
            raise self._owner.death() from None
        if outcome == SUCCESS:
            return content
        kind, message, *trace = content
        if error := {"InputError": InputError, "RunError": RunError}.get(kind):
            raise error(message)
        raise RunError(f"{self._owner.name} failed with {kind}: {message}") from RuntimeError(
            "".join(trace)
        )

    async def stop(self) -> None:
        if not self._writer.is_closing():
            self._writer.write(encode([REQUEST, 0, ["stop", [], {}]]))
        self._writer.close()
        with suppress(OSError):
            await asyncio.wait_for(self._writer.wait_closed(), _EXIT_WAIT_S)

    @contextmanager
    def _step_kept_in_sight(self, stepping: bool) -> Iterator[None]:
        """mosaik 3.6 overlooks a step under way, and lets those whom it will trigger run ahead."""
        if not stepping:
            yield
            return
        runner = self._remote.sim
        heapq.heappush(runner.next_steps, runner.current_step)
        try:
            yield
        finally:
            heapq.heappop(runner.next_steps)
