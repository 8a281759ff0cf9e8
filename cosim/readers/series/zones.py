"""From the clock on the wall to instants, in microseconds since 1970 UTC."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.samples import typical_step, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import DAY, HOUR, UNREADABLE
from cosim.readers.series.stamps import Stamps
from cosim.readers.sources import zone_named
from cosim.readers.tables import Table

_OFFSET_HOURS = {
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"HST": -10, "AKST": -9, "AKDT": -8, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "BST": 1},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9},
}
_PREVAILING = {
    "EPT": "America/New_York",
    "CPT": "America/Chicago",
    "MPT": "America/Denver",
    "PPT": "America/Los_Angeles",
    "CET/CEST": "Europe/Berlin",
    "MEZ/MESZ": "Europe/Berlin",
    "EET/EEST": "Europe/Athens",
    "WET/WEST": "Europe/Lisbon",
}
_UTC_LABEL = r"(?:UTC|GMT)(?:[+-][01]?\d(?::?[0-5]\d)?)?"


def microseconds(instant: datetime) -> int:
    """Since 1970; a stamp without a zone counts as UTC."""
    return int(pd.Timestamp(instant).as_unit("us").to_datetime64().astype(np.int64))


def _own_offsets(zone: tzinfo, year: int) -> dict[str, int]:
    """The zone's winter and summer abbreviations, with their offsets."""
    seasons = (pd.Timestamp(f"{year}-{month}-15 12:00", tz=zone) for month in (1, 7))
    return {
        season.tzname() or "": (season.utcoffset() or timedelta()) // timedelta(microseconds=1)
        for season in seasons
    }


def standard_offset(zone: tzinfo, year: int) -> int:
    return min(_own_offsets(zone, year).values())


def standard_time(zone: tzinfo, year: int) -> tzinfo:
    return timezone(timedelta(microseconds=standard_offset(zone, year)))


def same_clock(one: tzinfo, other: tzinfo, year: int) -> bool:
    return set(_own_offsets(one, year).values()) == set(_own_offsets(other, year).values())


