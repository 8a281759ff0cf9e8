"""What a study shows on the terminal while it works."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from tqdm import tqdm

from cosim.solver.structured.kernels import LOG


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(record.getMessage(), file=sys.stderr)


@contextmanager
def solver_messages(shown: bool) -> Iterator[None]:
    """Say why a study stands still while the solver's machine code is made."""
    handler = _AboveTheBar(logging.INFO if shown else logging.CRITICAL)
    LOG.addHandler(handler)
    try:
        yield
    finally:
        LOG.removeHandler(handler)


@contextmanager
def step_bar(steps: int, finished: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each finished step.

    The first step compiles, so the estimate of the remaining time begins after it.
    """

    def new_bar(initial: int, label: str | None) -> "tqdm[NoReturn]":
        return tqdm(
            desc=label, total=steps, initial=initial, unit="step", disable=not shown, leave=False
        )

    bar = new_bar(finished, "preparing")

    def advance(step: int) -> None:
        nonlocal bar
        if step > finished:
            bar.update()
            return
        bar.close()
        bar = new_bar(step + 1, None)

    try:
        with solver_messages(shown):
            yield advance
    finally:
        bar.close()
