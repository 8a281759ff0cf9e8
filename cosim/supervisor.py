"""Runs the program in a child process, so that an engine crash ends in a message."""

import contextlib
import ctypes
import mmap
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

_VARIABLE = "COSIM_SUPERVISOR"  # the supervisor's process id and the breadcrumb's path
_BREADCRUMB_BYTES = 512
_REPEATED_INTERRUPT_SECONDS = 1.0
_CRASH_SIGNALS = ("SIGSEGV", "SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGTRAP")
_WINDOWS_CRASHES = {
    0xC0000005: "access violation",
    0xC000001D: "illegal instruction",
    0xC00000FD: "stack overflow",
    0xC0000374: "heap corruption",
    0xC0000409: "aborted",
}
_PASCAL_CRASHES = {216: "access violation", 217: "unhandled exception"}

_breadcrumb: mmap.mmap | None = None


def is_supervised() -> bool:
    """Whether this process was started by `supervise`."""
    return _breadcrumb is not None or _VARIABLE in os.environ


def supervise(command: list[str]) -> int:
    """Run `command` on this process's streams and return its exit code; 1 if it crashed."""
    descriptor, path = tempfile.mkstemp(prefix="cosim-")
    try:
        with os.fdopen(descriptor, "r+b", buffering=0) as breadcrumb:
            breadcrumb.write(bytes(_BREADCRUMB_BYTES))
            child = subprocess.Popen(command, env=os.environ | {_VARIABLE: f"{os.getpid()} {path}"})
            with _signals_passed_to(child):
                code = child.wait()
            breadcrumb.seek(0)
            place = breadcrumb.read().partition(b"\0")[0].decode(errors="replace")
    finally:
        with contextlib.suppress(OSError):
            Path(path).unlink()
    if cause := crash_cause(code):
        print(f"error: {crash_message(cause, place)}", file=sys.stderr)
        return 1
    return code if code >= 0 else 128 - code


def crash_cause(exit_code: int) -> str:
    """What kind of crash an exit code stands for; empty if it stands for none."""
    signals = {-getattr(signal, name): name for name in _CRASH_SIGNALS if hasattr(signal, name)}
    return (signals | _WINDOWS_CRASHES | _PASCAL_CRASHES).get(exit_code, "")


def crash_message(cause: str, place: str) -> str:
    """One line about a crash. `place` is the script's line that was running, if one was."""
    if place:
        return (
            f"{place}: the OpenDSS engine crashed ({cause}) while compiling this. "
            "Check it and the elements it uses."
        )
    return (
        f"The OpenDSS engine or a solver crashed ({cause}). Finished steps are kept; "
        "continue with --resume, and if it crashes again, solve the model in plain OpenDSS."
    )


@contextlib.contextmanager
def _signals_passed_to(child: "subprocess.Popen[bytes]") -> Iterator[None]:
    def pass_on(number: int, _frame: FrameType | None) -> None:
        # On Windows the console itself gives Ctrl-C to the child.
        if sys.platform != "win32" or number != signal.SIGINT:
            child.send_signal(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, pass_on) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def die_with_parent() -> None:
    """Tie this process to its supervisor, if it has one. Call it first, in the main thread."""
    global _breadcrumb
    # Removed, so that the processes this one starts do not take themselves for supervised.
    parent, _, path = os.environ.pop(_VARIABLE, "").partition(" ")
    if not parent:
        return
    with Path(path).open("r+b") as file:
        _breadcrumb = mmap.mmap(file.fileno(), _BREADCRUMB_BYTES)
    with contextlib.suppress(OSError):  # so that a killed supervisor leaves nothing behind
        Path(path).unlink()
    _interrupt_once()
    if sys.platform == "linux":  # at once, even while a solver holds the interpreter
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)
    threading.Thread(target=exit_after, args=(int(parent),), daemon=True).start()


def _interrupt_once() -> None:
    """One Ctrl-C arrives twice, from the terminal and from the supervisor. Act on the first."""
    last = -float("inf")

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        nonlocal last
        if time.monotonic() - last > _REPEATED_INTERRUPT_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)


def exit_after(parent: int) -> None:
    if sys.platform == "win32":
        import _winapi

        with contextlib.suppress(OSError):  # it has ended already
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.1)
    os._exit(1)


def leave_breadcrumb(place: str) -> None:
    """Tell the supervisor which line of a script is running; empty when none is."""
    if _breadcrumb is not None:
        text = place.encode(errors="replace")[1 - _BREADCRUMB_BYTES :] + b"\0"
        _breadcrumb[: len(text)] = text
