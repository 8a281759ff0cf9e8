"""A step of this installation against a step of another, such as the last release.

    python benchmarks/against.py OTHER_PYTHON [--scenarios DIR]

The two runs take their steps in turns, so that both meet the same noise of the machine.
"""

import argparse
import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from time import process_time
from typing import Any
from unittest.mock import patch

from common import add_scenarios_option, print_table

import cosim
from cosim.cli import ALLOCATIONS_PER_COLLECTION
from cosim.store.recorder import Recorder

ROUNDS = 4


def run_in_turns(path: str, format_number: str) -> None:
    """Print the processor's seconds after each step, and wait for a line before the next."""
    record = Recorder.record

    def record_and_wait(recorder: Recorder, *arguments: Any) -> Any:
        rows = record(recorder, *arguments)
        print(process_time(), flush=True)
        sys.stdin.readline()
        return rows

    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    scenario = cosim.load_scenario(path, {"format": int(format_number)})
    with patch.object(Recorder, "record", record_and_wait):
        cosim.run(scenario, progress=False, report=False)


def step_seconds(pythons: list[str], path: Path, format_number: int) -> list[float]:
    """Of each Python, without the first step, which compiles."""
    with ExitStack() as stack:
        arguments, pipe = [__file__, "--in-turns", str(path), str(format_number)], subprocess.PIPE
        runs = [
            stack.enter_context(subprocess.Popen([one, *arguments], stdin=pipe, stdout=pipe))
            for one in pythons
        ]

        def turn(run: subprocess.Popen[bytes], is_first: bool = False) -> bytes:
            assert run.stdin and run.stdout
            if not is_first:
                run.stdin.write(b"\n")
                run.stdin.flush()
            return run.stdout.readline()

        ends = [[turn(run, is_first=True) for run in runs]]
        while all(lines := [turn(run) for run in runs]):
            ends.append(lines)
    spans = zip(ends[0], ends[-1], strict=True)
    return [(float(last) - float(first)) / (len(ends) - 1) for first, last in spans]


def rows(other_python: str, path: Path) -> Iterator[list[str]]:
    for format_number in (1, 2):
        pythons = [sys.executable, other_python]
        rounds = [step_seconds(pythons, path, format_number) for _ in range(ROUNDS)]
        ours_s, other_s = (sum(seconds) / ROUNDS for seconds in zip(*rounds, strict=True))
        ratios = [ours / other for ours, other in rounds]
        yield [
            f"`{path.stem}`, format {format_number}", f"{1e3 * ours_s:.0f}", f"{1e3 * other_s:.0f}",
            f"{ours_s / other_s:.3f} ({min(ratios):.3f} to {max(ratios):.3f})",
        ]  # fmt: skip


def main() -> None:
    if sys.argv[1:2] == ["--in-turns"]:
        return run_in_turns(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other_python", help="the interpreter of the other installation")
    add_scenarios_option(parser)
    arguments = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    found = rows(arguments.other_python, arguments.scenarios / "ieee123.toml")
    print_table(("Scenario", "ms a step", "The other's", "Ratio"), found)


if __name__ == "__main__":
    main()
