"""`cosim.compare`: finished runs side by side."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from cosim.errors import CosimWarning, InputError
from cosim.report.money_caveats import older_benefit
from cosim.report.view import copies_of, makes_offers, offered_nothing
from cosim.report.writing import write_report
from cosim.results.compare import CompareResults
from cosim.results.loading import load_results
from cosim.scenario.schema.settings import Settings
from cosim.store.base import Stored, figures_of
from cosim.store.compare import HEADLINES, OPTIMUM, deciding_figure, is_sound
from cosim.store.folder import ResultFolder
from cosim.store.run import StoredRun
from cosim.store.scenario_keys import differing_keys
from cosim.store.standing import coarse_ticks, exceeded_anyway, faults
from cosim.store.system_summary import with_copies
from cosim.store.ticks import TICKS, peak_import_kw
from cosim.wording import listed

Run: TypeAlias = StoredRun | str | Path

_CONDITIONS = {
    "loads": r"loads\.|feeder\.(load|load_shapes|source_pu)$|simulators\.|helics\.",
    "feeders": r"feeder\.master$|feeders\.\*\.name$|(operator\.)?copies$",
    "network limits": r"feeder\.(v_m.._pu|voltage_across|\w*limits|max_\w+)$",
    "ticks": r"time\.tick_seconds$",
    "weather": r"weather\.",
    "prices": r"market\.\w+_price$|operator\.refill_cost_per_mwh$",
    "rules for paying reserve": r"market\.baseline$",
    "power systems": r"operator\.(case$|demand|generators\.|lines\.|events\.|units\.|loads\.)"
    r"|operator\.(commitment$|reserve_)",
    "seeds, so chance differs too": r"seed$",
    "scenario formats, whose defaults differ": r"format$",
}
"""What a run is given, as against what it does with it: a pattern of the keys of each."""
_NOT_OF_THE_OPTIMUM = r"(^|\.)(seed|format|market\.(baseline|reg_\w+|reactive_price))$"
_OF_COMMANDS = ("delivered_share", "max_tracking_error_kw", "missed_commands")
_BY_STEP = {
    "actual_kw": "sum", "passive_kw": "sum", "lower_kw": "sum", "upper_kw": "sum",
    "actual_kvar": "sum", "losses_kw": "sum", "curtailed_kw": "sum", "missing_kwh": "sum",
    "v_min_pu": "min", "v_max_pu": "max", "max_line_loading": "max",
    "max_transformer_loading": "max",
}  # fmt: skip
_KEYS_NAMED = 3


def compare(
    runs: Mapping[str, Run] | Iterable[Run],
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    report: bool = True,
) -> CompareResults:
    """Set runs side by side: the scenario keys that differ, their figures, and their steps.

    `runs` are results or result folders, by name or in a list. A `CosimWarning` says where they
    are not comparable. Without `out`, the comparison lies in a temporary folder.
    """
    named = _named(runs)
    _refuse_to_replace(named, out)
    planned = [run.summary["planned_steps"] for run in named.values()]
    differences = differing_keys([run.folder for run in named.values()], planned)
    table, steps = _table(named, differences), _steps(named)
    unlike = list(_unlike(named, differences))
    figure = deciding_figure(table)
    values, place = table[figure].astype(float), list(table).index("faults") + 1
    ranks = (
        values.round(2).where(is_sound(table) & (not unlike)).rank(method="min", ascending=False)
    )
    table.insert(place, "rank", ranks.astype("Int64"))
    if (table["method"] == OPTIMUM).any():
        table.insert(place + 1, "share_of_optimum", _shares(named, values))
    summary = {
        "complete": True,
        "scenario": listed(list(dict.fromkeys(run.summary["scenario"] for run in named.values()))),
        "runs": list(named),
        "finished_steps": [run.summary["steps"] for run in named.values()],
        "zone": next(iter(named.values())).summary["zone"],
        "differences": differences,
        "unlike": unlike,
        "troubles": list(_troubles(named)),
    }
    folder = ResultFolder.create(out, overwrite)
    with folder.locked():
        folder.write_table("compare.csv", table)
        folder.write_table("steps.csv", steps)
        folder.write_summary("compare", summary)
        results = CompareResults(folder)
        if report:
            write_report(results)
    for text in results.warnings:
        warnings.warn(text, CosimWarning, stacklevel=2)
    return results


def _named(runs: Mapping[str, Run] | Iterable[Run]) -> dict[str, StoredRun]:
    if isinstance(runs, str | os.PathLike | Stored) or not isinstance(runs, Iterable):
        runs = [runs]
    opened = [_opened(run) for run in (runs.values() if isinstance(runs, Mapping) else runs)]
    if len(opened) < 2:
        raise InputError(f"compare needs two runs or more, and got {len(opened)}.")
    names = list(map(str, runs)) if isinstance(runs, Mapping) else _names(opened)
    if len(set(names)) < len(names) or not all(name.strip() for name in names):
        raise InputError(f"give each run a name of its own, not {', '.join(map(repr, names))}.")
    return dict(zip(names, opened, strict=True))


def _opened(run: object) -> StoredRun:
    results = load_results(Path(run)) if isinstance(run, str | os.PathLike) else run
    if isinstance(results, StoredRun):
        # A run that is still going must not grow between one table and the next.
        return StoredRun(results._folder)._upgraded
    if not isinstance(results, Stored):
        raise InputError(
            f"compare takes what cosim.run returns, or its folder, not a {type(run).__name__}."
        )
    study = results.summary["study"]
    hint = " Name some of the folders in its cases/." * (study == "sweep")
    raise InputError(
        f"{results.folder}: holds the results of {study}, and compare takes runs.{hint}"
    )


def _names(runs: list[StoredRun]) -> list[str]:
    """The first kind of name that tells all the runs apart."""
    choices = [[str(run.summary[key]) for run in runs] for key in ("method", "scenario", "policy")]
    if not any(re.fullmatch(r"cosim-\w{8}", run.folder.name) for run in runs):  # as if temporary
        paths = [["/".join(run.folder.parts[-depth:]) for run in runs] for depth in (1, 2, 3)]
        choices = paths + choices
    numbered = [f"run {place}" for place in range(1, len(runs) + 1)]
    return next((names for names in choices if len(set(names)) == len(runs)), numbered)


def _refuse_to_replace(named: Mapping[str, StoredRun], out: str | Path | None) -> None:
    for name, run in named.items() if out is not None else ():
        if run.folder.resolve().is_relative_to(Path(str(out)).expanduser().resolve()):
            raise InputError(f'{out}: holds the run "{name}" itself. Choose another folder.')


def _table(named: Mapping[str, StoredRun], differences: Mapping[str, list[str]]) -> pd.DataFrame:
    rows = []
    for place, (name, run) in enumerate(named.items()):
        summary = run.summary
        row: dict[str, Any] = {"run": name}
        row |= {key: texts[place] for key, texts in differences.items()}
        row |= {"complete": run.complete, "faults": "; ".join(faults(summary))}
        figures = _figures(run) if run.complete else {}  # a part's sums would pass for the whole's
        row |= {key: figures.get(key) for key in HEADLINES if key != "share_of_optimum"}
        row |= {key: summary[key] for key in ("scenario", "method", "steps", "step_minutes")}
        rows.append(row | {key: value for key, value in figures.items() if key not in row})
    columns = dict.fromkeys(key for row in rows for key in row)
    cells = {key: [row.get(key) for row in rows] for key in columns}
    return pd.DataFrame(cells, dtype=object)  # counts stay whole


def _shares(named: Mapping[str, StoredRun], values: "pd.Series[float]") -> list[float]:
    """Of the first optimum that had the run's task. There is no share of an optimum of nothing."""
    runs, shares = list(named.values()), []
    optima = [k for k, run in enumerate(runs) if run.summary["method"] == OPTIMUM]
    for run, value in zip(runs, values, strict=True):
        best = next((values[k] for k in optima if _has_the_task(runs[k], run)), math.nan)
        shares.append(value / best if round(best, 2) > 0 else math.nan)
    return shares


