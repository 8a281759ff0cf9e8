"""From a series as stated to one value a step."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.pieces import ENDING, HeldValues
from cosim.readers.series.samples import interval_means, play, step_edges, warn
from cosim.readers.series.spec import FileSeries, Series
from cosim.readers.series.sunshine import check_against_sun, check_unit, is_sunshine
from cosim.readers.series.weather import load_weather, weather_samples
from cosim.timeline import Timeline


@dataclass(frozen=True)
class ResolvedSeries:
    """One time-weighted mean a step, through the last step and on as far as the data reach."""

    values: NDArray[np.float64]
    description: str
    files: tuple[Path, ...] = ()
    pieces: HeldValues | None = None
    """With ticks, if the series changes within a step."""

    def at_ticks(self, step: int, timeline: Timeline) -> NDArray[np.float64]:
        """One mean for each tick of a step."""
        if self.pieces is None:
            return np.full(timeline.ticks, self.values[step])
        ticks = np.arange(step * timeline.ticks, (step + 1) * timeline.ticks + 1)
        return self.pieces.means(ticks * (timeline.step_microseconds // timeline.ticks))

    @property
    def fingerprint(self) -> bytes:
        return self.values.tobytes() + (self.pieces.digest.encode() if self.pieces else b"")

    def saved(self, folder: Path, subfolder: str) -> Any:
        """As a scenario in `folder` states it without the file that it came from."""
        return self.pieces.save(folder, subfolder) if self.pieces else self.values.tolist()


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
    if len(spec) >= timeline.steps * timeline.ticks > 2 * wanted_steps:
        warn(
            f"a list of {len(spec):,} values is read as one a step, not one a tick. For one a "
            "tick, give a file or a pandas Series with times."
        )
    values = np.array(spec[:wanted_steps], dtype=float)
    return ResolvedSeries(values, f"list of {len(spec)} values, one a step; {_range(values)}")


def _resolve_file(
    spec: FileSeries, timeline: Timeline, lookahead_steps: int, folder: Path, sunshine: bool
) -> ResolvedSeries:
    path = spec.path(folder)
    if path.name.endswith(ENDING):
        return _resolve_stored(path, spec, timeline, lookahead_steps)
    if spec.is_file and (year := load_weather(path, spec.encoding)):
        samples = weather_samples(path, year, spec, timeline, lookahead_steps)
    else:
        from cosim.readers.series.table_samples import table_samples  # slow to import

        samples, spec = table_samples(path, spec, timeline, lookahead_steps)
    starts, unscaled, edges, coverage = play(samples, spec, timeline, lookahead_steps)
    with np.errstate(over="ignore"):
        values = interval_means(starts, unscaled, edges) * spec.scale + spec.offset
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
    files = (path.resolve(),) if spec.is_file else ()
    if not timeline.ticks:
        return ResolvedSeries(values, description, files)
    pieces = HeldValues.of(starts, unscaled, int(edges[-1]), spec.scale, spec.offset)
    return ResolvedSeries(values, description, files, _if_finer(pieces, timeline))


def _resolve_stored(
    path: Path, spec: FileSeries, timeline: Timeline, lookahead_steps: int
) -> ResolvedSeries:
    pieces = HeldValues.read(path, spec.scale, spec.offset)
    edges = step_edges(0, timeline, timeline.steps + lookahead_steps)
    if len(edges := edges[edges <= pieces.edges[-1]]) <= timeline.steps:
        raise InputError(f"{path}: covers only {len(edges) - 1} steps. Lower `time.steps`.")
    values = pieces.means(edges)
    description = f"{path.name}, as a run stored it; {_range(values)}"
    return ResolvedSeries(values, description, (path.resolve(),), _if_finer(pieces, timeline))


def _if_finer(pieces: HeldValues, timeline: Timeline) -> HeldValues | None:
    is_finer = timeline.ticks and (pieces.edges % timeline.step_microseconds).any()
    return pieces if is_finer else None


def _range(values: NDArray[np.float64]) -> str:
    return f"range {values.min():g} to {values.max():g}"
