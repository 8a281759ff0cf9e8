"""How large, slow and hungry the report is for a long run.

    python benchmarks/report_size.py [RESULT_FOLDER] [--steps 2160 ...]

The steps of a finished run are repeated to each length, so the long runs are synthetic.
Without a folder, that run is the scenario `ieee123`.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from common import load, print_table

import cosim
from cosim.store.journal import ROW_GROUP_ROWS


def lengthen(source: Path, target: Path, steps: int) -> None:
    results = cosim.load_results(source)
    period, minutes = results.summary["steps"], results.summary["step_minutes"]
    shutil.copytree(source, target)
    for name in results.table_names:
        table = results.table(name)
        if "step" not in table or table.empty:
            continue
        parquet, writer = (target / f"{name}.parquet").exists(), None
        repeats = max(ROW_GROUP_ROWS // len(table), 1)
        for first in range(0, steps, period * repeats):
            part = table.iloc[np.tile(np.arange(len(table)), repeats)].copy()
            shift = first + period * np.repeat(np.arange(repeats), len(table))
            part[part.columns.intersection(["step", "for_step"])] += shift[:, None]
            if "time" in part:
                part["time"] = (part["time"] + pd.to_timedelta(shift * minutes, "min")).astype(str)
            rows = pa.Table.from_pandas(part[part["step"] < steps], preserve_index=False)
            writer = writer or (
                pq.ParquetWriter(target / f"{name}.parquet", rows.schema)
                if parquet
                else pyarrow.csv.CSVWriter(target / f"{name}.csv", rows.schema)
            )
            writer.write_table(rows)
        if writer:
            writer.close()
    summary = results.summary | {"steps": steps, "planned_steps": steps}
    (target / "summary.json").write_text(json.dumps(summary), encoding="utf-8")


def measure(folder: Path) -> tuple[float, float]:
    """The seconds and the peak megabytes of a fresh process that writes the report."""
    code = "import sys, cosim.cli; sys.exit(cosim.cli.main(['report', sys.argv[1]]))"
    started, peak = time.perf_counter(), 0
    child = psutil.Popen([sys.executable, "-c", code, folder], stdout=subprocess.DEVNULL)
    while child.poll() is None:
        with suppress(psutil.NoSuchProcess):  # it may end between the two calls
            peak = max(peak, child.memory_info().rss)
        time.sleep(0.05)
    if child.returncode:
        raise SystemExit(child.returncode)
    return time.perf_counter() - started, peak / 1e6


def row(source: Path, steps: int) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        lengthen(source, folder := Path(scratch, "long"), steps)
        seconds, peak_mb = measure(folder)
        size_mb = (folder / "report.html").stat().st_size / 1e6
    return [f"{steps:,}", f"{size_mb:.1f}", f"{seconds:.1f}", f"{peak_mb:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--steps", type=int, nargs="+", default=[2160])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        source = arguments.folder or Path(scratch, "run")
        if not arguments.folder:
            cosim.run(load("ieee123"), source, progress=False, report=False)
        columns = ("Steps", "Report, MB", "Seconds", "Peak memory, MB")
        print_table(columns, (row(source, steps) for steps in arguments.steps), 0)


if __name__ == "__main__":
    main()
