"""numba's cache of machine code, which only ever saves time: no fault of it stops a run."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any


class ForgivingCache:
    """Takes the place of a dispatcher's cache."""

    def __init__(self, cache: Any, before_compiling: Callable[[], None]) -> None:
        self._cache, self._before_compiling = cache, before_compiling

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *key: Any) -> Any:
        """None makes numba compile again."""
        try:
            if (code := self._cache.load_overload(*key)) is not None:
                return code
        except Exception:  # unpickling a damaged file can fail in any way
            with suppress(OSError):
                self._cache.flush()  # or a damaged index would keep the new code from being saved
        self._before_compiling()
        return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            self._cache.save_overload(*entry)
