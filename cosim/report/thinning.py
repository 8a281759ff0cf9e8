"""Bounds the points of a long series without losing its extremes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices: TypeAlias = NDArray[np.intp]

MAX_POINTS = 2400


def run_starts(count: int, limit: int = MAX_POINTS) -> Indices:
    """Where each of at most `limit` equal runs of points begins. The last may be shorter."""
    return np.arange(0, count, max(-(-count // limit), 1))


def extremes(values: ArrayLike, limit: int = MAX_POINTS) -> Indices:
    """The positions to keep, in order: both ends, and the lowest and highest of each run."""
    series = np.asarray(values, dtype=float)
    if len(series) <= limit:
        return np.arange(len(series))
    starts = run_starts(len(series), max(limit // 2 - 1, 1))
    length = -(-len(series) // len(starts)) if len(starts) == 1 else starts[1]
    runs = np.pad(series, (0, len(starts) * length - len(series)), mode="edge").reshape(-1, length)
    lowest = np.where(np.isnan(runs), np.inf, runs).argmin(axis=1)
    highest = np.where(np.isnan(runs), -np.inf, runs).argmax(axis=1)
    kept: Any = np.unique(np.r_[0, starts + lowest, starts + highest, len(series) - 1])
    return np.asarray(kept, dtype=np.intp)
