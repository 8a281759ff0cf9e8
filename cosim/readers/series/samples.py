"""Values in time, and their means over the steps of a study. Times are in microseconds."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.errors import CosimWarning, InputError
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import DAY, HOUR, MINUTE, SECOND
from cosim.timeline import Timeline

Times = NDArray[np.int64]
Values = NDArray[np.float64]

_MISSING_CODES = (-999, -999.9, -9900, -9999, -9999.9, -99999)
_NEIGHBOURS = 25


@dataclass(frozen=True)
class Fault:
    """Rows that are wrong, which matters only if the study uses them."""

    rows: NDArray[np.bool_]
    problem: Callable[[int], str]


@dataclass(frozen=True)
class SumUnit:
    """Of sunshine that is summed over each row's interval, and so is not in W/m²."""

    name: str
    wh_per_m2: float


@dataclass(frozen=True)
class Samples:
    """A file's rows in any order. NaN is a missing value; `origin` plays the scenario's start."""

    path: Path
    header: str
    source: str
    times: Times
    values: Values
    origin: int
    time_name: Callable[[int], str]
    row_name: Callable[[int], str]
    conflict_remedy: Callable[[int, int], str] = lambda _one, _other: "Remove one."
    position: str = "start"
    faults: tuple[Fault, ...] = ()
    span: str | None = None
    reading: str = "a plain table"
    """The layout and the zone that were assumed, in words."""
    lengths: Times | None = None
    """How long each row holds, where the file says so; else 0."""
    site_noons_h: tuple[float, ...] = ()
    """Where the mean sun's noon may fall in a day of `times`, if the file tells its place."""
    unit: "SumUnit | None" = None

    def about(self, row: int, problem: str) -> str:
        return f"{self.path}, {self.row_name(row)}: {problem}"


@dataclass(frozen=True)
class _Intervals:
    """Values over intervals that are in order and do not overlap, with the row of each."""

    starts: Times
    ends: Times
    values: Values
    rows: Times

    def __getitem__(self, keep: NDArray[np.bool_] | slice) -> "_Intervals":
        return _Intervals(self.starts[keep], self.ends[keep], self.values[keep], self.rows[keep])


def warn(message: str) -> None:
    warnings.warn(message, CosimWarning, stacklevel=2)


