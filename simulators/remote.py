"""The program of a process that holds simulators; `cosim.world.processes` starts it."""

import asyncio
import os
import pickle
import pkgutil
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import mosaik_api_v3
from mosaik_api_v3.connection import Channel, EndOfRequests

from cosim.errors import InputError, RunError
from cosim.supervisor import exit_after


def _with_plain_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """mosaik carries only the name of an error's class, so subclasses become their base."""

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        except (InputError, RunError) as error:
            raise (InputError if isinstance(error, InputError) else RunError)(str(error)) from error

    return call


async def _serve_all(connections: list[socket.socket], simulators: list[Any]) -> None:
    pairs = zip(connections, simulators, strict=True)
    await asyncio.gather(*(_serve(connection, *simulator) for connection, simulator in pairs))


async def _serve(connection: socket.socket, simulator_path: str, params: dict[str, Any]) -> None:
    channel = Channel(*await asyncio.open_connection(sock=connection))
    try:  # before mosaik asks, so that several processes set up side by side
        simulator = pkgutil.resolve_name(simulator_path)()
        meta = _with_plain_errors(simulator.init)("", **params)
    except Exception as error:
        await (await channel.next_request()).set_exception(error)
    else:
        await (await channel.next_request()).set_result(meta)
        for name in ("create", "setup_done", "step", "get_data"):
            setattr(simulator, name, _with_plain_errors(getattr(simulator, name)))
        await mosaik_api_v3.run(channel, simulator)
        simulator.finalize()
    await channel.close()


def main(parent: int, path: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the step, and then this process
    start = path.read_bytes()
    with suppress(OSError):  # so that a killed parent leaves nothing behind
        path.unlink()
        path.parent.rmdir()
    threading.Thread(target=exit_after, args=(parent,), daemon=True).start()
    address, token, simulators = pickle.loads(start)
    with suppress(EndOfRequests, ConnectionError), ExitStack() as stack:
        connections = [stack.enter_context(socket.create_connection(address)) for _ in simulators]
        for number, connection in enumerate(connections):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(token + bytes([number]))
        asyncio.run(_serve_all(connections, simulators))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
    print(end="", flush=True)
    os._exit(0)  # the parent is about to kill it, so do not begin to tear down the engines
