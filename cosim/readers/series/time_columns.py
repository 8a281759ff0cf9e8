"""Which columns of a table tell the time, by their headers and their cells."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.stamp_text import BLOCK, split_stamps
from cosim.readers.table_numbers import matches, parse_numbers, shown_mark
from cosim.readers.table_text import TEXT
from cosim.readers.tables import Table, fold, listing, without_unit

_HOUR = r"hour|hr|stunde|heure|hora|ora|uur"
_ROLES = {
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|mon|monat",
    "day": r"day|dy|dayofmonth|tag",
    "day of year": r"doy|dayofyear|jday|julianday",
    "hour": rf"h|he|hb|(?:delivery|operating|opr|trading|trade|market|local|start|end|elapsed)?"
    rf"(?:{_HOUR})s?(?:end(?:ing)?|begin(?:ning)?|start(?:ing)?|of(?:day|year)|number)?(?:[ecmp][sp]t)?"
    r"|t(?:ime)?(?:h|hrs?|hours)",
    "minute": r"(?:t|time|elapsed)?(?:min|minute)s?",
    "second": r"(?:t|time|elapsed)?(?:sec|second)s?|t(?:ime)?s",
    "period": r"(?:delivery|settlement|trading|opr)?(?:interval|periodo?)(?:id|number)?",
    "zone": r"timezone|tz|tzcd|utcoffset",
    "repeat": r"repeat.*|dst(?:flag)?",
}
_TIME_WORD = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|^(?:t|ts|dt|day|column1)$")
_INTERVAL_WORD = re.compile(r"(?:interval|period)?(?:start|end|begin)(?:n?ing)?|utc|gmt|mtu")
_ASIDE = re.compile(
    r"publi|creat|updat|modif|issue|export|(?:down|up)load|version|^run|asof|revis|changed|insert"
    r"|ingest|retriev|fetch|(?:import|load|process|generat|post|submitt|sav)ed|receiv(?:ed|e)(?:at|on)"
    r"|^(?:daten)?stand(?:utc|gmt|me[sz]+|ces?t|vom|derdaten)?$|änder|aktualis|erstell|veröffentl"
)
_START = re.compile(r"start|begin|from|anfang|von$|début|^hb$")
_END = re.compile(r"(?<!cal)(?<!week)(?<!tr)end|^(?:he|to)$|(?:time|date|valid)to$|bis$")
_SAMPLE_ROWS = 60
_DISTINCT_ROWS = 2000


@dataclass(frozen=True)
class TimeColumns:
    """Headers by role: "date" (perhaps with a time of day), "clock", and the keys of `_ROLES`."""

    by_role: dict[str, str]
    all_headers: frozenset[str]
    ending: tuple[str, ...] = ()
    """Other columns of stamps or hours, whose headers say that they end an interval."""
    rivals: tuple[dict[str, str], ...] = ()
    """Other sets of headers, by role, that might tell the time in place of a column of stamps."""

    @property
    def has_dates(self) -> bool:
        return _has_dates(self.by_role)


@lru_cache(maxsize=8192)
def looks_like_time(header: str) -> bool:
    if _named_role(header) is not None or _TIME_WORD.search(fold(header)):
        return True
    return bool(_INTERVAL_WORD.fullmatch(fold(without_unit(header))))


def is_time_count(header: str) -> bool:
    return _named_role(header) in ("hour", "minute", "second")


@lru_cache(maxsize=8192)
def stated_position(header: str) -> str | None:
    """Whether a header says that stamps are at the "start" or the "end" of their intervals."""
    name = fold(without_unit(header))
    for text in (name, fold(header)):
        if _START.search(text):
            return "start"
        if _END.search(text):
            return "end"
    return None


def _named_role(header: str) -> str | None:
    for name in (header, without_unit(header)):
        letters = re.sub(r"\W", "", fold(name))
        for role, pattern in _ROLES.items():
            if re.fullmatch(pattern, letters):
                return role
    return None


def plain_numbers(text: "pd.Series[str]") -> NDArray[np.float64]:
    """A column of counts, which have no thousands marks; NaN where a cell is no number."""
    return parse_numbers(text, shown_mark([text.head(1000)]) or ".")


def stamp_cells(text: "pd.Series[str]") -> "pd.Series[str]":
    """The cells, with Excel's day numbers and Unix times written as stamps."""
    counts = matches(text, r"\d{5}(?:[.,]\d+)?|1\d{9}(?:\d{3})?(?:\.\d+)?")
    if 2 * counts.sum() <= (text != "").sum():
        return text
    values = plain_numbers(text)
    low, high = np.nanmin(values), np.nanmax(values)
    if low > 25_000 and high < 75_000:
        seconds, label = np.round((values - 25_569) * 86_400), ""
    elif low > 1e9 and high < 1.9e12:
        seconds, label = values / (1000 if low > 1e12 else 1), "Z"
    else:
        return text
    counts = counts & np.isfinite(seconds)
    stamps = np.round(np.where(counts, seconds, 0) * 1000).astype("datetime64[ms]")
    written = pd.Series(np.datetime_as_string(stamps), index=text.index, dtype=TEXT) + label
    return text.where(~counts, written)


