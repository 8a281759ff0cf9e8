"""From a series as stated to one value a step."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.samples import step_means
from cosim.readers.series.spec import FileSeries, Series
from cosim.readers.series.sunshine import check_against_sun, check_unit, is_sunshine
from cosim.readers.series.table_samples import table_samples
from cosim.readers.series.weather import load_weather, weather_samples
from cosim.timeline import Timeline


@dataclass(frozen=True)
class ResolvedSeries:
    """One time-weighted mean a step, through the last step and on as far as the data reach."""

    values: NDArray[np.float64]
    description: str
    files: tuple[Path, ...] = ()


def resolve_series(
    spec: Series, timeline: Timeline, lookahead_steps: int, folder: Path, sunshine: bool = False
) -> ResolvedSeries:
    """The values of `timeline.steps` steps, and of up to `lookahead_steps` more.

    `sunshine` says that they are that, whatever the column is called.
    """
    if isinstance(spec, FileSeries):
        return _resolve_file(spec, timeline, lookahead_steps, folder, sunshine)
    wanted_steps = timeline.steps + lookahead_steps
    if not isinstance(spec, list):
        return ResolvedSeries(np.full(wanted_steps, float(spec)), f"constant {spec:g}")
    if len(spec) < timeline.steps:
        raise InputError(
            f"the list has {len(spec)} values for {timeline.steps} steps. Give one value a step, "
            "or lower `time.steps`."
        )
    values = np.array(spec[:wanted_steps], dtype=float)
    return ResolvedSeries(values, f"list of {len(spec)} values, one a step; {_range(values)}")


def _resolve_file(
    spec: FileSeries, timeline: Timeline, lookahead_steps: int, folder: Path, sunshine: bool
) -> ResolvedSeries:
    path = spec.path(folder)
    if spec.is_file and (year := load_weather(path, spec.encoding)):
        samples = weather_samples(path, year, spec, timeline, lookahead_steps)
    else:
        samples, spec = table_samples(path, spec, timeline, lookahead_steps)
    means, coverage = step_means(samples, spec, timeline, lookahead_steps)
    with np.errstate(over="ignore"):
        values = means * spec.scale + spec.offset
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the scaled values overflow. Lower `scale`.")
    reading = f"read as {samples.reading}"
    if "stamped" not in reading:
        reading += f", stamped at the {samples.position}"
    if sunshine or is_sunshine(samples.header):
        check_against_sun(samples, spec, timeline)
    if samples.unit:
        reading += f", in {samples.unit.name} a row"
        check_unit(samples, samples.unit, spec, sunshine)
    played = f"played from {samples.time_name(samples.origin)}"
    description = (
        f"{path.name}, {samples.source}: {coverage}; {reading}; {played}; {_range(values)}"
    )
    return ResolvedSeries(values, description, (path.resolve(),) if spec.is_file else ())


def _range(values: NDArray[np.float64]) -> str:
    return f"range {values.min():g} to {values.max():g}"
