"""One day out of a ten-year CSV of minutes, against `pandas.read_csv` of the same file.

    python benchmarks/long_file.py

The data are synthetic. Each reading runs in a process of its own, and its imports do not count.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from cosim.readers.series import FileSeries, resolve_series
from cosim.timeline import Timeline

DAY, ZONE = "2020-07-17", "America/Chicago"


def write_file(path: Path) -> None:
    """Local time, with its clock changes. A value tells its minute of the day."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("time,price\n")
        for year in range(2014, 2024):
            ends = str(year), str(year + 1)
            times = pd.date_range(*ends, freq="min", tz=ZONE, inclusive="left").tz_localize(None)
            prices = (year - 2000 + (times.hour * 60 + times.minute) / 100).to_numpy().round(2)
            pd.DataFrame({"price": prices}, times).to_csv(file, header=False, lineterminator="\n")


def read_day(path: Path) -> None:
    timeline = Timeline(pd.Timestamp(DAY, tz=ZONE), 60, 24)
    values = resolve_series(FileSeries(file=path.name), timeline, 0, path.parent).values
    np.testing.assert_allclose(values, 20 + (np.arange(24) * 60 + 29.5) / 100)


def measure(reader: str, path: Path) -> tuple[float, float]:
    """CPU seconds, and the most memory in bytes above what the process held before."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> float:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)
        return time.thread_time()

    with ThreadPoolExecutor(1) as pool:
        began, watching = time.process_time(), pool.submit(watch)
        try:
            pd.read_csv(path) if reader == "pandas" else read_day(path)
        finally:
            done.set()
        seconds = time.process_time() - began - watching.result()
    return seconds, max(sizes) - sizes[0]


def figures() -> dict[str, list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        write_file(path := Path(folder, "ten_years.csv"))
        return {
            reader: json.loads(subprocess.check_output([sys.executable, __file__, reader, path]))
            for reader in ("pandas", "cosim")
        }


def ratios() -> tuple[float, float]:
    """cosim's time and peak memory, each as a multiple of that of pandas."""
    found = figures()
    return found["cosim"][0] / found["pandas"][0], found["cosim"][1] / found["pandas"][1]


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[1], Path(sys.argv[2]))))
    else:
        for name, (cpu_s, peak) in figures().items():
            print(f"{name:8} {cpu_s:5.1f} s {peak / 1e6:6.0f} MB")