def find_time_columns(
    table: Table, stated: list[str] | None, not_time: str | None, prefer_utc: bool
) -> TimeColumns:
    """The time columns among those `stated`, or among all but `not_time`."""
    chosen = [table.header(name, "time") for name in stated or ()]
    rows = np.unique(np.linspace(0, len(table) - 1, _SAMPLE_ROWS).astype(int))
    sample = table.text.iloc[np.union1d(rows, np.arange(min(len(table), 10)))]
    found: dict[str, list[str]] = {}
    for header, cells in zip(table.names, sample.to_numpy(dtype=object).T, strict=True):
        role = _known_role(header, tuple(cells), header in chosen) if header != not_time else None
        if role and (not chosen or header in chosen or role in ("zone", "repeat")):
            found.setdefault(role, []).append(header)
        elif header in chosen and len(chosen) > 1:
            found.setdefault("minute" if "hour" in found else "hour", []).append(header)
    all_headers = frozenset(header for headers in found.values() for header in headers)

    if not chosen:
        found = _without_asides(table, found)
    stamps = [name for name in found.pop("stamp", []) if not _is_aside(name, sample[name])]
    if not chosen:
        _drop_lookalikes(table, found)
    if "block" in found:
        found["clock"] = found.pop("block")
    if "clock" in found:
        found = {role: found[role] for role in found if role not in ("hour", "minute", "period")}
    parts = found
    if stamps:
        found = {role: found[role] for role in ("zone", "repeat") if role in found}
        found["date"] = stamps
    by_role = {role: _best(table, headers, prefer_utc) for role, headers in found.items()}
    rivals = _rivals(by_role["date"], stamps, parts) if stamps and not chosen else ()
    ending = tuple(
        header
        for header in table.names
        if header not in (*by_role.values(), not_time)
        if stated_position(header) == "end"
        if _known_role(header, tuple(sample[header]), False) in ("stamp", "hour", "clock")
    )
    return TimeColumns(by_role, all_headers | frozenset(chosen), ending, rivals)


def _without_asides(table: Table, found: dict[str, list[str]]) -> dict[str, list[str]]:
    """Without the times of publication or revision, if other columns tell the rows apart too."""
    kept = {role: [h for h in found[role] if not _names_an_aside(h)] for role in found}
    kept = {role: headers for role, headers in kept.items() if headers}
    if kept == found or not ("stamp" in kept or _has_dates(kept)):
        return found
    top = table.text.head(_DISTINCT_ROWS)
    with_them, without = (
        len(top[[header for headers in each.values() for header in headers]].drop_duplicates())
        for each in (found, kept)
    )
    has_time_of_day = {"stamp", "clock", "block", "period", "minute"} & kept.keys()
    return kept if has_time_of_day or 2 * without > with_them else found


