"""Repeat the measured figures of the README and the manual, as the Markdown tables that they hold.

    python benchmarks/figures.py [NAME ...] [--list] [-o DIR]

Benchmarks that measure no time run two at a time. The timed ones then run alone: leave the machine
quiet. Published feeders and cases are downloaded once, unless COSIM_DATA names a copy of them.
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}


class Benchmark(NamedTuple):
    command: str
    timed: bool
    page: str = "performance.md"


# The longer untimed ones come first, so that both cores finish together.
BENCHMARKS = {
    "regulators": Benchmark("promises.py regulators", False),
    "worth": Benchmark("worth.py accuracy days prices", False, "worth.md"),
    "feeders": Benchmark("feeders.py", False),
    "promises": Benchmark("promises.py policies methods limits", False),
    "forecast_errors": Benchmark("forecast_errors.py", False),
    "schedules": Benchmark("schedules.py", False, "studies.md"),
    "regulation": Benchmark("regulation.py scores", False, "regulation.md"),
    "envelopes": Benchmark("envelopes.py", False),
    "objective": Benchmark("speed.py objective", False),
    "linearization": Benchmark("linearization.py", False, "linear-models.md"),
    "peer": Benchmark("peer.py", False),
    "speed": Benchmark("speed.py step scale horizon feeders start length solvers", True),
    "cliffs": Benchmark("speed.py cliffs", True),
    "transmission": Benchmark("transmission.py", True),
    "rts_gmlc": Benchmark("rts_gmlc.py plexos time", True, "renewables.md"),
    "distributed_solvers": Benchmark("distributed_solvers.py", True, "distributed.md"),
    "ticks": Benchmark("regulation.py speed", True, "regulation.md"),
    "environment": Benchmark("environment.py", True, "gymnasium.md"),
    "worth_speed": Benchmark("worth.py speed", True, "worth.md"),
    "sweep": Benchmark("sweep.py", True),
    "report_size": Benchmark("report_size.py", True),
}


def run(name: str, out: Path | None) -> tuple[str, bool]:
    """What the benchmark printed, under a heading, and whether it succeeded."""
    benchmark, started = BENCHMARKS[name], perf_counter()
    script, *arguments = benchmark.command.split()
    done = subprocess.run(
        [sys.executable, Path(__file__).parent / script, *arguments],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | ONE_THREAD | {"PYTHONUTF8": "1"},
    )
    ending = "FAILED after" if done.returncode else "took"
    text = (
        f"## {name}\n\n`python benchmarks/{benchmark.command}`, for docs/{benchmark.page}, "
        f"{ending} {perf_counter() - started:.0f} s.\n\n{done.stdout}{done.stderr}"
    )
    if out:
        (out / f"{name}.md").write_text(text, encoding="utf-8")
    return text, not done.returncode


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--list", action="store_true", help="say what would run, and stop")
    parser.add_argument("-o", "--out", type=Path, help="also write each output to NAME.md here")
    arguments = parser.parse_args(argv)
    names = list(dict.fromkeys(arguments.names or BENCHMARKS))
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    if arguments.list:
        for name in names:
            command, timed, page = BENCHMARKS[name]
            print(f"{name:21}{'timed' if timed else '':7}{page:16}{command}")
        return 0
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
    print(f"Running {', '.join(names)}. Each prints when it ends.\n", flush=True)
    failed = []
    for timed, workers in ((False, min(2, os.cpu_count() or 1)), (True, 1)):
        pool = ThreadPoolExecutor(workers)
        jobs = {
            pool.submit(run, n, arguments.out): n for n in names if BENCHMARKS[n].timed == timed
        }
        try:
            for job in as_completed(jobs):
                text, succeeded = job.result()
                print(text, flush=True)
                failed += [] if succeeded else [jobs[job]]
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl+C starts no further benchmark
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
