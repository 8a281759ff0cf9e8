"""Where the time goes. Activities nest, and each second counts for the innermost one only."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

_open = threading.local()
seconds_by_activity: defaultdict[str, float] = defaultdict(float)


@contextmanager
def timed(activity: str) -> Iterator[None]:
    """Add the time of a block or function to `seconds_by_activity`."""
    outer_nested_s = getattr(_open, "nested_s", 0.0)
    _open.nested_s = 0.0
    started = perf_counter()
    try:
        yield
    finally:
        elapsed_s = perf_counter() - started
        seconds_by_activity[activity] += elapsed_s - _open.nested_s
        _open.nested_s = outer_nested_s + elapsed_s
