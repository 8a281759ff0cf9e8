"""`cosim.validate`: linear models against OpenDSS's nonlinear power flow."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cosim.errors import CosimWarning, InputError
from cosim.report.writing import write_report
from cosim.results.loading import load_results
from cosim.results.validate import ValidateResults
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.store.run import StoredRun
from cosim.studies.one_feeder import check_output, one_feeder, whole_number, write_study
from cosim.studies.validate import tables
from cosim.studies.validate.bench import Bench
from cosim.studies.validate.cases import FlowCase, dispatch_cases, injection_cases, load_cases
from cosim.studies.validate.closed_loop import check_closed_loop, closed_loops
from cosim.studies.validate.models import chosen_models
from cosim.studies.validate.operating_point import (
    FeederState,
    RunStep,
    peak_step,
    steps_of_run,
    uncontrolled_state,
)

MAX_SAMPLES = 10_000


def validate(
    scenario: Scenario | System | StoredRun | str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    step: int | None = None,
    samples: int = 200,
    models: Mapping[str, str | Callable[..., Any]] | Iterable[str | Callable[..., Any]] = (),
    passive: bool = False,
    run: StoredRun | str | Path | None = None,
    closed_loop: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
) -> ValidateResults:
    """Measure each linear model's error as load and injections move, and return the results.

    `models` adds your own to the built-in ones, by name: each a function, or "model.py:name".

    The operating point is `step`, by default that of the highest load. Its devices are at zero, or
    `passive`, or as in `run`: a finished run or its folder, whose every dispatch is then tried too.
    A run's results may also stand for `scenario`. `samples` is the number of random dispatches.

    `closed_loop` also runs the MPC on each model, and `ac`, under commands at the bounds. Without
    `out`, the results lie in a temporary folder for as long as the returned object lives.
    """
    if isinstance(scenario, StoredRun):
        scenario, run = scenario.folder, scenario if run is None else run
    scenario = one_feeder(scenario, "validate")
    samples = whole_number(samples, "samples", MAX_SAMPLES)
    if passive and run is not None:
        raise InputError("passive: cannot go with a run, whose devices are as it left them.")
    choices, left_out = chosen_models(scenario, models)
    if closed_loop:
        check_closed_loop(scenario)
    with threadpool_limits(1):
        run_steps = [] if run is None else steps_of_run(scenario, _as_run(run))
        steps = len(run_steps) or scenario.timeline.steps
        step = peak_step(scenario, steps) if step is None else whole_number(step, "step", steps - 1)
        check_output(out, overwrite)
        state = (
            run_steps[step].applied if run_steps else uncontrolled_state(scenario, step, passive)
        )
        bench = Bench(scenario, choices)
        bench.take_models(state)
        figures = _figures(scenario, state, bench) | {
            "devices": "run" if run_steps else "passive" if passive else "zero",
            "models": list(choices),
        }
        found = _experiments(scenario, bench, bench.at_ports(state), samples, run_steps, progress)
    for name, reason in bench.left_out.items():
        left_out.append(
            f"{name} is left out of the load continuation, which calls it with the loads' ports "
            f"among the columns. There {reason}"
        )
        warnings.warn(left_out[-1], CosimWarning, stacklevel=2)
    if closed_loop:
        found |= closed_loops(scenario, choices, progress)
    figures |= _counts(found["cases.csv"]) | {"left_out": left_out}
    codes = {name: choice.code for name, choice in choices.items() if choice.code}
    results = ValidateResults(write_study("validate", scenario, found, figures, out, codes))
    if report:
        write_report(results)
    return results


def _as_run(given: object) -> StoredRun:
    results = load_results(given) if isinstance(given, str | Path) else given
    if not isinstance(results, StoredRun):
        raise InputError("run: must be the results of a closed-loop run, or their folder.")
    return results


def _experiments(
    scenario: Scenario,
    bench: Bench,
    state: FeederState,
    samples: int,
    run_steps: list[RunStep],
    progress: bool,
) -> dict[str, pd.DataFrame]:
    def shown(items: list[Any], name: str) -> Any:
        return tqdm(items, name, unit="case", disable=not progress, leave=False)

    experiments: dict[str, list[FlowCase]] = {
        "load": list(load_cases(state)),
        "injection": list(injection_cases(state, bench.port_kva, bench.point.reading.import_kw)),
        "dispatch": list(dispatch_cases(scenario, state, bench.port_kva, samples)),
    }
    measured = []
    for name, cases in experiments.items():
        if cases:
            bench.take_models(state, of_loads=name == "load")
            errors = ((case.level, bench.errors(case)) for case in shown(cases, name))
            measured.append(tables.measure(bench, name, errors))
    if run_steps:
        errors = (
            (float(one.applied.kva.real.sum()), bench.errors_in_run(one))
            for one in shown(run_steps, "run")
        )
        measured.append(tables.measure(bench, "run", errors))
    if not measured:
        raise InputError(f"{scenario.path.name}: no load and no device to vary. Add one.")
    by_case, statistics, nodes = (
        pd.concat(parts, ignore_index=True) for parts in zip(*measured, strict=True)
    )
    found = {
        "errors.csv": statistics,
        "cases.csv": by_case,
        "ranges.csv": tables.ranges(by_case),
        "nodes.parquet": nodes,
    }
    if run_steps:
        by_step = measured[-1].cases.drop(columns="experiment").rename(columns={"case": "step"})
        times = {step: str(scenario.timeline.time_of(step)) for step in range(len(run_steps))}
        by_step.insert(3, "time", by_step["step"].map(times))
        found["run_errors.csv"] = by_step
    return found


def _figures(scenario: Scenario, state: FeederState, bench: Bench) -> dict[str, Any]:
    return {
        "step": state.step,
        "time": scenario.timeline.time_of(state.step).isoformat(),
        "load_scale": state.loading.scale,
        "import_kw": bench.point.reading.import_kw,
        "injection_kw": float(state.kva.real.sum()),
        "voltages": len(bench.feeder.watch.voltage_names),
        "currents": len(bench.feeder.network.conductor_names),
        "windings": len(bench.feeder.network.windings),
        "controls": dict(state.settings),
    }


def _counts(cases: pd.DataFrame) -> dict[str, int]:
    by_case = cases["voltage_error_pct"].isna().groupby([cases["experiment"], cases["case"]]).any()
    return {"cases": len(by_case), "unsolved_cases": int(by_case.sum())}