def _has_the_task(optimum: StoredRun, run: StoredRun) -> bool:
    pair = {"optimum": optimum, "run": run}
    steps = [one.summary["planned_steps"] for one in pair.values()]
    keys = differing_keys([optimum.folder, run.folder], steps)
    heeded = {key: texts for key, texts in keys.items() if not re.search(_NOT_OF_THE_OPTIMUM, key)}
    return not any(_unlike(pair, heeded))


def _figures(run: StoredRun) -> dict[str, Any]:
    steps = with_copies(run.steps, copies_of(run))
    figures = {key: value for key, value in figures_of(run.summary).items() if not pd.isna(value)}
    figures |= {
        "missed_commands": int((~steps["delivered"]).sum()),
        "v_min_pu": float(steps["v_min_pu"].min()),
        "v_max_pu": float(steps["v_max_pu"].max()),
        "peak_import_kw": float(steps.groupby("step")["actual_kw"].sum().max()),
    }
    if "tick_seconds" in run.summary:
        figures["peak_import_kw"] = peak_import_kw(run._chunks(TICKS), copies_of(run))
    if not makes_offers(run) or (offered_nothing(run) and not figures["missed_commands"]):
        return {key: value for key, value in figures.items() if key not in _OF_COMMANDS}
    return figures


def _steps(named: Mapping[str, StoredRun]) -> pd.DataFrame:
    """All of a run's feeders together. There is a `time` if the runs begin at one."""
    parts = []
    for name, run in named.items():
        if steps := run.summary["steps"]:
            how = {
                column: way for column, way in _BY_STEP.items() if run.steps[column].notna().any()
            }
            rows = with_copies(run.steps, copies_of(run))
            part = rows.groupby("step").agg({"time": "first"} | how).head(steps).reset_index()
            part.insert(0, "run", name)
            parts.append(part.assign(time=part["time"].map(str)))
    if not parts:
        raise InputError("none of these runs has a finished step. Go on with cosim run --resume.")
    table = pd.concat(parts, ignore_index=True)
    return table if len(_starts(named)) == 1 else table.drop(columns="time")


