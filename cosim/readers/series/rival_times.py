"""Where two sets of columns could each tell the time, they must tell the same."""

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.readers.series.samples import typical_step
from cosim.readers.series.spec import FileSeries
from cosim.readers.series.stamp_text import DAY, HOUR
from cosim.readers.series.stamps import Stamps, read_stamps
from cosim.readers.series.study_days import has_no_year
from cosim.readers.series.time_columns import TimeColumns, in_utc, stated_position
from cosim.readers.tables import Table, listing

_WIDEST_ZONE = 14 * HOUR


def check_rivals(table: Table, stamps: Stamps, time: TimeColumns, spec: FileSeries) -> None:
    """`stamps` are those of every row of `table`, from the columns that were chosen."""
    for roles in time.rivals:
        try:
            rival = read_stamps(table, roles, spec.model_copy(update={"stamps": None}), today=0)
        except InputError:
            continue  # These columns could not give the time.
        rows = np.flatnonzero(rival.readable)
        if not len(rows) or has_no_year(rival.rows(rows)) or has_no_year(stamps):
            continue
        apart = _are_apart(stamps.rows(rows), time.by_role, rival.rows(rows), roles)
        if apart.mean() > 0.5:
            row, headers = int(rows[apart.argmax()]), list(roles.values())
            first = time.by_role["date"]
            raise table.error(
                row,
                f'two sets of columns tell the time, and disagree: "{first}" says '
                f"{table.text[first].iloc[row]}, but {listing(headers)} "
                f"{' '.join(table.text[headers].iloc[row])}. Name the right ones with `time`, as "
                f"in `time = [{listing(headers)}]`.",
            )


def _are_apart(
    own: Stamps, own_roles: dict[str, str], rival: Stamps, roles: dict[str, str]
) -> NDArray[np.bool_]:
    own_times, times = np.unique(own.wall), np.unique(rival.wall)
    if roles.keys() == {"date"} and 2 * len(times) < len(own_times):
        return np.zeros(len(own.wall), bool)  # It is the same for many rows, like a contract's.
    length = min(max(typical_step(times), typical_step(own_times)), DAY) or DAY
    lead = own.wall - rival.wall
    if _is_zoned(own, own_roles) or _is_zoned(rival, roles):
        is_far = np.abs(lead) > length + _WIDEST_ZONE
        if roles.keys() == {"date"} and len(times) >= 0.9 * len(own_times):
            # Two clocks keep one distance, but for the hour of a clock change.
            is_far |= ~np.isin(np.abs(lead - np.sort(lead)[len(lead) // 2]), (0, HOUR))
        return np.asarray(is_far)
    if own.position != "start" or stated_position(own_roles["date"]) or len(roles) == 1:
        return np.asarray(np.abs(lead) > length)  # One may be a start, and the other an end.
    # Nothing says that these stamps are starts, so each must lie within the rival's interval.
    lead = lead + length * (rival.position == "end")
    return np.asarray((lead < 0) | (lead >= length))


def _is_zoned(stamps: Stamps, roles: dict[str, str]) -> bool:
    return bool((stamps.clocks.zone != "").any()) or any(map(in_utc, roles.values()))