def duration_name(duration: float) -> str:
    for unit, name, least in ((DAY, "d", 2), (HOUR, "h", 1), (MINUTE, "min", 1)):
        if duration >= least * unit and duration % (unit // 4) == 0:
            return f"{duration / unit:g} {name}"
    return f"{duration / MINUTE:g} min" if duration >= MINUTE else f"{duration / SECOND:g} s"


def typical_step(times: Times) -> int:
    """The usual distance between distinct, sorted times; 0 if there is only one."""
    distances = np.sort(np.diff(times))
    if not len(distances):
        return 0
    return int(distances[0 if len(distances) < 8 else (len(distances) - 1) // 2])


def step_edges(origin: int, timeline: Timeline, steps: int) -> Times:
    return origin + np.arange(steps + 1) * (timeline.step // pd.Timedelta(microseconds=1))


class Played(NamedTuple):
    """Values that hold from their starts on, without a gap. Times count from the run's start."""

    starts: Times
    values: Values
    step_edges: Times
    """As far as the data reach."""
    coverage: str
    """The span and step of the data, in words."""


def play(samples: Samples, spec: FileSeries, timeline: Timeline, lookahead_steps: int) -> Played:
    edges = step_edges(samples.origin, timeline, timeline.steps + lookahead_steps)
    intervals, step = _intervals(samples, spec, edges)
    blanks, intervals = (intervals[np.isnan(intervals.values) == blank] for blank in (True, False))
    if not len(intervals.values):
        raise InputError(f"{samples.path}: {samples.source} has no numbers. Check `column`.")
    _refuse_blank_ends(samples, intervals, blanks, int(edges[timeline.steps]))
    first, last = samples.time_name(intervals.starts[0]), samples.time_name(intervals.ends[-1])
    span = f"{first} to {last}"
    reach = _reach(samples, spec, intervals, int(edges[timeline.steps]), span)
    edges = edges[edges <= reach]
    used = intervals[
        np.searchsorted(intervals.starts, edges[0], "right") - 1 : 1
        + np.searchsorted(intervals.ends, edges[-1])
    ]
    coded = np.isin(used.values, _MISSING_CODES)
    if coded.any() and "missing" not in spec.model_fields_set:
        code = used.values[coded][0]
        problem = f"{code:g} was read as a value. If it marks a gap, set `missing = [{code:g}]`."
        warn(samples.about(used.rows[coded][0], problem))
    starts, values = _filled(samples, spec, used, step)
    coverage = f"{samples.span or span}, every {duration_name(step)}"
    return Played(starts - samples.origin, values, edges - samples.origin, coverage)


def _intervals(samples: Samples, spec: FileSeries, edges: Times) -> tuple[_Intervals, int]:
    """One interval for each distinct time, and the file's step. Refuses faults within `edges`."""
    # Among rows of one time, those with a value come first.
    order = np.lexsort((np.isnan(samples.values), samples.times))
    times, firsts, group = np.unique(samples.times[order], return_index=True, return_inverse=True)
    step = round(spec.step_minutes * MINUTE) if spec.step_minutes else typical_step(times)
    lengths = np.zeros_like(times) if samples.lengths is None else samples.lengths[order][firsts]
    step = step or int(lengths.max())
    if not step:
        raise InputError(
            samples.about(0, "the file has only this one time, so its step cannot be told. ")
            + "Check `time` and `where`, or set `step_minutes`."
        )
    starts, ends = _bounds(times, step, samples.position, fixed=spec.step_minutes is not None)
    if samples.position == "start" and lengths.any():
        stated_ends = np.minimum(starts + lengths, np.append(starts[1:], np.iinfo(np.int64).max))
        ends = np.where(lengths > 0, stated_ends, ends)
    used = ((ends > edges[0]) & (starts < edges[-1]))[group]
    sorted_values = samples.values[order]
    values = sorted_values[firsts]

    for fault in samples.faults:
        if (wrong := order[fault.rows[order] & used]).size:
            raise InputError(samples.about(wrong[0], fault.problem(wrong[0])))
    again = (np.arange(len(order)) != firsts[group]) & ~np.isnan(sorted_values)
    conflict = again & (sorted_values != values[group])
    if (clashes := np.flatnonzero(conflict & used)).size:
        one, other = order[firsts[group[clashes[0]]]], order[clashes[0]]
        problem = (
            f"conflicting duplicates: {samples.time_name(samples.times[one])} has the value "
            f"{samples.values[other]:.12g} here and {samples.values[one]:.12g} in "
            f"{samples.row_name(one)}. {samples.conflict_remedy(one, other)}"
        )
        raise InputError(samples.about(other, problem))
    if (copies := order[again & used]).size:
        problem = f"repeats an earlier time and value, and counts once ({len(copies)} such rows)."
        warn(samples.about(copies[0], problem))
    values[group[conflict]] = np.nan
    return _Intervals(starts, ends, values, order[firsts]), step


def _bounds(times: Times, step: int, position: str, fixed: bool) -> tuple[Times, Times]:
    """Each value holds up to the next stamp, or for one step if rows are missing there."""
    if position == "end":
        starts, ends = _bounds(-times[::-1], step, "start", fixed)
        return -ends[::-1], -starts[::-1]
    distances = np.diff(times)
    steps = np.full(len(times), step)
    if not fixed and len(distances) > _NEIGHBOURS and (distances != step).any():
        # Markets and meters change their step within a file, say from an hour to 15 minutes.
        window = pd.Series(distances).rolling(_NEIGHBOURS, center=True)
        nearby = window.median().bfill().ffill().to_numpy().astype(np.int64)
        steps = np.minimum(np.append(nearby, nearby[-1]), max(step, HOUR))
    lengths = np.append(np.where(distances <= 1.5 * steps[:-1], distances, steps[:-1]), steps[-1])
    starts = times - step // 2 if position == "middle" else times
    return starts, starts + lengths


def _refuse_blank_ends(samples: Samples, data: _Intervals, blanks: _Intervals, end: int) -> None:
    """A gap can be filled only between two values. Data of another period are a matter apart."""
    needed = blanks[(blanks.ends > samples.origin) & (blanks.starts < end)]
    for side, outside in (
        ("before", (needed.ends <= data.starts[0]) & (data.starts[0] < samples.origin + DAY)),
        ("after", (needed.starts >= data.ends[-1]) & (data.ends[-1] > end - DAY)),
    ):
        if samples.span is None and outside.any():
            when = samples.time_name(needed.starts[outside][0])
            problem = (
                f"{samples.source} is blank at {when}, which the study needs, and has no value "
                f"{side} that to fill the gap from. Add the value, or move the study."
            )
            raise InputError(samples.about(needed.rows[outside][0], problem))


def _reach(samples: Samples, spec: FileSeries, data: _Intervals, end: int, span: str) -> int:
    """How far the data run on from the origin without a long gap: at least to `end`."""
    name, origin = samples.time_name, samples.origin
    needed = f"The scenario needs {name(origin)} to {name(end)}"
    if data.starts[0] > origin or data.ends[-1] <= origin:
        early = data.ends[-1] <= origin
        problem = (
            f"the data {'end before' if early else 'begin after'} the start: they cover {span}. "
            f"{needed}. Set `start` to the instant in the file that plays the scenario's start."
        )
        raise InputError(samples.about(data.rows[-1 if early else 0], problem))
    gaps = data.starts[1:] - data.ends[:-1]
    long_gaps = np.flatnonzero((gaps > spec.max_gap_minutes * MINUTE) & (data.starts[1:] > origin))
    last = long_gaps[0] if len(long_gaps) else -1
    if data.ends[last] >= end:
        return int(data.ends[last])
    if len(long_gaps):
        problem = (
            f"a gap of {duration_name(gaps[last])} follows, from {name(data.ends[last])} to "
            f"{name(data.starts[last + 1])}. Add the values, or set `max_gap_minutes = "
            f"{np.ceil(gaps[last] / MINUTE):.0f}` to have it filled."
        )
    else:
        problem = (
            f"the data end early: they cover {span}. {needed}. Lower `time.steps`, or set an "
            "earlier `start`."
        )
    raise InputError(samples.about(data.rows[last], problem))


def _filled(
    samples: Samples, spec: FileSeries, data: _Intervals, step: int
) -> tuple[Times, Values]:
    """The starts and values of intervals that leave no gap."""
    gaps = data.starts[1:] - data.ends[:-1]
    before = np.flatnonzero(gaps)
    if not len(before):
        return data.starts, data.values
    first = before[0]
    how = "a straight line" if spec.fill == "linear" else "the value before"
    problem = f"filled a gap of {duration_name(gaps[first])} from "
    problem += f"{samples.time_name(data.ends[first])} with {how}"
    if len(before) > 1:
        problem += f", and {len(before) - 1} more of up to {duration_name(gaps.max())}"
    warn(samples.about(data.rows[first], f"{problem}."))
    if spec.fill == "hold":
        return data.starts, data.values
    counts = np.clip(np.round(gaps[before] / step), 1, 10_000).astype(np.int64)
    left, count = np.repeat(before, counts), np.repeat(counts, counts)
    number = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = data.ends[left] + gaps[left] // count * number
    rise = data.values[left + 1] - data.values[left]
    values = data.values[left] + rise * (number + 1) / (count + 1)
    return np.insert(data.starts, left + 1, starts), np.insert(data.values, left + 1, values)


def interval_means(starts: Times, values: Values, edges: Times) -> Values:
    # With runs of equal values merged, the same signal at any step gives the same bits.
    changes = np.append(True, values[1:] != values[:-1])
    starts, values = starts[changes], values[changes]
    cuts = np.union1d(edges, starts[(starts > edges[0]) & (starts < edges[-1])])
    pieces = values[np.searchsorted(starts, cuts[:-1], "right") - 1]
    firsts = np.searchsorted(cuts, edges[:-1])
    means = np.add.reduceat(pieces * (np.diff(cuts) / (edges[1] - edges[0])), firsts)
    # Rounding must not carry a mean past its values, as a share of 1 past 1.
    return np.clip(means, np.minimum.reduceat(pieces, firsts), np.maximum.reduceat(pieces, firsts))


def instant_namer(origin: pd.Timestamp) -> Callable[[int], str]:
    """Writes instants on the clock that `origin` is on."""

    def name(time: int) -> str:
        instant = pd.Timestamp(int(time), unit="us", tz=origin.tz)
        return f"{instant:%Y-%m-%d %H:%M:%S}".removesuffix(":00") + f" {instant:%Z}".rstrip()

    return name
