"""Of a long file, only the rows that can bear on the study are parsed.

Those are the study's own days wherever they stand, rows without a readable date, the nearest days
with values, the file's first and last days, and the days on which the clocks change.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cosim.errors import CosimWarning, InputError
from cosim.readers.series.samples import Times
from cosim.readers.series.selection import Selection, select_rows
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import (
    NO_YEAR,
    UNREADABLE,
    parse_dates,
    split_stamps,
    tells_order,
)
from cosim.readers.series.study_days import calendar_of
from cosim.readers.series.time_columns import stamp_cells
from cosim.readers.series.zones import clock_change_days
from cosim.readers.table_numbers import depends_on_mark, matches, shown_mark
from cosim.readers.table_runs import Runs, find_runs
from cosim.readers.table_text import TEXT
from cosim.readers.tables import Table

LONG_ROWS = 100_000


@dataclass(frozen=True)
class _Days:
    """Each row's midnight, whether the study needs it, and the order that all dates show."""

    midnight: Times
    needed: NDArray[np.bool_]
    day_first: bool


def study_rows(path: Path, spec: FileSeries, days: Times, zone: tzinfo | None) -> Selection:
    """As `select_rows`, but perhaps without rows that do not bear on `days`."""
    runs = find_runs(path, spec.encoding, spec.separator) if spec.is_file else None
    if runs and (selection := _from_runs(runs, spec, days, zone)):
        return selection
    whole = select_rows(path, spec, spec.sheets(path), zone)
    found = _days_of(whole, days, zone) if len(whole.table) >= LONG_ROWS else None
    if found is None:
        return whole
    settled = {"day_first": found.day_first, "decimal": whole.spec.decimal}
    cut = _of_several_years(replace(whole, table=whole.table.rows(found.needed)))
    if _mark_is_unclear(cut):
        typed = whole.table.text[whole.header][~whole.table.stored_as_number[whole.header]]
        return replace(
            cut, spec=cut.spec.model_copy(update=settled | {"decimal": shown_mark([typed])})
        )
    return replace(cut, spec=cut.spec.model_copy(update=settled))


def _from_runs(runs: Runs, spec: FileSeries, days: Times, zone: tzinfo | None) -> Selection | None:
    """Learn each run's date from its ends, and parse the needed runs. None if that fails."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CosimWarning)  # The rows that are kept raise them.
            outline = select_rows(runs.path, spec, [runs.outline], zone, every_row=True)
        lines = outline.table.text.index.get_level_values(1)
        if not lines.is_unique or (found := _days_of(outline, days, zone)) is None:
            return None
        first, last = (lines.get_indexer(pd.Index(ends)) for ends in (runs.first, runs.last))
        one_day = (first >= 0) & (last >= 0) & (found.midnight[first] == found.midnight[last])
        sheet = runs.sheet(~one_day | found.needed[first])
        spec = spec.model_copy(update={"day_first": found.day_first, "column": outline.header})
        selection = select_rows(runs.path, spec, [sheet], zone)
    except InputError:
        return None  # The whole file gives the exact message.
    return None if _mark_is_unclear(selection) else _of_several_years(selection)


def _of_several_years(cut: Selection) -> Selection:
    """The few days that are left might pass for a typical year."""
    return replace(cut, layout=replace(cut.layout, typical=False))


def _mark_is_unclear(selection: Selection) -> bool:
    """Whether other rows might tell what 1,234 means. Between commas, 1.234 is clear."""
    cells = selection.table.text[selection.header]
    if selection.spec.decimal or (
        selection.table.separator == "," and not cells.str.contains(",").any()
    ):
        return False
    return bool(depends_on_mark(cells).any()) and not shown_mark([cells])


def _days_of(selection: Selection, days: Times, zone: tzinfo | None) -> _Days | None:
    """None if no row can be left out."""
    table, roles, day_first = selection.table, selection.time.by_role, selection.spec.day_first
    if "date" not in roles and not {"month", "day"} <= roles.keys():
        return None
    codes, dates = _distinct_dates(table, roles)
    has_clock = {"clock", "hour", "period"} & roles.keys()
    if has_clock and (table.text[roles.get("date") or roles["day"]] == "").mean() > 0.01:
        return None  # Merged cells give the date once a day.
    firsts = np.zeros(len(dates), dtype=np.int64)
    firsts[codes[::-1]] = np.arange(len(codes), dtype=np.int32)[::-1]
    midnights = parse_dates(dates, table.rows(firsts), day_first)
    every_day = np.unique(midnights[midnights != UNREADABLE])
    if len(np.unique(calendar_of(every_day)[1])) == len(every_day):
        return None  # It may be a typical year.
    has_value = np.zeros(len(dates), dtype=bool)
    has_value[codes[(table.text[selection.header] != "").to_numpy(dtype=bool)]] = True
    known = np.intersect1d(midnights[has_value], every_day)
    before, after = known[known < days[0]], known[known > days[-1]]
    kept = [days, known[:1], known[-1:], before[-1:], after[:1], np.array([UNREADABLE])]
    if zone is not None:
        kept.append(clock_change_days(every_day, zone))
    needed = np.isin(midnights, np.concatenate(kept))
    order = tells_order(dates, day_first=True) if day_first is None else day_first
    return _Days(midnights[codes], needed[codes], order)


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
    starts = stamp_cells(starts.mask(matches(starts, r"1\d{5}"), starts + "0000"))
    return starts.str.replace(r"([ T]\d\d?)$", r"\1:00", regex=True)
