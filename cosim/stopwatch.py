"""Where the time goes. Activities nest, and each second counts for the innermost one only."""

import threading
from collections import defaultdict
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MACHINE_CODE = "making or loading machine code"
"""The activity that belongs to no step."""

_open = threading.local()
seconds_by_activity: defaultdict[str, float] = defaultdict(float)


class timed:
    """Adds the time of a block or function to `seconds_by_activity`."""

    def __init__(self, activity: str) -> None:
        self._activity = activity

    def __call__(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def with_timing(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            with timed(self._activity):
                return function(*arguments, **named)

        return with_timing

    def __enter__(self) -> None:
        self._outer = getattr(_open, "state", (0.0, False))
        _open.state = 0.0, self._outer[1] or self._activity == "plant"
        self._started = perf_counter()

    def __exit__(self, *_: object) -> None:
        elapsed_s, activity = perf_counter() - self._started, self._activity
        (nested_s, in_plant), (outer_nested_s, outer_in_plant) = _open.state, self._outer
        if activity == "power flow":
            activity += " in the plant" if in_plant else " in AC checks"
        seconds_by_activity[activity] += elapsed_s - nested_s
        _open.state = outer_nested_s + elapsed_s, outer_in_plant
