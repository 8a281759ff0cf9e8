"""Lets mosaik drive an event loop of its own in the caller's thread, also in Jupyter.

Another thread would be simpler, but OpenDSS can crash on its first call from a new thread; see
`cosim.grid.opendss.environment`.
"""

import asyncio
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def own_event_loop() -> Iterator[asyncio.AbstractEventLoop]:
    """A new loop. One that is running waits meanwhile, as it would for any blocking call."""
    outer = asyncio._get_running_loop()
    task = asyncio.current_task() if outer else None
    if outer and task:
        asyncio._leave_task(outer, task)
    asyncio._set_running_loop(None)
    loop = asyncio.new_event_loop()
    try:
        yield loop
    finally:
        loop.close()
        asyncio._set_running_loop(outer)
        if outer and task:
            asyncio._enter_task(outer, task)


def cancel_tasks(loop: asyncio.AbstractEventLoop) -> None:
    """When one simulator fails, mosaik leaves the others waiting."""
    if tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))


class _StoppedError(Exception):
    """Carries an interrupt through mosaik, which would swallow a KeyboardInterrupt."""


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Ctrl-C takes effect when the yielded function is next called; a second one, at once."""
    previous: Any = signal.getsignal(signal.SIGINT)
    ours = callable(previous) and threading.current_thread() is threading.main_thread()
    interrupted = False

    def stop_if_interrupted() -> None:
        if interrupted:
            raise _StoppedError

    def handle(number: int, frame: object) -> None:
        nonlocal interrupted
        try:
            previous(number, frame)
        except KeyboardInterrupt:
            stop_if_interrupted()
            interrupted = True

    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield stop_if_interrupted
    except _StoppedError:
        raise KeyboardInterrupt from None
    finally:
        if ours:
            signal.signal(signal.SIGINT, previous)
