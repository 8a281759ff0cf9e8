"""`cosim.sweep`: a run for every combination of some keys' values, and one table of them all."""

import io
import shutil
import time
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd
from tqdm import tqdm

from cosim.errors import CosimError, CosimWarning, InputError, RunError
from cosim.report.writing import write_report
from cosim.results.sweep import SweepResults
from cosim.scenario.document import find_scenario, plain_copy
from cosim.scenario.loading import ORIGINS
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import System
from cosim.store.base import figures_of, read_summary
from cosim.store.folder import ResultFolder
from cosim.store.sweep import CASES, label_of
from cosim.studies.sweep.case import CaseOutcome, reason_of
from cosim.studies.sweep.grid import Grid, checked_values, folder_name, plain

_NOT_RUN = "not run yet."
_WRITE_EVERY_S = 2.0


def sweep(
    scenario: Scenario | System | str | Path | Mapping[str, Any],
    vary: Mapping[str, Iterable[Any]] | None = None,
    out: str | Path | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
) -> SweepResults:
    """Run every combination of the values in `vary`, such as `{"storage.0.kwh": [200, 400]}`.

    `seeds` repeats each with these seeds, or with so many from 0. `overrides` holds for every case.
    The cases run on `workers` local processes, by default one a core, or on the Dask cluster at
    the address `scheduler`. Cases that `out` already holds are not run again.
    """
    if not (find_spec("dask") and find_spec("distributed")):
        raise InputError('a sweep needs Dask. Install it with: pip install "td-cosim[sweep]"')
    if workers is not None and (scheduler or workers < 1):
        raise InputError("workers: must be 1 or more, and cannot go with a scheduler of your own.")
    grid = _grid_of(scenario, overrides or {}, checked_values(vary or {}, seeds))
    cases = _Cases(grid, progress)
    folder = _open(out, overwrite)
    with folder.locked():
        try:
            _run_missing(cases, folder, scheduler, workers, progress)
        except (RunError, OSError, KeyboardInterrupt) as error:
            rest = f" Finished cases are in {out}; repeat the command to go on." if out else ""
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(f"interrupted.{rest}") from None
            cause = f"cannot write the results: {error}." if isinstance(error, OSError) else error
            raise RunError(f"{cause}{rest}") from error
        results = SweepResults(folder)
        if report:
            write_report(results)
    for text in results.warnings:
        warnings.warn(text, CosimWarning, stacklevel=2)
    return results


def _grid_of(
    scenario: Scenario | System | str | Path | Mapping[str, Any],
    fixed: Mapping[str, Any],
    varied: dict[str, list[Any]],
) -> Grid:
    if isinstance(scenario, str | Path):
        return Grid(find_scenario(scenario), fixed, varied)
    if isinstance(scenario, Mapping):
        return Grid(plain_copy(scenario), fixed, varied)
    if scenario in ORIGINS:
        tables, overrides = ORIGINS[scenario]
        if scenario.digest != Grid(tables, overrides, varied).load({}).digest:
            raise InputError("the scenario's data changed since it was loaded. Load it again.")
        return Grid(tables, overrides | dict(fixed), varied)
    # Cases are made from the file, so whatever else the scenario was loaded with would be lost.
    grid = Grid(scenario.path, fixed, varied)
    if scenario.digest != grid.load({}).digest:
        raise InputError(
            f"{scenario.path.name}: the loaded scenario differs from its file. Give sweep the "
            "file, and the same overrides= as load_scenario."
        )
    return grid


def _open(out: str | Path | None, overwrite: bool) -> ResultFolder:
    if out is not None and not overwrite:
        path = Path(out).expanduser().resolve()
        with suppress(InputError):
            if read_summary(path)["study"] == "sweep":
                return ResultFolder(path)
    return ResultFolder.create(out, overwrite)


