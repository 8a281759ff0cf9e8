"""Hands the memory that a large solve has freed back to the operating system."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def trim_heap() -> None:
    """glibc keeps the holes that large arrays leave, and a run would grow by them at each plan."""
    if _trim:
        _trim(0)
