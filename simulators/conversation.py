"""Lets code that asks and waits run behind a simulator, which may only answer messages.

A job is a greenlet, not a thread, because OpenDSS can crash on its first call from a new thread.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from greenlet import getcurrent, greenlet

Said = TypeVar("Said")


class Conversation(Generic[Said]):
    """One job at a time. Each call returns the job's next question, or else its result."""

    def __init__(self) -> None:
        self._job = greenlet()

    def start(self, job: Callable[[], Said]) -> Said:
        self._job = greenlet(job)
        return cast(Said, self._job.switch())

    def reply(self, answer: Any) -> Said:
        return cast(Said, self._job.switch(answer))

    def ask(self, question: Said) -> Any:
        """For the job: wait for the reply."""
        return getcurrent().parent.switch(question)

    def close(self) -> None:
        if self._job:  # it is waiting for a reply
            self._job.throw()
