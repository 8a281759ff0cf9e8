"""Dates and times of day as people write them. All times are in microseconds."""

import re
from dataclasses import dataclass
from datetime import date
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
_DATE_THEN_CLOCK = (
    r"(?s)^'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    rf"(?:(?P<date>{_DATE})\.?(?: at |[ t,_:-]*))?(?P<clock>.*)$"
)
_CLOCK = re.compile(
    r"(?:he? ?)?(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?:h|uhr)\b|[x*])? ?(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r"(?P<range>(?: +(?:[-\u2013]|to) +\d.*?|\u2013.*?))?"
    r" ?\(?(?P<zone>z|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z]{2,5}(?:/[a-z_]+)?)?\)?"
)
_TIGHT_RANGE = re.compile(r"^(\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?)$")


class _Clock(NamedTuple):
    time: int
    zone: str = ""
    is_range: bool = False


@dataclass(frozen=True)
class Clocks:
    """Times since midnight, each with its zone label or ""."""

    time: NDArray[np.int64]
    zone: NDArray[np.object_]
    are_ranges: bool


def split_stamps(text: "pd.Series[str]") -> tuple["pd.Series[str]", "pd.Series[str]"]:
    """The date and the rest of each cell, in lower case; "" for a part that is absent."""
    cells = pc.utf8_lower(pa.array(text, pa.large_string()))
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring_regex(cells, "[\u00a0\u202f]", " ")
    parts = pc.extract_regex(cells, _DATE_THEN_CLOCK)
    dates, clocks = (pc.struct_field(parts, [field]).to_pandas() for field in range(2))
    return dates, clocks


def parse_clocks(text: "pd.Series[str]", alone: bool) -> Clocks:
    """Times of day. After a date, as opposed to `alone` in a cell, a blank means midnight."""
    codes, distinct = pd.factorize(text)
    cells = distinct.tolist()
    # In 00:00-01:00 the second part is a UTC offset, unless it keeps changing.
    if len({match[2] for match in map(_TIGHT_RANGE.match, cells) if match}) > 2:
        cells = [_TIGHT_RANGE.sub(r"\1 - \2", cell) for cell in cells]
    blank = _Clock(UNREADABLE if alone else 0)
    clocks = [_clock(cell) if cell else blank for cell in cells]
    return Clocks(
        np.array([clock.time for clock in clocks], dtype=np.int64)[codes],
        np.array([clock.zone for clock in clocks], dtype=object)[codes],
        any(clock.is_range for clock in clocks),
    )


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
    return _Clock(time, (match["zone"] or "").upper(), bool(match["range"]))


def parse_dates(text: "pd.Series[str]", table: Table, day_first: bool | None) -> NDArray[np.int64]:
    """Midnight of each date, since 1970."""
    codes, distinct = pd.factorize(text)
    cells = distinct.tolist()
    by_day = np.array([_date(cell, day_first=True) for cell in cells], dtype=np.int64)[codes]
    by_month = np.array([_date(cell, day_first=False) for cell in cells], dtype=np.int64)[codes]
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
        found = date(century + int(year), next(named, 0) or int(month), int(day))
    except (ValueError, OverflowError):
        return UNREADABLE
    return (found - date(1970, 1, 1)).days * DAY if 1800 < found.year < 2200 else UNREADABLE
