"""A long file is cut to the study's days, and reads as it would whole. All data are synthetic."""

import pandas as pd
import pytest

from cosim.errors import CosimWarning, InputError
from cosim.readers import table_runs, table_text
from cosim.readers.series import dated, long_files

pytestmark = pytest.mark.filterwarnings("error")

ZONE, DAY = "America/Chicago", "2023-07-07"
TIMES = pd.date_range("2022-06-01", "2023-08-01", freq="2h", tz=ZONE)
FIRST = TIMES.get_loc(pd.Timestamp(DAY, tz=ZONE))
EXPECTED = [FIRST + n + 0.5 for n in range(12)]


@pytest.fixture(autouse=True, params=["as text", "as a table"])
def rows_parsed(monkeypatch, request):
    if request.param == "as text":
        monkeypatch.setattr(table_runs, "LONG_BYTES", 1000)
        monkeypatch.setattr(table_runs, "LONG_LINES", 1000)
        monkeypatch.setattr(table_runs, "_LEAST_LINES_A_RUN", 1)
    else:
        monkeypatch.setattr(long_files, "LONG_ROWS", 1000)
    monkeypatch.setattr(table_text, "_PIECE_CHARACTERS", 20_000)
    counts, read = [], dated.read_stamps
    monkeypatch.setattr(dated, "read_stamps", lambda t, *a: counts.append(len(t)) or read(t, *a))
    return counts


def lines(header="time", stamp="{t:%Y-%m-%d %H:%M}"):
    rows = (f"{stamp.format(t=t, s=int(t.timestamp()))},{n}.5" for n, t in enumerate(TIMES))
    return ["A title", f"{header},price", *rows, "", "A note"]


@pytest.fixture
def day(play):
    return lambda rows, **keys: play("\n".join(rows), 12, DAY, ZONE, minutes=120, **keys)


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("time", "{t:%Y-%m-%dT%H:%M%z}"),
        ("time", '"{t:%d/%m/%Y %H:%M}"'),
        ("time", "{t:%m/%d/%y %I:%M %p}"),
        ("time", "{t:%Y%m%d%H%M}"),
        ("time", "{s}"),
        ("date,time", "{t:%d.%m.%Y,%H:%M}"),
        ("year,month,day,hour", "{t:%Y,%m,%d,%H}"),
    ],
)
def test_only_the_days_around_the_study_are_parsed(day, rows_parsed, header, stamp):
    assert day(lines(header, stamp)) == EXPECTED
    assert rows_parsed[0] < 600


def test_checks_on_the_rows_used_are_kept(day):
    rows, line = lines(), FIRST + 4
    with pytest.raises(InputError, match=f"line {line + 1}: conflicting duplicates"):
        day([*rows[:2], rows[line - 1] + "1", *rows[2:]])
    with pytest.raises(InputError, match=f"line {line}: .* is not a number"):
        day([*rows[: line - 1], rows[line - 1] + "x", *rows[line:]])
    with pytest.raises(InputError, match=r"line 3002: .* is not a time"):
        day([*rows[:3001], "2023-07-0x 01:00,7", *rows[3001:]])
    with pytest.raises(InputError, match="a gap of 20 d"):
        day(rows[:line] + rows[line + 240 :])


def test_what_only_distant_rows_tell_is_kept(day, play):
    naive = pd.date_range("2022-06-01", "2023-08-01", freq="2h")
    with pytest.warns(CosimWarning, match="skip this time"):
        day(["time,price", *(f"{t},1" for t in naive)])
    rows = [f"{t}\t{'0.5' if n == 999 else '1,234'}" for n, t in enumerate(naive)]
    assert play("\n".join(["time\tprice", *rows]), 1, DAY) == [1234]
