"""Turns the solver's inner loops into machine code, with numba.

numba is imported at the first call, so a study with only small plans pays neither its time nor its
memory. It keeps the code on disk until the kernel's own file changes. A kernel must therefore call
only helpers from its own file.
"""

from collections.abc import Callable
from functools import wraps
from threading import Lock
from typing import Any, ParamSpec, TypeVar

from cosim.stopwatch import timed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Sums may be reordered, but NaN and infinity keep their meaning: they are how a failed step shows.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_unregistered: list[Callable[..., Any]] = []
_registering = Lock()


def helper(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function that kernels may call."""
    _unregistered.append(function)
    return function


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function of arrays and numbers that runs compiled. Its indices are not checked."""
    compiled: Callable[Arguments, Result] | None = None

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        nonlocal compiled
        if compiled:
            return compiled(*arguments, **keywords)
        with timed("compiling"):
            compiled = _dispatcher(function)
            return compiled(*arguments, **keywords)

    return call


def _dispatcher(function: Callable[..., Any]) -> Any:
    import numba.extending

    with _registering:
        while _unregistered:
            numba.extending.register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return numba.njit(**_OPTIONS)(function)