def _rivals(
    best: str, stamps: list[str], parts: dict[str, list[str]]
) -> tuple[dict[str, str], ...]:
    is_start = stated_position(best) == "start"
    rivals = [
        {"date": other}
        for other in stamps
        if other != best and not (is_start and stated_position(other) == "end")
    ]
    if _has_dates(parts):
        rivals.append(
            {
                role: min(headers, key=lambda header: stated_position(header) == "end")
                for role, headers in parts.items()
                if role not in ("zone", "repeat")
            }
        )
    return tuple(rivals)


def _has_dates(roles: Collection[str]) -> bool:
    return "date" in roles or {"month", "day"} <= set(roles) or "day of year" in roles


def in_utc(header: str) -> bool:
    return bool(re.search("(?i)utc|gmt", header))


@lru_cache(maxsize=8192)  # a wide table is searched again for each of its columns
def _known_role(header: str, cells: tuple[str, ...], stated: bool) -> str | None:
    return _role(header, pd.Series(cells, dtype=TEXT), stated)


def _drop_lookalikes(table: Table, found: dict[str, list[str]]) -> None:
    """Forget columns such as "Sunrise", "Hours" of sun in a day, or "Min" beside "Max"."""
    daily = "date" in found and table.text[found["date"][0]].is_unique
    named_clocks = [header for header in found.get("clock", []) if looks_like_time(header)]
    if named_clocks:
        found["clock"] = named_clocks
    elif daily or "hour" in found or "period" in found:
        found.pop("clock", None)
    if daily:
        found.pop("hour", None)
    if table.candidates("max"):
        found.pop("minute", None)


def _role(header: str, sample: "pd.Series[str]", stated: bool) -> str | None:
    named = _named_role(header)
    sample = sample[sample != ""]
    if sample.empty:
        return None
    if named in ("zone", "repeat"):
        return named
    if matches(sample.str.lower(), BLOCK).all() and _are_blocks(sample):
        return "block"
    if matches(sample, r"(?:POS|NEG)_\d{3}").all():
        return "period"
    time_word = stated or bool(_TIME_WORD.search(fold(header)))
    if time_word and named not in ("hour", "minute", "second"):
        sample = stamp_cells(sample)
    elif matches(sample, r"[-+]?\d*[.,]?\d*").all():
        return named
    dates, clocks = split_stamps(sample)
    dated = dates.str.contains(r"\d\D+\d|\d{8}").to_numpy(dtype=bool)
    if dated.mean() >= 0.5 and not matches(sample, r"\d{1,3}([., ])\d{3}[., ]\d.*").any():
        midnight = matches(clocks[dated], "|\u2013|" r"0?0:00(?::00(?:\.0*)?)?|12:00(?::00)? ?am")
        return "date" if midnight.all() else "stamp"
    if matches(clocks, r"\d\d?(?:[:h]\d\d.*| ?[ap]\.?m\.?| ?- ?\d\d?)").mean() >= 0.5:
        return "clock" if time_word or named or clocks.str.contains(":").any() else None
    return None if named == "hour" and not sample.str.contains(r"\d").any() else named


def _are_blocks(sample: "pd.Series[str]") -> bool:
    """Whether names such as POS_08_12 are hours, one block beginning where another ends."""
    first, last = (set(sample.str[part].astype(int)) for part in (slice(-5, -3), slice(-2, None)))
    return bool(first & last) and max(first | last) <= 24


def _names_an_aside(header: str) -> bool:
    return any(_ASIDE.search(fold(name)) for name in (header, without_unit(header)))


def _is_aside(header: str, sample: "pd.Series[str]") -> bool:
    """Whether stamps tell when the rows were written rather than what they cover."""
    return _names_an_aside(header) and sample.nunique() < len(sample)


def _best(table: Table, headers: list[str], prefer_utc: bool) -> str:
    def rank(header: str) -> tuple[bool, ...]:
        name, position = fold(header), stated_position(header)
        usable = not _names_an_aside(header), prefer_utc or not in_utc(name)
        return *usable, position != "end", position == "start", in_utc(name) == prefer_utc

    first, *others = (name for name in headers if rank(name) == max(map(rank, headers)))
    if not all(table.text[other].equals(table.text[first]) for other in others):
        raise InputError(
            f"{table.path}: several columns tell the time: {listing([first, *others])}. "
            "Name the right one with `time`."
        )
    return first