def offsets_at(instants: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    index = pd.DatetimeIndex(instants.astype("datetime64[us]"), tz="UTC").tz_convert(zone)
    wall = index.tz_localize(None).as_unit("us").to_numpy().astype(np.int64)
    offsets: NDArray[np.int64] = wall - instants
    return offsets


def clock_change_days(midnights: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """Those of the days on which the clocks change."""
    begins = midnights - offsets_at(midnights, zone)
    changes = offsets_at(begins - HOUR, zone) != offsets_at(begins + DAY - HOUR, zone)
    return midnights[np.flatnonzero(changes)]


def _header_text(headers: list[str]) -> str:
    return re.sub(r" *([+-]) *", r"\1", " ".join(headers).upper().replace("\u2212", "-"))


def utc_in_header(headers: list[str]) -> tzinfo | None:
    """UTC, or the offset from it, if the time columns' headers name one."""
    pattern = rf"{_UTC_LABEL}(?![A-Z]{{2}})|(?<![A-Z]){_UTC_LABEL}"
    utc = re.search(pattern, _header_text(headers))
    return zone_named(utc[0]) if utc else None


def header_zone(path: Path, headers: list[str], start: pd.Timestamp) -> tzinfo | None:
    """The local zone that the time columns' headers name, unless it is the scenario's own."""
    if start.tz is None:
        return None
    text = _header_text(headers)
    words = set(re.findall("[A-Z]+", text))
    if prevailing := (words | set(re.findall("[A-Z]+/[A-Z]+", text))) & _PREVAILING.keys():
        return zone_named(_PREVAILING[prevailing.pop()])
    if "LST" in words or "STANDARD" in words:
        return standard_time(start.tz, start.year)
    labels, own = sorted(words & _OFFSET_HOURS.keys()), _own_offsets(start.tz, start.year)
    if labels and {_OFFSET_HOURS[label] * HOUR for label in labels} - set(own.values()):
        raise InputError(
            f"{path}: the header says {labels[0]}, but the scenario is in {start.tz}. "
            "Give the file's zone as `zone`."
        )
    if len(labels) == 1 and len(own) > 1:
        warn(
            f"{path}: the header says {labels[0]}; the stamps were read as {start.tz}, with "
            f'clock changes. Set `zone` to that, or to "{_OFFSET_HOURS[labels[0]]:+03}:00".'
        )
    return None


def label_offset(label: str, zone: tzinfo | None, year: int) -> int | None:
    """The UTC offset that a label such as Z, -05:00 or EDT gives. `zone` knows its own best."""
    if re.fullmatch(rf"Z|{_UTC_LABEL}|[+-][01]?\d(?::?[0-5]\d)?", label):
        return standard_offset(zone_named(label), year)
    if zone is not None and label in (own := _own_offsets(zone, year)):
        return own[label]
    return _OFFSET_HOURS[label] * HOUR if label in _OFFSET_HOURS else None


def label_offsets(
    table: Table, stamps: Stamps, zone: tzinfo | None, stated: bool, year: int
) -> NDArray[np.int64]:
    """The UTC offset of each stamp's label; UNREADABLE for a local stamp, which is in `zone`."""
    codes, labels = pd.factorize(stamps.clocks.zone)
    offsets = np.full(len(labels), UNREADABLE)
    for code, label in enumerate(map(str.upper, labels)):
        offset = label_offset(label, zone, year) if label else None
        if offset is not None and (zone is not None or label not in _OFFSET_HOURS):
            offsets[code] = offset
        elif zone is None or stated or label in ("", "DST", str(zone).upper()):
            continue
        elif label not in _PREVAILING or not same_clock(zone_named(_PREVAILING[label]), zone, year):
            raise table.error(
                int((codes == code).argmax()),
                f'the zone "{labels[code]}" is not understood. Give the file\'s zone as `zone`.',
            )
    return offsets[codes]


def localize(stamps: Stamps, zone: tzinfo, repeated: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The instants of local stamps; UNREADABLE for one that the clocks skip.

    `repeated` holds the file's flags for the second pass through the repeated hour, if any.
    """
    if stamps.elapsed_since_midnight:
        days = pd.DatetimeIndex(stamps.midnight.astype("datetime64[us]"))
        midnights = days.tz_localize(zone, np.ones(len(days), dtype=bool), "shift_forward")
        return _as_integers(midnights) + stamps.clocks.time
    direct = _localize_wall(stamps.wall, zone, repeated)
    if stamps.position != "end":
        return direct
    # "Hour ending 02:00" is either the hour that began at 01:00 or the one that ends when the
    # clock shows 02:00. The two differ on clock-change days, where one leaves a regular grid.
    step = typical_step(np.unique(stamps.wall)) or HOUR
    by_start = _localize_wall(stamps.wall - step, zone, repeated)
    by_start[by_start != UNREADABLE] += step

    def irregularities(instants: NDArray[np.int64]) -> int:
        real = np.sort(instants[instants != UNREADABLE])
        return len(instants) - len(real) + int((np.diff(real) != step).sum())

    return min(by_start, direct, key=irregularities)


def _as_integers(index: pd.DatetimeIndex) -> NDArray[np.int64]:
    return index.tz_convert(None).as_unit("us").to_numpy().astype(np.int64)


def _localize_wall(
    wall: NDArray[np.int64], zone: tzinfo, repeated: NDArray[np.bool_]
) -> NDArray[np.int64]:
    index = pd.DatetimeIndex(wall.astype("datetime64[us]"))
    one, other = (
        _as_integers(index.tz_localize(zone, np.full(len(wall), summer), "NaT"))
        for summer in (True, False)
    )
    early, late = np.minimum(one, other), np.maximum(one, other)
    twice = early != late
    if repeated.any() and twice[repeated].all():
        return np.where(repeated, late, early)
    forward, backward = (np.diff(wall) > 0).sum(), (np.diff(wall) < 0).sum()
    # Only the order of the rows tells the passes apart. In shuffled rows they stay in conflict.
    if twice.any() and min(forward, backward) <= max(1, 0.1 * len(wall)):
        passes = pd.Series(wall[twice]).groupby(wall[twice])
        seen = passes.cumcount(ascending=bool(forward >= backward)).to_numpy()
        second = 2 * seen >= passes.transform("size").to_numpy()
        early[twice] = np.where(second, late[twice], early[twice])
    return early


def origin(path: Path, spec: FileSeries, start: pd.Timestamp, absolute: bool) -> pd.Timestamp:
    """The instant in the file that plays `start`. `absolute` says that its stamps have a zone."""
    if isinstance(spec.start, float | int):
        raise InputError(f'{path}: the file has dates, so write `start` as "2020-07-17 09:00".')
    instant = start if spec.start is None else pd.Timestamp(spec.start)
    zone = zone_named(spec.zone) if spec.zone else start.tz
    if spec.start is not None and instant.tz is None and zone is not None:
        placed = instant.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if not isinstance(placed, pd.Timestamp):
            raise InputError(
                f"{path}: the clocks of {zone} skip or repeat {spec.start}. Add its UTC offset "
                "to `start`."
            )
        instant = placed
    if absolute and instant.tz is None:
        raise InputError(
            f"{path}: the stamps are in UTC or another stated zone, but the scenario has no "
            'zone. Set `time.zone`, as in "America/Chicago" or "UTC".'
        )
    if not absolute and instant.tz is not None:
        raise InputError(f"{path}: `start` has an offset but the stamps have none. Set `zone`.")
    return instant
