"""Dates and times of day as people write them. All times are in microseconds."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cosim.readers.tables import Table

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
UNREADABLE = np.iinfo(np.int64).min
NO_YEAR = 1804
"""The year of dates that give none: a leap year in which nobody took data."""
BLOCK = r"(?:[a-z]+_)?(\d\d)_(\d\d)"
"""A block of hours as reserve markets name it, such as POS_08_12."""

# English, then what German, French, Spanish, Italian, Portuguese and Dutch add.
_MONTHS = (
    "jan|ene|gen|jän",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ago|aoû|aou",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_PART = r"(?:\d{1,4}(?:st|nd|rd|th)?|[a-zäéûç]{3,10})"
_DATE = (
    r"(?:19|20)\d\d[01]\d[0-3]\d|\d\d?[a-z]{3}\d{2,4}|\d{4}年\d\d?月\d\d?日"
    rf"|{_PART}[-/., ]+{_PART}[-/., ]+\d{{1,4}}"
)
_WEEKDAY = r"^'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zäéûç]*"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_NAMED_DAY = rf"{_DAY}[-/. ]+{_MONTH}|{_MONTH}[-/. ]+{_DAY}"
_WITHOUT_YEAR = (
    rf"{_WEEKDAY}(\d\d?[-/.]\d\d?|{_NAMED_DAY})\.?(?:,? +|t)(\d\d?(?::\d\d.*| ?[ap]m))$",
    rf"{_WEEKDAY}(\d\d?/\d\d?|\d\d?\.\d\d?\.|{_NAMED_DAY})()$",
)
_ISO_INTERVAL_END = r"^(\d{4}-?\d\d-?\d\d[^/]*)/(?:\d{4}-?\d\d.*|p[t\d].*|\d\d:\d\d.*)$"
_DATE_THEN_CLOCK = rf"(?s){_WEEKDAY}(?:(?P<date>{_DATE})\.?(?: at |[ t,_:-]*))?(?P<clock>.*)$"
_CLOCK = re.compile(
    r"(?:he? ?)?(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?:h|uhr)\b|[x*])? ?(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r" ?\(?(?P<zone>z|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z]{2,5}(?:/[a-z_]+)?)?\)?"
)
_RANGE = re.compile(r" +(?:-|to) +(?=\d)| *\u2013 *")
_ZONE_AT_END = re.compile(r"(?:[ (]|(?<=\d))(z|utc[-+:\d]*|[a-z]{3,5}(?:/[a-z_]+)?)\)?$")
_TIGHT_RANGE = re.compile(r"^(\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?)$")


class _Clock(NamedTuple):
    time: int
    zone: str = ""
    is_range: bool = False
    length: int = 0


@dataclass(frozen=True)
class Clocks:
    """Times since midnight, each with its zone label or ""."""

    time: NDArray[np.int64]
    zone: NDArray[np.object_]
    are_ranges: bool
    length: NDArray[np.int64]
    """Of a range between two times of day; else 0."""


def split_stamps(text: "pd.Series[str]") -> tuple["pd.Series[str]", "pd.Series[str]"]:
    """The date and the rest of each cell, in lower case; "" for a part that is absent."""
    cells = pc.utf8_lower(pa.array(text, pa.large_string()))
    if not pc.all(pc.match_substring_regex(cells, r"^\d{4}-[^/]*$")).as_py():
        cells = pc.replace_substring_regex(cells, _ISO_INTERVAL_END, "\\1\u2013")
        for pattern in _WITHOUT_YEAR:
            cells = pc.replace_substring_regex(cells, pattern, rf"\1 {NO_YEAR} \2")
    parts = pc.extract_regex(cells, _DATE_THEN_CLOCK)
    dates, clocks = (pc.struct_field(parts, [field]).to_pandas() for field in range(2))
    return dates, clocks


def parse_clocks(text: "pd.Series[str]", alone: bool) -> Clocks:
    """Times of day. After a date, as opposed to `alone` in a cell, a blank means midnight."""
    codes, distinct = pd.factorize(text)
    cells = [re.sub(f"^{BLOCK}$", r"\1 - \2", cell) for cell in distinct.tolist()]
    # In 00:00-01:00 the second part is a UTC offset, unless it keeps changing.
    seconds = {match[2] for match in map(_TIGHT_RANGE.match, cells) if match}
    if len(seconds) > 2 or (alone and len(seconds) == len(cells) == 2):
        cells = [_TIGHT_RANGE.sub(r"\1 - \2", cell) for cell in cells]
    blank = _Clock(UNREADABLE if alone else 0)
    clocks = [_clock_or_range(cell) if cell else blank for cell in cells]
    return Clocks(
        np.array([clock.time for clock in clocks], dtype=np.int64)[codes],
        np.array([clock.zone for clock in clocks], dtype=object)[codes],
        any(clock.is_range for clock in clocks),
        np.array([clock.length for clock in clocks], dtype=np.int64)[codes],
    )


def _clock_or_range(text: str) -> _Clock:
    first, *last = _RANGE.split(text, maxsplit=1)
    if not last:
        return _clock(text)
    start, end = _clock(first or "0"), _clock(last[0])
    if start.time == UNREADABLE:
        return start
    if end.time == UNREADABLE or len(last[0]) > 16:  # It has a date of its own.
        label = _ZONE_AT_END.search(last[0]) or re.search(r"(?<=:\d\d) ?([+-]\d\d:?\d\d)$", last[0])
        return _Clock(start.time, start.zone or (label[1].upper() if label else ""), True)
    if re.search(r"[ap]\.? ?m\b", last[0]) and not re.search("[ap]", first):  # 1 - 2 pm
        start = start._replace(time=end.time - (end.time - start.time - 1) % (12 * HOUR) - 1)
        start = start._replace(time=start.time % DAY)
    length = (end.time - start.time) % DAY
    # A range such as 08:00 - 08:59 includes its last minute or second.
    length += next((unit for unit in (SECOND, MINUTE) if length % (60 * unit) == 59 * unit), 0)
    length += MINUTE * (length > 5 * MINUTE and length % (5 * MINUTE) == 4 * MINUTE)
    return _Clock(start.time, start.zone or end.zone, True, length)


def _clock(text: str) -> _Clock:
    match = _CLOCK.fullmatch(text)
    if not match:
        return _Clock(UNREADABLE)
    hour = int(match["hour"])
    if hour > (12 if match["half"] else 25):
        return _Clock(UNREADABLE)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = float((match["second"] or "0").replace(",", "."))
    time = hour * HOUR + int(match["minute"] or 0) * MINUTE + round(seconds * SECOND)
    return _Clock(time, (match["zone"] or "").upper())


def parse_dates(text: "pd.Series[str]", table: Table, day_first: bool | None) -> NDArray[np.int64]:
    """Midnight of each date, since 1970."""
    codes, distinct = pd.factorize(text)
    cells = distinct.tolist()
    by_day = np.array([_date(cell, True) for cell in cells], dtype=np.int64)[codes]
    by_month = np.array([_date(cell, False) for cell in cells], dtype=np.int64)[codes]
    if day_first is not None:
        return by_day if day_first else by_month
    differ = by_day != by_month
    only_by_day, only_by_month = differ & (by_month == UNREADABLE), differ & (by_day == UNREADABLE)
    if only_by_day.any() and only_by_month.any():
        one, other = int(only_by_day.argmax()), int(only_by_month.argmax())
        raise table.error(
            one,
            f'"{text.iloc[one]}" has the day first, but "{text.iloc[other]}" in '
            f"{table.row_name(other)} has the month first. Write all dates in one way.",
        )
    if differ.any() and not only_by_day.any() and not only_by_month.any():
        row = int(differ.argmax())
        one_way, other_way = (pd.Timestamp(days[row], unit="us") for days in (by_day, by_month))
        raise table.error(
            row,
            f'the day/month order cannot be told: "{text.iloc[row]}" may be {one_way:%d %B} or '
            f"{other_way:%d %B}. Set `day_first` to true or false.",
        )
    return by_day if only_by_day.any() else by_month


def tells_order(text: "pd.Series[str]", day_first: bool) -> bool:
    """Whether any date can be read only in this order."""
    cells = text.unique()
    return any(_date(c, not day_first) == UNREADABLE != _date(c, day_first) for c in cells)


@lru_cache(maxsize=16_384)
def _date(text: str, day_first: bool) -> int:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)
    parts = re.findall(r"\d+|[a-zäéûç]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if len(parts) != 3:
        return UNREADABLE
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[1].isalpha() or (day_first and parts[0].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    named = (number for number, names in enumerate(_MONTHS, 1) if re.match(names, month))
    try:
        century = 0 if len(year) != 2 else 2000 if int(year) < 69 else 1900
        found = date(
            century + int(year), int(month) if month.isdigit() else next(named, 0), int(day)
        )
    except (ValueError, OverflowError):
        return UNREADABLE
    return (found - date(1970, 1, 1)).days * DAY if 1800 < found.year < 2200 else UNREADABLE


def told_order(picked: "pd.Series[str]", whole: "pd.Series[str]") -> bool | None:
    """Whether the day comes first, if only stamps other than the picked ones tell."""
    for cells in (picked, whole):
        dates = split_stamps(cells.drop_duplicates())[0]
        if orders := [order for order in (True, False) if tells_order(dates, order)]:
            return orders[0] if cells is whole and len(orders) == 1 else None
    return None
