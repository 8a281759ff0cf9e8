"""A series that changes within a step, kept as it was read. Its size is that of its data."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv

from cosim.errors import InputError
from cosim.readers.series.samples import Times, Values, interval_means

ENDING = ".pieces.csv"
"""Of the files in which a result folder keeps such series."""


@dataclass(frozen=True, eq=False)
class HeldValues:
    """Each value holds from one edge to the next. Edges are microseconds from the run's start."""

    edges: Times
    unscaled: Values
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(
        cls, starts: Times, values: Values, end: int, scale: float, offset: float
    ) -> "HeldValues":
        """Those between 0 and `end`, with equal neighbours merged."""
        used = slice(np.searchsorted(starts, 0, "right") - 1, np.searchsorted(starts, end))
        starts, values = np.maximum(starts[used], 0), values[used]
        changes = np.append(True, values[1:] != values[:-1])
        return cls(np.append(starts[changes], end), values[changes], scale, offset)

    @classmethod
    def read(cls, path: Path, scale: float, offset: float) -> "HeldValues":
        try:
            rows = pyarrow.csv.read_csv(path).to_pandas()  # which keeps every bit
            edges, values = rows["microsecond"].to_numpy(np.int64), rows["value"].to_numpy(float)
            is_whole = edges[0] == 0 and (np.diff(edges) > 0).all() and np.isnan(values[-1])
            if is_whole and np.isfinite(values[:-1]).all():
                return cls(edges, values[:-1], scale, offset)
        except (ValueError, KeyError, IndexError, TypeError):
            pass
        raise InputError(f"{path}: is not as a run stored it. Name the series' own file.")

    @property
    def values(self) -> Values:
        return self.unscaled * self.scale + self.offset

    @cached_property
    def digest(self) -> str:
        scaling = np.array([self.scale, self.offset], float)
        parts = (self.edges, self.unscaled, scaling)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def means(self, edges: Times) -> Values:
        """Between edges at equal distances."""
        first = np.searchsorted(self.edges, edges[0], "right") - 1
        used = slice(first, np.searchsorted(self.edges, edges[-1]))
        means = interval_means(self.edges[used], self.unscaled[used], edges)
        return means * self.scale + self.offset

    def save(self, folder: Path, subfolder: str) -> dict[str, Any]:
        """Write the file, and return the series as a scenario in `folder` states it."""
        file = Path(subfolder, f"{self.digest[:16]}{ENDING}")
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        rows = pd.DataFrame({"microsecond": self.edges, "value": np.append(self.unscaled, np.nan)})
        if not (folder / file).is_file():  # many devices may follow one series
            rows.to_csv(folder / file, index=False, lineterminator="\n")
        return {"file": file.as_posix(), "scale": self.scale, "offset": self.offset}
