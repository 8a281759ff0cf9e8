"""Where the time goes. Activities nest, and each second counts for the innermost one only."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

MACHINE_CODE = "making or loading machine code"
"""The activity that belongs to no step."""

_open = threading.local()
seconds_by_activity: defaultdict[str, float] = defaultdict(float)


@contextmanager
def timed(activity: str) -> Iterator[None]:
    """Add the time of a block or function to `seconds_by_activity`."""
    outer_nested_s, outer_in_plant = getattr(_open, "state", (0.0, False))
    in_plant = outer_in_plant or activity == "plant"
    if activity == "power flow":
        activity += " in the plant" if in_plant else " in AC checks"
    _open.state = 0.0, in_plant
    started = perf_counter()
    try:
        yield
    finally:
        elapsed_s = perf_counter() - started
        seconds_by_activity[activity] += elapsed_s - _open.state[0]
        _open.state = outer_nested_s + elapsed_s, outer_in_plant
