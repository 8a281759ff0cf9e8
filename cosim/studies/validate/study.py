"""`cosim.validate`: the linear models against OpenDSS's nonlinear power flow."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.report.writing import write_report
from cosim.results.validate import ValidateResults
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.store.validate import PAPER_BOUNDS_PCT
from cosim.studies.linearizations import MODELS
from cosim.studies.one_feeder import check_output, one_feeder, whole_number, write_study
from cosim.studies.validate.cases import CAUSES, Bench, Case

MAX_SAMPLES = 10_000
PERCENTILES = (50, 95, 99)
_QUANTITIES = {
    "voltage": ("%", "pct"),
    "current": ("A", "a"),
    "import": ("kW", "kw"),
    "transformer": ("% of rating", "pct"),
    "unbalance": ("points of %", "pct"),
}


def validate(
    scenario: Scenario | System | str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    step: int | None = None,
    samples: int = 200,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
) -> ValidateResults:
    """Measure each linear model's error as load and injections move, and return the results.

    The operating point is `step`, by default that of the highest load, with every device at zero.
    `samples` is the number of random dispatches. Without `out`, the results lie in a temporary
    folder for as long as the returned object lives.
    """
    scenario = one_feeder(scenario, "validate")
    steps, samples = scenario.timeline.steps, whole_number(samples, "samples", MAX_SAMPLES)
    if step is None:
        step = int(scenario.values("feeder.load", 0, steps).argmax())
    step = whole_number(step, "step", steps - 1)
    check_output(out, overwrite)
    with threadpool_limits(1):
        bench = Bench(scenario, step)
        experiments = {
            "load": list(bench.load_cases()),
            "injection": list(bench.injection_cases()),
            "dispatch": list(bench.dispatch_cases(samples)),
        }
        measured = [
            _measure(bench, name, tqdm(cases, name, unit="case", disable=not progress, leave=False))
            for name, cases in experiments.items()
            if cases
        ]
    if not measured:
        raise InputError(f"{scenario.path.name}: no load and no device to vary. Add one.")
    cases, errors, nodes = (
        pd.concat(parts, ignore_index=True) for parts in zip(*measured, strict=True)
    )
    tables = {
        "errors.csv": errors,
        "cases.csv": cases,
        "ranges.csv": _ranges(cases),
        "nodes.parquet": nodes,
    }
    figures = _figures(scenario, step, bench, cases)
    results = ValidateResults(write_study("validate", scenario, tables, figures, out))
    if report:
        write_report(results)
    return results


def _measure(
    bench: Bench, experiment: str, cases: Iterable[Case]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The worst errors of each case, their statistics, and the worst error of each voltage."""
    watch, facts = bench.feeder.watch, []
    sizes: dict[str, list[Floats]] = {quantity: [] for quantity in _QUANTITIES}
    for index, case in enumerate(cases):
        found = bench.errors(case)
        for of_quantity, error in zip(sizes.values(), found[: len(sizes)], strict=True):
            of_quantity.append(np.abs(np.asarray(error)).astype(np.float32))
        fact = {"case": index, "level": case.level, "controls_moved": found.controls_moved}
        if truth := found.truth:
            fact |= {"import_kw": truth.import_kw}
            fact |= {"v_min_pu": truth.voltage_pu.min(), "v_max_pu": truth.voltage_pu.max()}
        facts.append(fact)
    columns = ["case", "level", "import_kw", "v_min_pu", "v_max_pu", "controls_moved"]
    fact_table = pd.DataFrame(facts, columns=columns)
    places = {
        "voltage": watch.voltage_names,
        "current": watch.phasor_names[watch.lines],
        "import": ("source",),
        "transformer": watch.phasor_names[watch.windings],
        "unbalance": watch.phasor_names[watch.buses],
    }
    by_case, statistics, by_node = [], [], []
    for model, cause in np.ndindex(len(MODELS), len(CAUSES)):
        key = {"experiment": experiment, "model": MODELS[model], "cause": CAUSES[cause]}
        table = pd.DataFrame(key, fact_table.index).join(fact_table)
        for quantity, (unit, suffix) in _QUANTITIES.items():
            size = np.array([of_case[model, cause] for of_case in sizes[quantity]], float)
            solved = size[~np.isnan(size).any(axis=1)]
            table[f"{quantity}_error_{suffix}"] = size.max(axis=1) if size.size else np.nan
            if solved.size:
                named = key | {"quantity": quantity, "unit": unit}
                statistics.append(named | _statistics(solved, places[quantity]))
            if quantity == "voltage":
                worst = pd.Series(np.array(places[quantity])[size.argmax(axis=1)])
                table["worst_node"] = worst.where(table["voltage_error_pct"].notna())
                errors = {"node": places[quantity], "voltage_error_pct": np.fmax.reduce(size)}
                by_node.append(pd.DataFrame(key | errors))
        by_case.append(table)
    return pd.concat(by_case), pd.DataFrame(statistics), pd.concat(by_node)


def _statistics(size: Floats, places: Sequence[str]) -> dict[str, Any]:
    """Over every solved case and every place."""
    found = dict(zip((f"p{p}" for p in PERCENTILES), np.percentile(size, PERCENTILES), strict=True))
    worst = places[int(size.max(axis=0).argmax())] if size.any() else None
    return found | {"max": size.max(), "worst_place": worst, "cases": len(size)}


def _ranges(cases: pd.DataFrame) -> pd.DataFrame:
    """The unbroken stretch of each continuation, around a model's own point, within each bound."""
    rows = []
    continuations = cases[cases["experiment"].ne("dispatch") & cases["cause"].isin(CAUSES[::3])]
    for key, table in continuations.groupby(["experiment", "model", "cause"], sort=False):
        levels, errors_pct = table["level"].to_numpy(), table["voltage_error_pct"].to_numpy()
        own_level = 1 if key[0] == "load" and key[1] != "no_load" else 0
        home = np.abs(levels - own_level).argmin()
        for bound_pct in PAPER_BOUNDS_PCT:
            within = errors_pct <= bound_pct
            stretch = np.cumsum(~within)
            inside = levels[within & (stretch == stretch[home])] if within[home] else [np.nan]
            rows.append((*key, bound_pct, inside[0], inside[-1]))
    columns = ["experiment", "model", "cause", "bound_pct", "from_level", "to_level"]
    return pd.DataFrame(rows, columns=columns)


def _figures(scenario: Scenario, step: int, bench: Bench, cases: pd.DataFrame) -> dict[str, Any]:
    by_case = cases["voltage_error_pct"].isna().groupby([cases["experiment"], cases["case"]]).any()
    return {
        "step": step,
        "time": scenario.timeline.time_of(step).isoformat(),
        "load_scale": bench.loading.scale,
        "import_kw": bench.point.reading.import_kw,
        "voltages": len(bench.feeder.watch.voltage_names),
        "currents": len(bench.feeder.network.conductor_names),
        "windings": len(bench.feeder.network.windings),
        "controls": dict(bench.settings),
        "cases": len(by_case),
        "unsolved_cases": int(by_case.sum()),
    }
