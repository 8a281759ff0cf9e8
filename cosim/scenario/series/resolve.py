"""From a series as stated to one value a step."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.scenario.series.spec import FileSeries, Series
from cosim.timeline import Timeline


@dataclass(frozen=True)
class ResolvedSeries:
    """One time-weighted mean a step, through the last step and on as far as the data reach."""

    values: NDArray[np.float64]
    description: str
    files: tuple[Path, ...] = ()


def resolve_series(
    spec: Series, timeline: Timeline, lookahead_steps: int, folder: Path
) -> ResolvedSeries:
    """The values of `timeline.steps` steps, and of up to `lookahead_steps` more."""
    wanted_steps = timeline.steps + lookahead_steps
    if isinstance(spec, FileSeries):
        path = folder / spec.file
        data = pd.read_csv(path, index_col=0, parse_dates=True)[str(spec.column)]
        minutes = data.resample("1min").ffill().loc[timeline.start.tz_localize(None) :]
        means = minutes.resample(timeline.step, origin="start").mean().to_numpy()
        return ResolvedSeries(means[:wanted_steps] * spec.scale, spec.file, (path,))
    if not isinstance(spec, list):
        return ResolvedSeries(np.full(wanted_steps, float(spec)), f"constant {spec:g}")
    if len(spec) < timeline.steps:
        raise InputError(f"the list has {len(spec)} values for {timeline.steps} steps.")
    return ResolvedSeries(np.array(spec[:wanted_steps], dtype=float), "list")
