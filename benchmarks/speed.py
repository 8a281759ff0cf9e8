"""A whole AC-true step beside one plain EPA, where its time goes, and how it scales.

    python benchmarks/speed.py [PART ...] [--scenarios DIR]

Each measurement runs in a new process with one BLAS thread. Use a quiet machine.
A scenario runs in the format of its file, except where a row says format 2.
"""

import argparse
import multiprocessing
import os
import random
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter, process_time
from typing import Any, NamedTuple, TypeVar
from unittest.mock import patch

import long_file
import many_feeders
import numpy as np
import psutil
import stalling
from baseline import baseline_epa_seconds
from common import SCENARIOS, add_scenarios_option, parse_with_parts, print_table

import cosim
from cosim.control import planning
from cosim.stopwatch import MACHINE_CODE, seconds_by_activity
from cosim.store.recorder import Recorder
from cosim.studies.one_feeder import one_feeder

ROUNDS = 20  # a command's start takes longer than its steps, and its noise falls on them
MANY_STEPS = 28
HORIZON = "controller.horizon_steps"
FEEDER_STEPS = 6
OVERLOAD = 1.7  # of the load of IEEE 123
NUMERICAL = ("numpy", "scipy", "pandas", "cvxpy", "opendssdirect", "pyarrow", "mosaik")
Result = TypeVar("Result")


class Measured(NamedTuple):
    seconds_per_step: float
    by_activity: dict[str, float]
    peak_mb: float
    report_mb: float


def apart(work: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def measure_run(path: Path, overrides: dict[str, Any]) -> Measured:
    results = cosim.run(cosim.load_scenario(path, overrides), progress=False)
    summary, report_mb = results.summary, (results.folder / "report.html").stat().st_size / 1e6
    # Live regulators can spoil a command, and an overload leaves no dispatch within strict limits.
    is_overloaded = overrides.get("feeder.load") == OVERLOAD
    may_fail = overrides.get("feeder.controls") == "live" or is_overloaded
    if summary["delivered_share"] < 1 and not may_fail:
        raise RuntimeError(f"{path.name} broke a promise: {summary['statuses']}")
    per_step = {name: seconds / summary["steps"] for name, seconds in seconds_by_activity.items()}
    per_step.pop(MACHINE_CODE, None)
    per_step["mosaik and messages"] = summary["seconds_per_step"] - sum(per_step.values())
    return Measured(summary["seconds_per_step"], per_step, peak_mb(), report_mb)


def peak_mb() -> float:
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset / 1e6)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def load(path: Path, overrides: dict[str, Any] | None = None) -> cosim.Scenario:
    return one_feeder(cosim.load_scenario(path, overrides), "this benchmark")


def measure_baseline(path: Path) -> float:
    return baseline_epa_seconds(load(path))


def command_seconds(path: Path, steps: int, *assignments: str) -> float:
    """The wall time of a whole `cosim run`, so that nothing of a step is left out."""
    with tempfile.TemporaryDirectory() as folder:
        changes = [f"--set={one}" for one in (f"time.steps={steps}", *assignments)]
        command = [sys.executable, "-m", "cosim", "run", str(path), "-q", "-o", folder]
        started = perf_counter()
        subprocess.run([*command, *changes], check=True, stdout=subprocess.DEVNULL)
        return perf_counter() - started


def time_a_round(path: Path, shuffler: random.Random) -> tuple[float, float, float]:
    """The baseline, our step, and our step in format 2.

    They run in a random order, so that none always meets what another leaves behind.
    """
    timers = [
        partial(apart, measure_baseline, path),
        *(partial(command_seconds, path, steps) for steps in (1, MANY_STEPS)),
        *(partial(command_seconds, path, steps, "format=2") for steps in (1, MANY_STEPS)),
    ]
    found = {timer: timer() for timer in shuffler.sample(timers, len(timers))}
    baseline_s, one_s, many_s, newer_one_s, newer_many_s = map(found.__getitem__, timers)
    more_steps = MANY_STEPS - 1
    return baseline_s, (many_s - one_s) / more_steps, (newer_many_s - newer_one_s) / more_steps


def ratio_of_means(above: Sequence[float], below: Sequence[float], decimals: int) -> str:
    """With its standard error, for values that were measured in pairs."""
    ratio = statistics.fmean(above) / statistics.fmean(below)
    scatter = statistics.stdev(a - ratio * b for a, b in zip(above, below, strict=True))
    error = scatter / statistics.fmean(below) / len(below) ** 0.5
    return f"{ratio:.{decimals}f} ± {error:.{decimals}f} times"


