"""Lets code that asks and waits run behind a simulator, which may only answer messages.

A job is a greenlet, not a thread, because OpenDSS can crash on its first call from a new thread.
"""

from collections.abc import Callable
from typing import Any

from greenlet import getcurrent, greenlet


class Conversation:
    """One job at a time. Each call returns the job's next question, or else its result."""

    def __init__(self) -> None:
        self._job = greenlet()

    def start(self, job: Callable[[], Any]) -> Any:
        self._job = greenlet(job)
        return self._job.switch()

    def reply(self, answer: Any) -> Any:
        return self._job.switch(answer)

    def ask(self, question: Any) -> Any:
        """For the job: wait for the reply."""
        caller = getcurrent().parent
        assert caller is not None
        return caller.switch(question)

    def close(self) -> None:
        if self._job:  # it is waiting for a reply
            self._job.throw()
