"""TMY2, TMY3 and EPW weather: a typical year that plays in any year."""

import io
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError, did_you_mean
from cosim.readers.series import zones
from cosim.readers.series.samples import Samples, Times, instant_namer, step_edges, warn
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import HOUR
from cosim.readers.series.sunshine import NEARBY, hours_after, mean_noon_h, noon_of, site_noons_h
from cosim.readers.sources import zone_named
from cosim.readers.table_files import file_version
from cosim.readers.tables import fold, without_unit
from cosim.readers.text import read_bytes, read_text
from cosim.timeline import Timeline

_TMY3_MISSING = -9900
_EPW_MISSING = {
    **dict.fromkeys(("temp_air", "temp_dew"), 99.9),
    **dict.fromkeys(("ghi", "dni", "dhi", "etr", "etrn", "ghi_infrared"), 9999),
    **dict.fromkeys(("relative_humidity", "wind_direction", "wind_speed", "albedo"), 999),
    **dict.fromkeys(("total_sky_cover", "opaque_sky_cover"), 99),
    "atmospheric_pressure": 999_999,
}
# TMY2 keeps some quantities in tenths.
_TMY2_COLUMNS = {
    **{name: (name.upper(), 1) for name in ("ghi", "dni", "dhi")},
    "relative_humidity": ("RHum", 1),
    "temp_air": ("DryBulb", 10),
    "temp_dew": ("DewPoint", 10),
    "wind_speed": ("Wspd", 10),
}
_TABLE_KEYS = ("where", "sheet", "time", "day_first", "stamps", "step_minutes", "elapsed_hours")


@dataclass(frozen=True)
class WeatherYear:
    """Hourly rows in standard time. `hours` holds each row's start as the number MMDDHH."""

    data: pd.DataFrame
    hours: Times
    utc_offset_h: float
    first_line: int
    names: dict[str, str]
    layout: str
    longitude: float
    in_utc: bool = False
    """The rows are in UTC, and `utc_offset_h` only describes the site."""


def load_weather(path: Path, encoding: str | None) -> WeatherYear | None:
    """The file's year, or None if it is not TMY2, TMY3 or EPW."""
    return _load_weather(path, file_version(path), encoding)


@lru_cache(maxsize=16)
def _load_weather(path: Path, _version: object, encoding: str | None) -> WeatherYear | None:
    head = read_bytes(path, most=4000).replace(b"\0", b"")
    if re.match(rb" \d{5} .{26}[ \d-]{3} [NS] .*[\r\n]+ \d{8}", head):
        return _read_tmy2(path)
    is_epw = path.suffix.lower() == ".epw" or re.match(rb"(?s)\W*LOCATION,.*DESIGN COND", head)
    if not is_epw and not re.match(rb".*[\r\n]+Date \(MM/DD/YYYY\),Time \(HH:MM\),", head):
        return None
    text = read_text(path, encoding).strip()
    # Measured data borrow TMY3's header, but have their own dates and step.
    if not is_epw and (text.count("\n") != 8761 or re.search(r"\n[^,]*,\d+:(?!00)", text)):
        return None
    try:
        year = _read_epw(text) if is_epw else _read_tmy3(text)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        reason = str(error).partition("\n")[0]
        kind = "EPW" if is_epw else "TMY3"
        raise InputError(f"{path}: cannot be read as {kind} ({reason}).") from None
    if not len(year.hours) or len(np.unique(year.hours)) < len(year.hours):
        raise InputError(f"{path}: a weather file needs one row an hour, for at most a year.")
    return year


def _read_epw(text: str) -> WeatherYear:
    from pvlib.iotools import read_epw

    data, site = read_epw(io.StringIO(text), coerce_year=2000)
    hours = data["month"] * 10_000 + data["day"] * 100 + data["hour"] - 1
    data = data.apply(pd.to_numeric, errors="coerce")
    for name, code in _EPW_MISSING.items():
        data[name] = data[name].mask(data[name] >= code)
    names = {fold(name): name for name in data}
    year = WeatherYear(data, hours.to_numpy(), site["TZ"], 9, names, "EPW", site["longitude"])
    taken = re.search(r"Irradiance Time Offset(?: \(h\): ?(-?\d(?:\.\d+)?))?", text[:4000])
    if not taken and "ECMWF" not in text.partition("\n")[0]:
        return year
    after_end_h = float(taken[1]) if taken and taken[1] else -0.5
    in_utc = _sun_says_utc(year, after_end_h)
    return replace(year, layout="PVGIS EPW", in_utc=bool(taken) if in_utc is None else in_utc)


def _sun_says_utc(year: WeatherYear, after_end_h: float) -> bool | None:
    """Some of PVGIS's files keep UTC, and others the site's time, under the same header."""
    taken = np.round((year.hours % 100 + 1 + after_end_h) * HOUR).astype(np.int64)
    if not (noon := noon_of(taken, year.data["ghi"].to_numpy(dtype=float))):
        return None
    if_utc, if_local = (
        abs(hours_after(noon.of_bulk, mean_noon_h(year.longitude, offset_h)))
        for offset_h in (0, year.utc_offset_h)
    )
    return if_utc < if_local