def step(scenarios: Path) -> None:
    path, shuffler = scenarios / "ieee123.toml", random.Random(0)
    rounds = [time_a_round(path, shuffler) for _ in range(ROUNDS)]
    baseline_s, step_s, newer_s = zip(*rounds, strict=True)
    probe = "import sys, cosim.cli as c; c.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    numerical = ", ".join(sorted(set(loaded) & set(NUMERICAL))) or "none"
    rows = [
        ("One baseline EPA", f"{statistics.fmean(baseline_s):.1f} s"),
        ("Our whole step, in format 1", f"{statistics.fmean(step_s):.3f} s"),
        ("The baseline over that step", ratio_of_means(baseline_s, step_s, 0)),
        ("Our whole step, in format 2", f"{statistics.fmean(newer_s):.3f} s"),
        ("Format 2 over format 1", ratio_of_means(newer_s, step_s, 2)),
        ("Numerical libraries that `cosim --help` imports", numerical),
    ]
    print_table(("Measure", "Result"), rows)
    run = apart(measure_run, path, {})
    shares = (
        (name, f"{1e3 * seconds:.0f}", f"{seconds / run.seconds_per_step:.0%}")
        for name, seconds in sorted(run.by_activity.items(), key=lambda item: -item[1])
    )
    print_table(("Activity", "ms a step", "Share"), shares)


def compare(path: Path, subject: str, cases: dict[str, dict[str, Any]]) -> None:
    def rows() -> Iterator[list[str]]:
        first = None
        for label, overrides in cases.items():
            run = apart(measure_run, path, overrides)
            first = first or run
            yield [
                label, f"{run.seconds_per_step:.3g}",
                f"{run.seconds_per_step / first.seconds_per_step:.2f}", f"{run.peak_mb:,.0f}",
                f"{run.report_mb:.1f}",
            ]  # fmt: skip

    columns = (f"{subject}, `{path.stem}`", "s a step", "Ratio", "Peak memory, MB", "Report, MB")
    print_table(columns, rows())


def scale(scenarios: Path) -> None:
    tenth = {"pv.0.count": 50, "storage.0.count": 40, "hvac.0.count": 10}
    cases = {"100": tenth, "1,000": {}, "1,000, in format 2": {"format": 2, "time.steps": 3}}
    compare(scenarios / "ieee8500.toml", "Devices", cases)


def cliffs(scenarios: Path) -> None:
    stalled, (seconds, memory) = apart(stalling.ratio), long_file.ratios()
    rows = [
        ("A step on a model that stalls", "its twin that converges", f"{stalled:.2f}"),
        ("The time to read one day of ten years", "`pandas.read_csv`", f"{seconds:.2f}"),
        ("The memory for that", "`pandas.read_csv`", f"{memory:.2f}"),
    ]
    print_table(("Measure", "Against", "Ratio"), rows, 2)
    few = {"format": 2, "time.steps": 6, "operator.policy": "corners"}
    cases = {
        "format 2": few,
        'and `controls = "live"`': few | {"feeder.controls": "live"},
        "and `reserve_minutes = 60`": few | {"market.reserve_minutes": 60},
        "and `reactive = true`": few | {"controller.reactive": True},
    }
    compare(scenarios / "ieee123.toml", "Settings", cases)
    few = {"time.steps": 3, "feeder.limits": "strict"}
    cases = {f"{load:.0%}": few | {"feeder.load": load} for load in (1.0, 1.3, OVERLOAD)}
    compare(scenarios / "ieee123.toml", "Load, with `strict` limits", cases)


def later_steps(source: Path | dict[str, Any], overrides: dict[str, Any]) -> tuple[float, float]:
    """The processor's seconds for each step after the first, and the peak memory."""
    scenario, ends = cosim.load_scenario(source, overrides), []
    record = Recorder.record

    def record_and_time(recorder: Recorder, number: int, reports: Any) -> Any:
        rows = record(recorder, number, reports)
        ends.append(process_time())
        return rows

    with patch.object(Recorder, "record", record_and_time):
        results = cosim.run(scenario, progress=False, report=False)
    if results.summary["delivered_share"] < 1:
        raise RuntimeError(f"{scenario.name} broke a promise: {results.summary['statuses']}")
    return (ends[-1] - ends[0]) / (len(ends) - 1), peak_mb()


def horizon(scenarios: Path) -> None:
    usual = {"format": 2, "time.step_minutes": 15, "time.steps": 9}
    found = {
        steps: apart(later_steps, scenarios / "ieee123.toml", usual | {HORIZON: steps})
        for steps in (12, 24, 48, 96)
    }
    rows = (
        (f"{steps} steps", f"{seconds:.2f}", f"{seconds / found[12][0]:.1f}", f"{memory:,.0f}")
        for steps, (seconds, memory) in found.items()
    )
    print_table(("Horizon, `ieee123`", "s a step", "Ratio", "Peak memory, MB"), rows)


