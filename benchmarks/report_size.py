"""How large, slow and hungry the report is for a long run.

    python benchmarks/report_size.py RESULT_FOLDER [STEPS ...]

The steps of a finished run are repeated to each length, so the long runs are synthetic.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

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
        peak = max(peak, child.memory_info().rss)
        time.sleep(0.05)
    if child.returncode:
        raise SystemExit(child.returncode)
    return time.perf_counter() - started, peak / 1e6


def main() -> None:
    print("| steps | report (MB) | time (s) | peak memory (MB) |\n|---|---|---|---|")
    for steps in map(int, sys.argv[2:] or ("2160", "105120")):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "long")
            lengthen(Path(sys.argv[1]), folder, steps)
            seconds, peak_mb = measure(folder)
            size_mb = (folder / "report.html").stat().st_size / 1e6
        print(f"| {steps:,} | {size_mb:.1f} | {seconds:.1f} | {peak_mb:.0f} |")


if __name__ == "__main__":
    main()
