"""The days that a study plays: a typical year laid over them, or a long file cut down to them."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.samples import Times, step_edges
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    DAY,
    NO_YEAR,
    UNREADABLE,
    parse_dates,
    split_stamps,
    stated_day_first,
)
from cosim.readers.series.stamps import Stamps
from cosim.readers.series.time_columns import stamp_cells
from cosim.readers.series.zones import clock_change_days, microseconds
from cosim.readers.table_numbers import depends_on_mark, matches, shown_mark
from cosim.readers.table_text import TEXT
from cosim.readers.tables import Table
from cosim.timeline import Timeline

LONG_ROWS = 100_000


def study_days(spec: FileSeries, timeline: Timeline, lookahead_steps: int) -> Times:
    """Their midnights, with room for any zone and for the values on either side of a gap."""
    start = spec.start if isinstance(spec.start, datetime) else timeline.start
    edges = step_edges(
        microseconds(start.replace(tzinfo=None)), timeline, timeline.steps + lookahead_steps
    )
    margin = 3 + int(spec.max_gap_minutes // 1440)
    return np.arange(edges[0] // DAY - margin, edges[-1] // DAY + margin + 1) * DAY


def _calendar(midnights: Times) -> tuple[Times, Times]:
    """The years, and the days as the number MMDD."""
    days = pd.DatetimeIndex(midnights.astype("datetime64[us]"))
    return np.asarray(days.year, np.int64), np.asarray(days.month * 100 + days.day, np.int64)


def _own_days(stamps: Stamps) -> Stamps:
    """With the midnight that ends a day as 24:00 of that day."""
    shift = DAY * ((stamps.clocks.time == 0) & (stamps.position == "end"))
    clocks = replace(stamps.clocks, time=stamps.clocks.time + shift)
    return replace(stamps, midnight=stamps.midnight - shift, clocks=clocks)


def has_no_year(stamps: Stamps) -> bool:
    return bool((_calendar(stamps.midnight[:1])[0] == NO_YEAR).all())


def is_typical_year(stamps: Stamps, stated: bool) -> bool:
    """Whether no day occurs in two years, and a month runs on into the next of another year."""
    years, days = _calendar(np.unique(_own_days(stamps).midnight))
    if len(np.unique(days)) < len(days):
        return False
    order = np.argsort(days)
    years, days = years[order], days[order]
    runs_on = (np.diff(days // 100) == 1) & (days[:-1] % 100 >= 28) & (days[1:] % 100 == 1)
    # A measured year from July to June steps back once too, from June to the July before it.
    steps = np.diff(years)[runs_on]
    return stated or bool(((steps != 0) & (steps != -1)).any() or (steps == -1).sum() > 1)


def laid_over(table: Table, stamps: Stamps, days: Times) -> tuple[Times, Stamps]:
    """The rows that play on `days`, with their new stamps. 29 February may repeat the 28th."""
    stamps = _own_days(stamps)
    have, wanted = _calendar(stamps.midnight)[1], _calendar(days)[1]
    if len(np.unique(have % 100)) == 1 < len(np.unique(have)) and not stamps.clocks.time.any():
        raise table.error(0, "the dates may be months of a year, or days. Write them in full.")
    if 2 * (have == 229).sum() <= (have == 228).sum():
        have, wanted = (np.where(each == 229, 228, each) for each in (have, wanted))
    rows_of = pd.Series(have).groupby(have).indices
    found = [np.asarray(rows_of.get(day, []), np.int64) for day in wanted]
    rows = np.concatenate(found)
    if not len(rows):
        day = pd.Timestamp(days[len(days) // 2], unit="us")
        raise InputError(
            f"{table.path}: this typical year has no rows around {day:%d %B}. Set `start` to a "
            "day that it has."
        )
    return rows, replace(stamps.rows(rows), midnight=np.repeat(days, list(map(len, found))))


def cut_to_study(
    table: Table,
    header: str,
    roles: dict[str, str],
    spec: FileSeries,
    days: Times,
    zone: tzinfo | None,
) -> tuple[Table, FileSeries]:
    """Of a long table, the rows that can bear on the study, and the keys that the rest settle.

    Those rows are the study's own wherever they stand, rows without a readable date, the nearest
    days with values, the file's first and last day, and the days on which the clocks change.
    """
    if len(table) < LONG_ROWS:
        return table, spec
    codes, dates = _distinct_dates(table, roles)
    firsts = np.zeros(len(dates), dtype=np.int64)
    firsts[codes[::-1]] = np.arange(len(codes), dtype=np.int32)[::-1]
    if (dates == "").any() and {"clock", "hour", "period"} & roles.keys():
        cells = table.text[roles.get("date") or roles["day"]]
        if (cells == "").sum() > 100:  # Merged cells give the date once a day.
            return table, spec
    midnights = parse_dates(dates, table.rows(firsts), spec.day_first)
    has_value = np.zeros(len(dates), dtype=bool)
    has_value[codes[(table.text[header] != "").to_numpy(dtype=bool)]] = True
    known = np.unique(midnights[has_value & (midnights != UNREADABLE)])
    if len(np.unique(_calendar(known)[1])) == len(known):  # It may be a typical year.
        return table, spec
    before, after = known[known < days[0]], known[known > days[-1]]
    kept = [days, known[:2], known[-2:], before[-2:], after[:2], [UNREADABLE]]
    if zone is not None:
        kept.append(clock_change_days(known, zone))
    cut = table.rows(np.isin(midnights, np.concatenate(kept))[codes])
    settled = {"day_first": stated_day_first(dates) if spec.day_first is None else spec.day_first}
    values = cut.text[header]
    if not spec.decimal and not shown_mark([values]) and depends_on_mark(values).any():
        typed = table.text[header][~table.stored_as_number[header]]
        return cut, spec.model_copy(update=settled | {"decimal": shown_mark([typed])})
    return cut, spec.model_copy(update=settled)


def _distinct_dates(
    table: Table, roles: dict[str, str]
) -> tuple[NDArray[np.int32], "pd.Series[str]"]:
    """Date cells, far fewer than the rows, and for each row the position of its own."""
    if "date" in roles:
        cells = pa.chunked_array(pa.array(table.text[roles["date"]].array))
        shorten = _shortener(table.text[roles["date"]].head(1000))
        keys = pa.chunked_array([shorten(chunk) for chunk in cells.chunks])
    else:
        year = table.text[roles["year"]] if "year" in roles else str(NO_YEAR)
        joined = year + "-" + table.text[roles["month"]] + "-" + table.text[roles["day"]]
        keys = pa.chunked_array(pa.array(joined.array))
    encoded = pc.dictionary_encode(keys).combine_chunks()
    distinct = encoded.dictionary.to_pandas().astype(TEXT)
    if "date" not in roles:
        return encoded.indices.to_numpy(), distinct.str.lower().str.replace(".0", "")
    return encoded.indices.to_numpy(), split_stamps(_completed(distinct))[0]


def _shortener(sample: "pd.Series[str]") -> Callable[..., pa.Array]:
    """What cuts a stamp down to a start that many rows share, and that holds the whole date."""
    for pattern, characters in (
        (r"\d{4}-\d\d-\d\d.*", 11),
        (r"(?:19|20)\d{6}(?:\d{4}|\d{6}|[T :]\d.*)", 8),
        (r"1\d{9}(?:\d{3})?(?:\.\d+)?", 6),  # Unix time, to within three hours
    ):
        if matches(sample, pattern).mean() > 0.9:
            return lambda cells, stop=characters: pc.utf8_slice_codeunits(cells, 0, stop)
    mark = "." if matches(sample, r"\d{5}(?:\.\d+)?").mean() > 0.9 else ":"
    return lambda cells: pc.list_element(pc.split_pattern(cells, mark, max_splits=1), 0)


def _completed(starts: "pd.Series[str]") -> "pd.Series[str]":
    """Shortened stamps as whole ones again."""
    starts = stamp_cells(starts.str.replace(r"^(1\d{5})$", r"\g<1>0000", regex=True))
    return starts.str.replace(r"([ T]\d\d?)$", r"\1:00", regex=True)
