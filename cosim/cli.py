"""The `cosim` command. It imports no numerical library until a command runs."""

import argparse
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from cosim.errors import CosimWarning, InputError, RunError
from cosim.supervisor import die_with_parent, is_supervised, supervise

COMMANDS = (
    "run", "flex", "validate", "init", "check", "sweep", "compare", "verify", "report", "export",
)  # fmt: skip
"""Modules of `cosim.commands`. Each has a one-line docstring, `add_arguments` and `execute`."""
# At Python's own pace, a run spends a second searching the libraries' objects for garbage.
ALLOCATIONS_PER_COLLECTION = 10_000


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *given: Any, **more: Any) -> None:
        from importlib.metadata import version  # as slow to import as all else here

        print(f"cosim {version('td-cosim')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cosim",
        description="Co-simulate the range of substation power that a feeder can promise.",
        epilog="Start with: cosim run tiny",
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"cosim.commands.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv`, the work is done in a child process, so that an engine crash is explained."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")  # for names outside its code page
    if argv is None and is_supervised():
        die_with_parent()
        gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    arguments = build_parser().parse_args(argv)
    if argv is None and not is_supervised():
        # -P keeps a folder named cosim in the working directory from shadowing the package.
        return supervise([sys.executable, "-P", "-m", "cosim", *sys.argv[1:]])
    with warnings.catch_warnings():
        warnings.simplefilter("default", CosimWarning)
        warnings.showwarning = _show_warning
        try:
            return int(arguments.execute(arguments) or 0)
        except InputError as error:
            return _fail(error, 2)
        except (RunError, OSError) as error:
            return _fail(error, 1)
        except KeyboardInterrupt as error:
            return _fail(str(error) or "interrupted.", 1)
        finally:
            if argv is None:  # the process ends now, and need not search itself for garbage first
                gc.freeze()


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, exit_code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return exit_code
