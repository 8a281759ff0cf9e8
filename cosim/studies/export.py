"""`cosim export`: one step of a run as a script for plain OpenDSS."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.errors import InputError, RunError, did_you_mean
from cosim.grid.network import Port
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.model import read_model, write_data_files
from cosim.grid.opendss.primitives import import_kva
from cosim.grid.opendss.snapshot import snapshot_script
from cosim.grid.opendss.syntax import comment
from cosim.results.loading import load_results
from cosim.results.run import RunResults
from cosim.scenario.resolved import Scenario
from cosim.scenario.resolving import resolve_document
from cosim.scenario.validation import blaming
from cosim.store.folder import ResultFolder
from cosim.studies.stored_inputs import stored_feeders, stored_positions

_AGREEMENT_KW, _AGREEMENT_SHARE = 0.01, 1e-5


class Exported(NamedTuple):
    script: Path
    import_kw: float
    """What OpenDSS gives for the script."""
    reported_kw: float
    """What the run reported."""


def export(
    folder: str | Path,
    step: int,
    out: str | Path | None = None,
    *,
    feeder: str | None = None,
    overwrite: bool = False,
) -> Exported:
    """Write the script, with the model's data files beside it, then solve it as a check.

    No Python that the folder stores is run.
    """
    results = load_results(folder)
    if not isinstance(results, RunResults):
        study = results.summary["study"]
        raise InputError(f"{folder}: holds a {study}, which has no steps. Give a run's folder.")
    if "tick_seconds" in results.summary:
        raise InputError(
            f"{folder}: with time.tick_seconds, a step is many power flows, and no script gives "
            "its figures. Check it with cosim verify, or export a run without ticks."
        )
    finished = results.summary["steps"]
    if not 0 <= step < finished:
        hint = f"Its steps are 0 to {finished - 1}." if finished else "Resume the run first."
        raise InputError(f"--step {step}: {folder} has no such step. {hint}")
    if out is not None:
        path = Path(out).expanduser()
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{out}: exists. Name a new file, or pass --overwrite to replace one.")
    try:
        feeders = stored_feeders(results.folder)
        name = _chosen_feeder(list(feeders), feeder)
        scenario = _without_code(name, *feeders[name])
    except KeyError as error:
        raise InputError(f"{folder}: its scenario has no key {error}. Repeat the run.") from None
    if out is None:
        stem = re.sub(r"[^\w -]", "_", f"{name}_step") if len(feeders) > 1 else "step"
        path = ResultFolder(results.folder).claim("export") / f"{stem}_{step}.dss"
        for file in (path.name, *dict(scenario.model.data_files)):
            (path.parent / file).unlink(missing_ok=True)  # it might be a link to elsewhere
    steps = results.steps
    row = steps[(steps["step"] == step) & (steps["feeder"] == scenario.name)].iloc[0]
    lines = _script(results, scenario, row)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_data_files(scenario.model, path.parent)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return _checked(path, float(row["actual_kw"]))


def _chosen_feeder(feeders: list[str], name: str | None) -> str:
    names = ", ".join(feeders)
    if name is None and len(feeders) > 1:
        raise InputError(f"--feeder: the run has several feeders. Choose from {names}.")
    if name is not None and name not in feeders:
        hint = did_you_mean(name, feeders) or f" Choose from {names}."
        raise InputError(f'--feeder: the run has no feeder "{name}".{hint}')
    return feeders[0] if name is None else name


def _without_code(name: str, path: Path, stored: dict[str, Any]) -> Scenario:
    """The feeder and its load alone. The tables that can name Python are never read."""
    tables = {key: stored[key] for key in stored if key in ("format", "time", "feeder", "loads")}
    tables |= {"name": name, "market": {"energy_price": 0}, "controller": {"horizon_steps": 1}}
    with blaming(path.name):
        return resolve_document(tables, path.resolve())


def _rows(results: RunResults, table: str, step: int, feeder: str) -> pd.DataFrame:
    """Read in pieces, since a long run's tables may not fit in memory."""
    parts = [
        chunk[(chunk["step"] == step) & (chunk["feeder"] == feeder)]
        for chunk in results._chunks(table)
    ]
    return pd.concat(parts) if parts else results.table(table)


def _script(results: RunResults, scenario: Scenario, row: "pd.Series[float]") -> list[str]:
    step = int(row["step"])
    # Another simulator may have driven these two, so the record counts and not the scenario.
    source_pu = None if pd.isna(row.get("source_pu")) else float(row["source_pu"])
    loading = replace(scenario.loading(step), scale=float(row["load_scale"]), source_pu=source_pu)
    controls = _rows(results, "controls", step, scenario.name)
    applied = _rows(results, "setpoints", step, scenario.name)
    ports = [Port(bus, int(a), int(b)) for bus, a, b in (p.rsplit(".", 2) for p in applied["port"])]
    header = [
        f"Step {step} of {scenario.name}, from {row['time']}. Written by cosim export.",
        f"Import {row['actual_kw']:.3f} kW; voltages {row['v_min_pu']:.5f} to "
        f"{row['v_max_pu']:.5f} pu.",
    ]
    return [
        *map(comment, header),
        *snapshot_script(
            scenario.model,
            scenario.network,
            loading,
            stored_positions(controls),
            ports,
            np.asarray(applied["p_kw"] + 1j * applied["q_kvar"]),
            applied["device"].tolist(),
        ),
    ]


def _checked(path: Path, reported_kw: float) -> Exported:
    dss = open_circuit(read_model(path))
    dss.Solution.Solve()
    import_kw = import_kva(dss).real
    if not abs(import_kw - reported_kw) <= _AGREEMENT_KW + _AGREEMENT_SHARE * abs(reported_kw):
        raise RunError(
            f"{path}: gives an import of {import_kw:.3f} kW, but the run reported "
            f"{reported_kw:.3f} kW. If the folder's files were edited, repeat the run."
        )
    return Exported(path, import_kw, reported_kw)
