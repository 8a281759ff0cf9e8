"""Turns the solver's inner loops into machine code, with numba.

numba is imported at the first call, so a study with only small problems pays neither its time nor
its memory. The machine code is kept on disk, and later processes load it.
"""

import gc
import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from cosim.solver.structured.kept_code import ForgivingCache
from cosim.stopwatch import MACHINE_CODE, timed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

LOG = logging.getLogger("cosim.solver")
LOG.setLevel(logging.INFO)

_OPTIONS = {
    # Sums may be reordered, but NaN and infinity keep their meaning: they show a failed step.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Kernel:
    def __init__(self, function: Callable[..., Any], is_inner: bool) -> None:
        update_wrapper(self, function)
        self._function, self._is_inner, self._is_ready = function, is_inner, False

    def __call__(self, *arguments: Any) -> Any:
        if self._is_ready:
            return self._dispatcher(*arguments)
        if self._is_inner:  # its machine code has no entry for Python
            return self._function(*arguments)
        with timed(MACHINE_CODE), _no_garbage_sought():
            result, self._is_ready = self._dispatcher(*arguments), True
            return result

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        # numba names the kept code after the function, and sees changes in that one's file only.
        self._function.__qualname__ = f"{self._function.__name__}_{_checksum_of_sources():08x}"
        options = _OPTIONS | {"no_cpython_wrapper": self._is_inner}
        try:
            dispatcher = numba.njit(cache=True, **options)(self._function)
        except (RuntimeError, OSError):  # no folder can be written, so each process compiles
            _announce_once()
            return numba.njit(**options)(self._function)
        if hasattr(dispatcher, "_cache"):  # not with NUMBA_DISABLE_JIT
            dispatcher._cache = ForgivingCache(dispatcher._cache, _announce_once)
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of an object that a kernel calls."""
        import numba

        return numba.typeof(self._dispatcher)


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function of arrays, numbers and tuples of them that runs compiled, called from Python or
    from another kernel. Its indices are not checked, unless NUMBA_BOUNDSCHECK is 1.

    A kernel is optimized again within each kernel that calls it, so call large ones from Python.
    Array expressions, `**`, and `np.dot` without `out` take far longer to compile than plain loops.
    """
    return cast(Callable[Arguments, Result], _Kernel(function, is_inner=False))


def inner(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A kernel that only other kernels call, which makes it quicker to compile."""
    return cast(Callable[Arguments, Result], _Kernel(function, is_inner=True))


@contextmanager
def _no_garbage_sought() -> Iterator[None]:
    """The compiler makes so many objects that the search would take a tenth of its time."""
    was_sought = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_sought:
            gc.enable()


@cache
def _announce_once() -> None:
    LOG.info(
        "Compiling the solver for large fleets. This takes up to half a minute, and is kept for "
        "later runs."
    )


@cache
def _checksum_of_sources() -> int:
    return zlib.crc32(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))