def feeders(scenarios: Path) -> None:
    """The small system runs before and after the large one, and for as many steps."""

    def row(kind: str, few: int, many: int) -> list[str]:
        before, large, after = (
            apart(later_steps, many_feeders.system(count, kind, FEEDER_STEPS), {})
            for count in (few, many, few)
        )
        few_s, (many_s, memory) = (before[0] + after[0]) / 2, large
        figures = f"{many_s:.2f}", f"{few_s:.3f}", f"{many_s / few_s:.1f}", f"{memory:,.0f}"
        return [f"{many} feeders, {kind}", f"{few}", *figures]

    cases = ("under `base`", 3, 30), ("with schedules", 3, 30), ("with schedules", 10, 100)
    columns = "System", "Against", "s a step", "Its s a step", "Ratio", "Peak memory, MB"
    print_table(columns, (row(*case) for case in cases))


def python_seconds(*arguments: str, **environment: str) -> tuple[float, float]:
    """The processor's time, with children, and the wall time. Windows reports only the second."""
    before, started = sum(os.times()[2:4]), perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | environment)
    wall_s = perf_counter() - started
    return sum(os.times()[2:4]) - before or wall_s, wall_s


def start(scenarios: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = "-m", "cosim", "run", "-q", "--overwrite", "-o", str(Path(folder, "out"))
        imports = "-c", "import cvxpy, pandas, mosaik, opendssdirect, plotly"
        python_seconds(*run, "tiny", PYTHONDONTWRITEBYTECODE="")  # pip leaves bytecode too
        tiny = [(python_seconds(*run, "tiny"), python_seconds(*imports)) for _ in range(8)]
        paper = [
            [python_seconds(*run, "paper", NUMBA_CACHE_DIR=empty) for _ in range(2)]
            for empty in (str(Path(folder, name)) for name in ("one", "two"))
        ]
    measures = {
        ("`cosim run tiny`", "importing cvxpy, pandas, mosaik, opendssdirect and plotly"): tiny,
        ("The first `cosim run paper`", "the second"): paper,
    }

    def row(names: tuple[str, str], rounds: Any) -> list[str]:
        (one_s, one_wall_s), (other_s, other_wall_s) = np.median(rounds, axis=0)
        ratios = f"{one_s / other_s:.1f}", f"{one_wall_s / other_wall_s:.1f}"
        return [*names, f"{one_s:.1f}", f"{other_s:.1f}", *ratios]

    columns = "Measure", "Against", "Seconds", "Its seconds", "Ratio", "In wall time"
    print_table(columns, (row(*measure) for measure in measures.items()), 2)


def length(scenarios: Path) -> None:
    """On a small feeder, where any cost that grows with the run would show most."""
    cases = {f"{n:,} steps": {"time.step_minutes": 5, "time.steps": n} for n in (100, 1000)}
    compare(scenarios / "ieee13.toml", "Length", cases)


def solvers(scenarios: Path) -> None:
    cases = {"structured": {}, "Clarabel alone": {"controller.structured": False}}
    compare(scenarios / "ieee123.toml", "Solver", cases)


def objective(scenarios: Path) -> None:
    """Each plan of a run against the full model's optimum, from the same state.

    The full model is solved by Clarabel, adding rows until none of all its rows is broken.
    """
    path = scenarios / "ieee123.toml"
    tolerances_pu = planning.LOOKAHEAD_TOLERANCE_PU, planning.UNMENDED_PU
    scenario = load(path)
    plant, operator = cosim.Plant(scenario), cosim.Operator(scenario)
    ours = cosim.Controller(scenario)
    full = cosim.Controller(load(path, {"controller.structured": False}))
    errors = []
    for number in range(scenario.timeline.steps):
        objectives = []
        for controller, tolerances in ((full, (1e-8, 0.0)), (ours, tolerances_pu)):
            planning.LOOKAHEAD_TOLERANCE_PU, planning.UNMENDED_PU = tolerances
            controller.observe(*plant.measure())
            offer = controller.aggregate(operator.prices(number))
            assert controller.commitment
            objectives.append(controller.commitment.plan.optimum.solution.objective)
        errors.append(abs(objectives[1] / objectives[0] - 1))
        plant.apply(ours.disaggregate(operator.command(offer)))
    figures = len(errors), f"{statistics.median(errors):.4%}", f"{max(errors):.4%}"
    columns = ("Scenario", "Plans", "Median difference", "Worst difference")
    print_table(columns, [(f"`{path.stem}`", *figures)])


def main(argv: Sequence[str] | None = ()) -> None:
    every = step, scale, horizon, feeders, start, cliffs, length, objective, solvers
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    add_scenarios_option(parser)
    arguments = parse_with_parts(parser, parts, argv)
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    # A new installation compiles the solver's kernels once, which belongs to no step.
    apart(measure_run, SCENARIOS / "ieee123.toml", {"time.steps": 2})
    for name in arguments.parts:
        started = perf_counter()
        parts[name](arguments.scenarios)
        print(f"({name} took {perf_counter() - started:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main(None)
