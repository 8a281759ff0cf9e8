"""Keeps the engine from reading an environment that the C library has since freed."""

import ctypes
import sys
from importlib import import_module
from itertools import count, takewhile


def load_engine() -> None:
    """First move the list of environment variables to memory that is never freed.

    On Linux the engine remembers where the list lay when it was loaded, and reads it again in each
    new thread. Adding a variable may move the list, which would then crash the process.
    """
    if sys.platform != "linux" or "dss_python_backend" in sys.modules:
        return
    libc, pointers = ctypes.CDLL(None), ctypes.POINTER(ctypes.c_void_p)
    libc.calloc.restype, libc.strdup.restype = pointers, ctypes.c_void_p
    environ = pointers.in_dll(libc, "environ")
    entries = list(takewhile(bool, (environ[index] for index in count()))) if environ else []
    copy = libc.calloc(len(entries) + 1, ctypes.sizeof(ctypes.c_void_p))
    for index, entry in enumerate(entries):
        copy[index] = libc.strdup(ctypes.c_void_p(entry))
    environ.contents = copy.contents
    import_module("dss_python_backend")
