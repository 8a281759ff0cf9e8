"""Lets code that asks and waits run behind a simulator, which may only answer messages."""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

_HANG_UP = object()


class Conversation:
    """Runs jobs in a thread of its own. That thread and the caller's take turns."""

    def __init__(self) -> None:
        self._to_job: SimpleQueue[Any] = SimpleQueue()
        self._from_job: SimpleQueue[Any] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="cosim aggregator", daemon=True)
        self._thread.start()

    def turn(self, job_or_reply: Callable[[], Any] | Any) -> Any:
        """Start a job, or reply to its question. Returns its next question, or its result."""
        self._to_job.put(job_or_reply)
        said = self._from_job.get()
        if isinstance(said, BaseException):
            raise said
        return said

    def ask(self, question: Any) -> Any:
        """For the job: wait for the reply."""
        self._from_job.put(question)
        return self._receive()

    def close(self) -> None:
        self._to_job.put(_HANG_UP)
        self._thread.join()

    def _receive(self) -> Any:
        if (received := self._to_job.get()) is _HANG_UP:
            raise SystemExit  # ends the thread quietly
        return received

    def _work(self) -> None:
        while True:
            try:
                self._from_job.put(self._receive()())
            except SystemExit:
                return
            except BaseException as error:
                self._from_job.put(error)
