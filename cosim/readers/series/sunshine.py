"""Sunshine shows a file's true clock: it is centred on the noon of its place."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.readers.series.samples import Samples, SumUnit, Times, Values, typical_step, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import DAY, HOUR, MINUTE
from cosim.readers.series.zones import microseconds, standard_offset
from cosim.readers.sources import zone_named
from cosim.timeline import Timeline

_SUNSHINE = re.compile(
    r"(?i)(?<![a-z])(?:[gdb][hn]i|poa|ssrd|pv|g[bd]?\([hin]\))(?![a-z])|irradian|strahlung|sw_dwn"
    r"|(?:solar|global|shortwave|direct|diffuse).?rad|^f[dg]_lberg|^[dg]s_10|system output"
)
_NOT_SUNSHINE = re.compile(r"(?i)price|cost|source|flag|uncert|\bnet\b|_net")
NEARBY = 15 * DAY
_DARK_SHARE, _LEAST_DARK_HOURS = 0.02, 3
# Clouds and a panel's tilt move the bulk of the light, and whole hours blur its dawn and dusk.
_BULK_OFF_H, _ENDS_OFF_H = 0.75, 0.45
_PLAUSIBLE_NOON_H = (9, 16)


@dataclass(frozen=True)
class Noon:
    """The middle of a mean day's light, in hours."""

    of_bulk: float
    of_ends: float
    """Halfway between dawn and dusk."""


def is_sunshine(header: str) -> bool:
    return bool(_SUNSHINE.search(header)) and not _NOT_SUNSHINE.search(header)


def hours_after(hour: float, other: float) -> float:
    """On a clock's face, between -12 and 12."""
    return (hour - other + 12) % 24 - 12


def mean_noon_h(longitude: float, utc_offset_h: float = 0) -> float:
    return 12 - longitude / 15 + utc_offset_h


def site_noons_h(
    longitude: float, own_offset_h: float | None, spec: FileSeries, origin: pd.Timestamp
) -> tuple[float, ...]:
    """For `Samples`, from the offset that the file states. `zone` may correct it, or move it."""
    if origin.tz is None:  # The file plays on its own clock.
        return () if own_offset_h is None else (mean_noon_h(longitude, own_offset_h),)
    if spec.zone is None:
        return (mean_noon_h(longitude),)
    given_h = standard_offset(zone_named(spec.zone), origin.year) / HOUR
    own_h = round(longitude / 15) if own_offset_h is None else own_offset_h
    return mean_noon_h(longitude), mean_noon_h(longitude, own_h - given_h)


def noon_of(middles: Times, values: Values) -> Noon | None:
    """None unless the values cover the clock, and have a night as sunshine does."""
    known = ~np.isnan(values)
    hours, values = middles[known] % DAY / HOUR, np.maximum(values[known], 0)
    bins = hours.astype(np.int64)
    counts = np.bincount(bins, minlength=24)
    means = np.bincount(bins, values, 24) / np.maximum(counts, 1)
    is_dark = means <= _DARK_SHARE * means.max()
    if (counts > 0).sum() < 20 or not _LEAST_DARK_HOURS <= is_dark.sum() < 22:
        return None
    turns = np.exp(2j * np.pi * hours / 24) / counts[bins]
    # A time of day is lit if it is so on any day, since clouds can darken whole mornings.
    quarters = (4 * hours).astype(np.int64)
    is_lit = np.isin(quarters, quarters[values > _DARK_SHARE / 2 * means.max()])
    bulk, ends = (float(np.angle(turns @ w)) * 12 / np.pi % 24 for w in (values, is_lit))
    return Noon(bulk, ends)


def check_against_sun(samples: Samples, spec: FileSeries, timeline: Timeline) -> None:
    """Warn if the light is not where the site's sun is, or else if it plays far from noon."""
    near = np.abs(samples.times - samples.origin) <= NEARBY
    times, step = samples.times[near], typical_step(np.unique(samples.times[near]))
    middles = times + {"start": step // 2, "middle": 0, "end": -step // 2}[samples.position]
    if not 0 < step <= HOUR or not (noon := noon_of(middles, samples.values[near])):
        return
    about = f"{samples.path}: the sunshine in {samples.source}"
    early_h = _equation_of_time_h(pd.Timestamp(samples.origin, unit="us").day_of_year)
    leads = [
        (hours_after(noon.of_bulk, true_h - early_h), hours_after(noon.of_ends, true_h - early_h))
        for true_h in samples.site_noons_h
    ]
    if leads and all(abs(b) > _BULK_OFF_H and e * np.sign(b) > _ENDS_OFF_H for b, e in leads):
        lead_h = leads[0][0]
        warn(
            f"{about} comes {abs(lead_h):.1f} h {'after' if lead_h > 0 else 'before'} the sun at "
            f"the file's longitude, when read as {samples.reading}. Check `zone` and `stamps`."
        )
        return
    start_on_wall = microseconds(timeline.start.tz_localize(None))
    played_h = (noon.of_ends + (start_on_wall - samples.origin) / HOUR) % 24
    # A study in UTC may lie anywhere, so there the file's word or the user's is enough.
    is_settled = str(timeline.start.tz) == "UTC" and (leads or spec.zone) and spec.start is None
    if not is_settled and not _PLAUSIBLE_NOON_H[0] <= played_h <= _PLAUSIBLE_NOON_H[1]:
        peak = pd.Timestamp(round(played_h * 6) * 10 * MINUTE, unit="us")
        warn(
            f"{about} peaks at {peak:%H:%M} on the scenario's clock, towards or in the night. If "
            'the file keeps another clock, give it as `zone`, such as "UTC"; else check `start`.'
        )


def check_unit(samples: Samples, unit: SumUnit, spec: FileSeries, as_pv: bool) -> None:
    """Warn where sums are played as if they were W/m², which pvlib's names suggest."""
    step_h = typical_step(np.unique(samples.times)) / HOUR
    expects_watts = as_pv or samples.header.lower() in ("ghi", "dhi", "bhi", "bni")
    if not step_h or not expects_watts or spec.scale not in (1, 0.001):
        return
    if (to_watts := unit.wh_per_m2 / step_h) != 1:
        warn(
            f"{samples.path}: {samples.source} is in {unit.name} over each {60 * step_h:.3g} min, "
            f"not in W/m². For W/m² set `scale = {to_watts:.6g}`, and for a share of "
            f"1,000 W/m², `scale = {to_watts / 1e3:.6g}`."
        )


def _equation_of_time_h(day_of_year: int) -> float:
    """How far the sun is ahead of the mean sun, to within a minute or so."""
    angle = 2 * np.pi * (day_of_year - 81) / 365
    return float(9.87 * np.sin(2 * angle) - 7.53 * np.cos(angle) - 1.5 * np.sin(angle)) / 60