def _read_tmy2(path: Path) -> WeatherYear:
    from pvlib.iotools import read_tmy2

    try:
        data, site = read_tmy2(path)
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: cannot be read as TMY2 ({error}).") from None
    hours = (data["month"] * 10_000 + data["day"] * 100 + data["hour"] - 1).astype(np.int64)
    columns = {name: data[old] / divisor for name, (old, divisor) in _TMY2_COLUMNS.items()}
    names = {fold(key): name for name, (old, _) in _TMY2_COLUMNS.items() for key in (name, old)}
    data = pd.DataFrame(columns)
    return WeatherYear(data, hours.to_numpy(), site["TZ"], 2, names, "TMY2", site["longitude"])


def _read_tmy3(text: str) -> WeatherYear:
    from pvlib.iotools import read_tmy3

    data, site = read_tmy3(io.StringIO(text), map_variables=True)
    written = text.split("\n", 2)[1].split(",")
    names = {fold(name): name for name in data}
    for header, name in zip(written, data, strict=False):
        names = {fold(header): name, fold(without_unit(header)): name} | names
    # Not pvlib's index, which moves the last hour of February in leap years.
    ends = pd.to_datetime(data.iloc[:, 0], format="%m/%d/%Y")
    ends += pd.to_timedelta(data.iloc[:, 1].str.split(":").str[0].astype(int), unit="h")
    hours = _hour_numbers(pd.DatetimeIndex(ends) - pd.Timedelta(hours=1))
    hours = np.where(hours // 100 == 229, hours - 100, hours)
    data = data.apply(pd.to_numeric, errors="coerce")
    data = data.mask(data == _TMY3_MISSING)
    return WeatherYear(data, hours, site["TZ"], 3, names, "TMY3", site["longitude"])


def _hour_numbers(starts: pd.DatetimeIndex) -> Times:
    return np.asarray(starts.month * 10_000 + starts.day * 100 + starts.hour, dtype=np.int64)


def weather_samples(
    path: Path, year: WeatherYear, spec: FileSeries, timeline: Timeline, lookahead_steps: int
) -> Samples:
    """The year's hours, laid over the study. 29 February repeats the 28th if the file lacks it."""
    for key in _TABLE_KEYS:
        if getattr(spec, key):
            raise InputError(f"{path}: `{key}` does not apply to a weather file. Remove it.")
    name = year.names.get(fold(spec.column or ""))
    if name is None:
        hint = did_you_mean(spec.column or "", year.names.values())
        raise InputError(
            f'{path}: set `column` to a weather column, such as "ghi" or "temp_air".{hint}'
        )
    origin = zones.origin(
        path, spec, timeline.start, bool(spec.zone or timeline.start.tz or year.in_utc)
    )
    offset = _utc_offset(path, year, spec, origin)
    edges = step_edges(zones.microseconds(origin), timeline, timeline.steps + lookahead_steps)
    margin = NEARBY // HOUR + int(spec.max_gap_minutes // 60)  # to hold against the sun
    first, last = (edges[[0, -1]] + offset) // HOUR
    wall = np.arange(first - margin, last + margin) * HOUR
    hours = _hour_numbers(pd.DatetimeIndex(wall.astype("datetime64[us]")))
    if not (year.hours // 100 == 229).any():
        hours = np.where(hours // 100 == 229, hours - 100, hours)
    rows = pd.Index(year.hours).get_indexer(pd.Index(hours))
    values = np.where(rows < 0, np.nan, year.data[name].to_numpy(dtype=float)[rows])
    values[np.isin(values, spec.missing)] = np.nan
    if np.isnan(values).all():
        raise InputError(f'{path}: "{name}" has no values at {origin:%d %B %H:%M}. Check `start`.')
    clock = f"in UTC{offset / HOUR:+g}" if origin.tz else "in the site's standard time"
    return Samples(
        path=path,
        header=name,
        source=f'column "{name}"',
        times=wall - offset,
        values=values,
        origin=int(edges[0]),
        time_name=instant_namer(origin),
        row_name=lambda row: f"line {rows[row] + year.first_line}",
        span="a typical year",
        reading=f"{year.layout}, {clock}, stamped at the end",
        site_noons_h=site_noons_h(
            year.longitude, year.utc_offset_h * (not year.in_utc), spec, origin
        ),
    )


def _utc_offset(path: Path, year: WeatherYear, spec: FileSeries, origin: pd.Timestamp) -> int:
    if spec.zone:
        offset = zones.standard_offset(zone_named(spec.zone), origin.year)
        if year.in_utc and offset:
            warn(f"{path}: PVGIS writes its rows in UTC, but `zone` says otherwise. Remove it.")
        return offset
    if year.in_utc:
        warn(
            f"{path}: PVGIS writes its rows in UTC here, although the header says "
            f'UTC{year.utc_offset_h:+g}. They were read in UTC; set `zone = "UTC"` to confirm.'
        )
        return 0
    if origin.tz is None:
        return 0
    offset = round(year.utc_offset_h * HOUR)
    shift = zones.standard_offset(origin.tz, origin.year) - offset
    if shift:
        warn(
            f"{path}: the site is at UTC{year.utc_offset_h:+g}, so its noon falls at "
            f"{(12 + shift / HOUR) % 24:g} h standard time in {origin.tz}. To play it as local "
            f'weather, set `zone = "{origin.tz}"`.'
        )
    return offset