class _Cases:
    """What is known of each case. Cases with the same inputs share a folder and a run."""

    def __init__(self, grid: Grid, progress: bool) -> None:
        """Read every case's inputs. A key or a file that no case can use refuses the sweep."""
        self._grid, self.values = grid, list(grid)
        self._labels = grid.labelled_cases()
        self._names: dict[int, str] = {}
        self._refusals: dict[int, str] = {}
        self._reasons: dict[str, str] = {}
        self._figures: dict[str, dict[str, Any]] = {}
        self._runs = 0
        bar = tqdm(self.values, "checking", unit="case", disable=not progress, leave=False, delay=1)
        for case, values in enumerate(bar):
            try:
                self._names[case] = folder_name(grid.load(values))
            except CosimError as error:
                self._refusals[case] = reason_of(error)
                if len(self._refusals) == len(grid):
                    raise type(error)(self._refusals[0]) from None
        for case, refusal in list(self._refusals.items())[:1]:
            warnings.warn(
                f"{len(self._refusals)} of {len(grid)} cases cannot run. The first has "
                f"{label_of(self._labels[case])}: {refusal}",
                CosimWarning,
                stacklevel=3,
            )

    def find_missing(self, folder: ResultFolder) -> list[int]:
        missing: dict[str, int] = {}
        for case, name in self._names.items():
            figures = _figures_in(folder.path / CASES / name)
            if figures is not None:
                self._figures[name] = figures
            else:
                missing.setdefault(name, case)
        return list(missing.values())

    def pack(self, case: int) -> bytes | CaseOutcome:
        try:
            scenario = self._grid.load(self.values[case])
        except CosimError as error:
            return CaseOutcome(reason_of(error))
        if folder_name(scenario) != self._names[case]:
            return CaseOutcome("its input files changed during the sweep. Repeat the command.")
        try:  # a worker cannot import what a script or a notebook has defined
            return bytes(cloudpickle.dumps(scenario))
        except Exception as error:  # anything can refuse to be pickled, in any way
            return CaseOutcome(f"its code cannot be sent to a worker: {reason_of(error)}.")

    def store(self, folder: ResultFolder, case: int, outcome: CaseOutcome) -> None:
        name = self._names[case]
        target = folder.claim(CASES) / name
        if outcome.archive:
            partial = target.with_name(f".{name}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            zipfile.ZipFile(io.BytesIO(outcome.archive)).extractall(partial)
            shutil.rmtree(target, ignore_errors=True)  # the steps of an attempt that failed
            partial.rename(target)
        if (figures := _figures_in(target)) is not None:
            self._figures[name] = figures
        self._reasons[name] = outcome.reason
        self._runs += 1
        for text in outcome.warnings:
            warnings.warn(text, CosimWarning, stacklevel=1)

    def write(self, folder: ResultFolder) -> None:
        rows = [self._row(folder, case) for case in range(len(self.values))]
        finished = sum(row["complete"] for row in rows)
        summary = {
            "complete": finished == len(rows),
            "scenario": self._grid.name,
            "cases": len(rows),
            "finished": finished,
            "failed": sum(row["reason"] not in ("", _NOT_RUN) for row in rows),
            "runs": self._runs,
            "varied": self._grid.labels,
            "overrides": plain(dict(self._grid.fixed)),
        }
        folder.write_summary("sweep", summary)
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: [row.get(name) for row in rows] for name in names}
        folder.write_table("sweep.csv", pd.DataFrame(columns, dtype=object))  # counts stay whole

    def _row(self, folder: ResultFolder, case: int) -> dict[str, Any]:
        name, reason = self._names.get(case, ""), ""
        if case in self._refusals:
            reason = self._refusals[case]
        elif name not in self._figures:
            reason = self._reasons.get(name, _NOT_RUN)
        kept = name in self._figures or (name and (folder.path / CASES / name).is_dir())
        row = {"case": case, **self._labels[case], "complete": name in self._figures}
        figures = {k: v for k, v in self._figures.get(name, {}).items() if k not in row}
        return row | {"reason": reason, "folder": f"{CASES}/{name}" if kept else ""} | figures


def _figures_in(path: Path) -> dict[str, Any] | None:
    """None unless the run is complete: a part's sums would pass for the whole's."""
    try:
        summary = read_summary(path)
    except InputError:
        return None
    numbers = figures_of(summary)
    return numbers if summary["complete"] else None


def _run_missing(
    cases: _Cases, folder: ResultFolder, scheduler: str | None, workers: int | None, progress: bool
) -> None:
    missing = cases.find_missing(folder)
    folder.claim("sweep.csv").unlink(missing_ok=True)  # it must never meet another grid's summary
    cases.write(folder)
    if not missing:
        return
    from cosim.studies.sweep.cluster import Cluster

    total, due = len(cases.values), 0.0
    bar = tqdm(
        total=total, initial=total - len(missing), unit="case", disable=not progress, leave=False
    )
    try:
        with bar, Cluster(scheduler, workers, len(missing)) as cluster:
            for case, outcome in cluster.run(missing, cases.pack):
                cases.store(folder, case, outcome)
                bar.update()
                if (began := time.monotonic()) > due:  # a long table is written less often
                    with suppress(PermissionError):  # on Windows, while a spreadsheet shows it
                        cases.write(folder)
                    due = began + max(_WRITE_EVERY_S, 50 * (time.monotonic() - began))
    finally:
        cases.write(folder)
