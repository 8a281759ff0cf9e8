"""Runs our simulators in other processes, as remote simulators of mosaik."""

import asyncio
import heapq
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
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

    def launch(self, name: str, simulators: Sequence[tuple[str, dict[str, Any]]]) -> "OwnProcess":
        """Start a process with these simulators, and return at once. `name` stands in errors.

        Each is a `module:Class` with the parameters of its `init`. Give them to the world in this
        order, each by `world.start(RemoteSimulator([process]), sim_id)`.
        """
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="cosim-")))
        listener = self.enter_context(socket.create_server((LOOPBACK, 0)))
        token, path = secrets.token_bytes(16), folder / "start.pickle"
        path.write_bytes(cloudpickle.dumps((listener.getsockname(), token, simulators)))
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cosim.simulators.remote", str(os.getpid()), str(path)],
            stdin=subprocess.DEVNULL,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self.callback(process.wait)
        self.callback(process.kill)
        own = OwnProcess(name, process, listener, token, len(simulators))
        self.callback(own.close)
        return own


class OwnProcess:
    def __init__(
        self,
        name: str,
        process: "subprocess.Popen[bytes]",
        listener: socket.socket,
        token: bytes,
        simulators: int,
    ) -> None:
        self.name, self.process, self._listener, self._token = name, process, listener, token
        self._simulators = simulators
        self._unused: dict[int, socket.socket] = {}

    def next_connection(self) -> socket.socket:
        """That to the next of its simulators."""
        if self._simulators:
            with self._listener:
                while self._simulators:
                    number, self._unused[number] = self._accept()
                    self._simulators -= 1
        return self._unused.pop(min(self._unused))

    def close(self) -> None:
        for connection in self._unused.values():
            connection.close()

    def death(self) -> RunError:
        try:
            code = self.process.wait(_EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            return RunError(f"the process of {self.name} closed its connection.")
        how = crash_cause(code) or (f"signal {-code}" if code < 0 else f"exit code {code}")
        return RunError(
            f"the process of {self.name} died ({how}). If nobody ended it, memory may have run out."
        )

    def _accept(self) -> tuple[int, socket.socket]:
        """A simulator's number and connection. It brings a token that only our process has read."""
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
                if (greeting := connection.recv(len(self._token) + 1))[:-1] == self._token:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return greeting[-1], connection
            connection.close()
        raise RunError(
            f"the process of {self.name} did not connect within {START_TIMEOUT_S:g} s. Check that "
            f"no firewall blocks {LOOPBACK}, or run it in this process."
        )


class RemoteSimulator(Starter):
    """One simulator to mosaik, whose entities may lie in several processes that step side by side.

    mosaik's `cmd` starter would wait for each process in turn, and hang on one that died.
    """

    api_version = None

    def __init__(
        self, processes: Sequence[OwnProcess], home: Callable[[str], OwnProcess] | None = None
    ) -> None:
        """`home` gives the process of an entity by its name, if there are several."""
        self._processes, self._home = processes, home or (lambda _: processes[0])

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        return None

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        channels = {
            one: _Channel(one, *await asyncio.open_connection(sock=one.next_connection()))
            for one in self._processes
        }
        return _Proxy(channels, self._home, mosaik_remote)


class _Channel:
    """Speaks mosaik's protocol, and raises the other side's errors, which mosaik would only log."""

    def __init__(
        self, owner: OwnProcess, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._owner, self._reader, self._writer = owner, reader, writer

    def ask(self, request: Any) -> None:
        self._writer.write(encode([REQUEST, 0, request]))

    async def answer(self) -> Any:
        try:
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

    async def close(self) -> None:
        if not self._writer.is_closing():
            self.ask(["stop", [], {}])
        self._writer.close()
        with suppress(OSError):
            await asyncio.wait_for(self._writer.wait_closed(), _EXIT_WAIT_S)


class _Proxy(BaseProxy):
    """Gives each process its part of a request, and joins their answers."""

    def __init__(
        self,
        channels: dict[OwnProcess, _Channel],
        home: Callable[[str], OwnProcess],
        mosaik_remote: Any,
    ) -> None:
        self._channels, self._home, self._remote = channels, home, mosaik_remote

    async def init(self, sid: str, **kwargs: Any) -> list[int]:
        try:
            self._meta = await self.send(["init", (sid,), kwargs])
        except BaseException:  # mosaik stops only the simulators that have started
            await self.stop()
            raise
        return extract_version(self._meta)

    @property
    def meta(self) -> Any:
        return self._meta

    async def send(self, request: Any) -> Any:
        method, arguments, keywords = request
        if method == "create":
            parts = {self._home(keywords.get("name")): arguments}
        elif method == "step":
            now, inputs, max_advance = arguments
            parts = {at: (now, own, max_advance) for at, own in self._split(inputs).items()}
        elif method == "get_data":
            parts = {at: (own,) for at, own in self._split(*arguments).items()}
        else:
            parts = dict.fromkeys(self._channels, arguments)
        with self._step_kept_in_sight(method in ("step", "get_data")):
            for process, own in parts.items():
                self._channels[process].ask([method, own, keywords])
            answers = [await self._channels[process].answer() for process in parts]
        if method == "get_data":
            return {entity: box for answer in answers for entity, box in answer.items()}
        return answers[0]  # all are of one class, so they agree on the time of their next step

    async def stop(self) -> None:
        for channel in self._channels.values():
            await channel.close()

    def _split(self, by_entity: dict[str, Any]) -> dict[OwnProcess, dict[str, Any]]:
        parts: dict[OwnProcess, dict[str, Any]] = {process: {} for process in self._channels}
        for entity, value in by_entity.items():
            parts[self._home(entity)][entity] = value
        return parts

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