def _starts(named: Mapping[str, StoredRun]) -> set[pd.Timestamp]:
    return {run.steps["time"].iloc[0] for run in named.values() if len(run.steps)}


def _unlike(named: Mapping[str, StoredRun], differences: Mapping[str, Any]) -> Iterator[str]:
    """The ways in which the runs were not given the same task."""

    def each(values: Iterable[str]) -> str:
        return "; ".join(f"{name}: {value}" for name, value in zip(named, values, strict=True))

    minutes = [run.summary["step_minutes"] for run in named.values()]
    hours = [r.summary["planned_steps"] * r.summary["step_minutes"] / 60 for r in named.values()]
    if len(_starts(named)) > 1 or len({round(length, 6) for length in hours}) > 1:
        starts = (
            f" from {r.steps['time'].iloc[0]}" if len(r.steps) else "" for r in named.values()
        )
        periods = (f"{length:g} h{start}" for length, start in zip(hours, starts, strict=True))
        yield f"The runs cover different periods ({each(periods)})."
    if len(set(minutes)) > 1:
        yield f"The runs have different steps ({each(f'{m:g} minutes' for m in minutes)})."
    conditions: dict[str, list[str]] = {}
    for key in differences:
        if condition := _condition_of(key):
            conditions.setdefault(condition, []).append(key)
    for condition, keys in conditions.items():
        more = [f"{len(keys) - _KEYS_NAMED} more"] * (len(keys) > _KEYS_NAMED)
        yield f"The runs have different {condition}: see {listed([*keys[:_KEYS_NAMED], *more])}."
    for name, run in named.items():
        if run.summary["steps"] and pd.isna(run.summary["benefit"]):
            yield (
                f'"{name}" was written in an older format, without benefit, transformer loading or '
                "unbalance. Run its scenario.toml again."
            )


def _condition_of(key: str) -> str | None:
    own = key if key == "feeders.*.name" else re.sub(r"^feeders\.[^.]+\.", "", key)
    for condition, pattern in _CONDITIONS.items():
        if re.match(pattern, own):
            return condition
    table, dot, _ = own.partition(".")
    return "fleets" if dot and (table == "kinds" or table not in Settings.model_fields) else None


def _troubles(named: Mapping[str, StoredRun]) -> Iterator[str]:
    for name, run in named.items():
        summary = run.summary
        if not run.complete:
            done = f"{summary['steps']:,} of {summary['planned_steps']:,} steps"
            yield f'"{name}" is unfinished, with {done}, so its figures are left out.'
        if found := faults(summary):
            yield f'"{name}" {listed(found)}.'
        for text in (*older_benefit(run), *coarse_ticks(summary)) if summary["steps"] else ():
            yield f'"{name}": {text}'
        if remark := exceeded_anyway(summary):
            yield f'In "{name}", {remark}.'
