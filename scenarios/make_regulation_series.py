"""Generate ``series/synthetic_regulation.csv``: two hours of a signal and a load, every 2 s.

Run ``python -m cosim.scenarios.make_regulation_series`` to rewrite the file. The signal is like a
market's fast one: it turns within minutes, is near zero on average, and sometimes rests at a bound.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SEED = 1
SECONDS = np.arange(0, 7200, 2)
WAVES = 40


def _swings(generator: np.random.Generator, shortest_s: float, longest_s: float) -> np.ndarray:
    """A sum of waves with periods in this range, and a standard deviation of 1."""
    periods_s = np.geomspace(shortest_s, longest_s, WAVES)[:, None]
    phases = generator.uniform(0, 2 * np.pi, (WAVES, 1))
    total = (np.sqrt(periods_s) * np.sin(2 * np.pi * SECONDS / periods_s + phases)).sum(axis=0)
    return np.asarray(total / total.std())


def series() -> pd.DataFrame:
    generator = np.random.default_rng(SEED)
    signal = np.clip(0.55 * _swings(generator, 60, 1200), -1, 1)
    load = 0.6 * (1 + 0.04 * _swings(generator, 60, 600))
    return pd.DataFrame({"second": SECONDS, "signal": signal.round(3), "load": load.round(4)})


if __name__ == "__main__":
    path = Path(__file__).parent / "series" / "synthetic_regulation.csv"
    series().to_csv(path, index=False, lineterminator="\n")
