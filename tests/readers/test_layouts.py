"""One signal in the many shapes that files take. All data are synthetic."""

from datetime import date, datetime, time, timedelta

import pandas as pd
import pytest

from cosim.errors import CosimWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

HOURS = pd.date_range("2023-07-17", periods=48, freq="h")
VALUES = [number + 0.5 for number in range(48)]
CHICAGO = "America/Chicago"


def table(header, stamp, times=HOURS, separator=","):
    """A file whose n-th row holds n + 0.5; `stamp` is a date format or a function of the time."""
    write = stamp if callable(stamp) else lambda time: time.strftime(stamp)
    rows = [f"{write(time)}{separator}{number}.5" for number, time in enumerate(times)]
    return "\n".join([f"{header}{separator}price", *rows]) + "\n"


def newest_first(content):
    header, *rows = content.splitlines()
    return "\n".join([header, *reversed(rows)])


PLAIN = table("time", "%Y-%m-%d %H:%M")
LAYOUTS = {
    "day first": table("time", "%d.%m.%Y %H:%M"),
    "month first": table("time", "%m/%d/%y %I:%M %p"),
    "month name": table("time", '"%a, %b %d, %Y %H:%M"'),
    "compact": table("time", "%Y%m%d%H%M"),
    "utc": table("time", lambda t: f"{t + pd.Timedelta(hours=5):%Y-%m-%dT%H:%M:%S.000Z}"),
    "utc header": table("Time (UTC)", lambda t: t + pd.Timedelta(hours=5)),
    "offset header": table("Time (UTC + 1)", lambda t: t + pd.Timedelta(hours=6)),
    "offset": table("time", "%Y-%m-%d %H:%M:%S-05:00"),
    "abbreviation": table("time,Time Zone", lambda t: f"{t - pd.Timedelta(hours=2)},PDT"),
    "unix": table("timestamp", lambda t: int(t.timestamp()) + 5 * 3600),
    "excel days": table("date", lambda t: f"{t.timestamp() / 86400 + 25569:.8f}"),
    "range": table("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOURS.freq:%d.%m.%Y %H:%M}"),
    "hour range": table("date,hour", lambda t: f"{t:%Y-%m-%d,%H:00}-{t.hour + 1:02}:00"),
    "end and start": table("end,start", lambda t: f"{t + HOURS.freq},{t}"),
    "interval end": table("Interval End", lambda t: t + HOURS.freq),
    "hours from 0": table("Date,Hour", "%Y-%m-%d,%H"),
    "hours from 1": table("Date,Hour", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "24:00": table("time", lambda t: f"{t:%Y-%m-%d} {t.hour + 1}:00"),
    "00:00 for 24:00": table("date,time", lambda t: f"{t:%Y-%m-%d},{(t.hour + 1) % 24}:00"),
    "calendar": table("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M"),
    "periods": table("date,Settlement Period", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "merged dates": table("date,time", lambda t: f"{'' if t.hour else t.date()},{t:%H:%M}"),
    "lookalikes": table("date,hour,sunrise,min,max", "%Y-%m-%d,%H,06:10,12,30"),
    "published": table("Published,time", "2023-07-16 13:00,%Y-%m-%d %H:%M"),
    "newest first": newest_first(PLAIN),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "spaces": table("date time", "%Y-%m-%d %H:%M", separator=" "),
    "titles": "Price\nExported,2024-01-02\n\n" + PLAIN.replace("price\n", " PRICE \n,€\n") + "End",
    "blank rows": PLAIN.replace("\n", "\r\n,\r\n"),
    "currency": PLAIN.replace(":00,", ":00,$"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(play, name):
    assert play(LAYOUTS[name], 48, tz=CHICAGO, column="price") == VALUES


def test_without_headers_or_with_bus_numbers_for_headers(play):
    assert play(PLAIN.removeprefix("time,price\n"), 48) == VALUES
    assert play(PLAIN.replace("time,price", ",671"), 48, column=671) == VALUES


def test_numbered_intervals_within_hours_ending(play):
    quarters = pd.date_range("2023-07-17", periods=96, freq="15min")
    header = "Delivery Date,Delivery Hour,Delivery Interval"
    content = table(header, lambda t: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1}", quarters)
    assert play(content, 48, minutes=15) == VALUES


def test_a_step_that_changes_within_the_file(play):
    times = HOURS[:24].append(pd.date_range("2023-07-18", periods=96, freq="15min"))
    assert play(table("time", str, times), 25) == [*VALUES[:24], 26.0]


def test_workbook_with_a_sheet_a_day_and_real_times(play, workbook):
    def day(number):
        ends = [*(time(hour) for hour in range(1, 24)), timedelta(days=1)]
        rows = [
            [date(2023, 7, 17 + number), end, 24 * number + n + 0.5] for n, end in enumerate(ends)
        ]
        return [["Prices"], ["Date", "Time", "PRICE" if number else "Price"], *rows]

    workbook(Notes=[["Synthetic"]], Second=day(1), First=day(0))
    assert play(None, 48, file="book.xlsx", column="price") == VALUES


def test_stored_numbers_ignore_the_decimal_mark_of_typed_ones(play, workbook):
    rows = [[datetime(2023, 7, 17, hour), cell] for hour, cell in enumerate([1.234, "2,5", 3])]
    workbook(Data=[["time", "price"], *rows])
    assert play(None, file="book.xlsx") == [1.234, 2.5, 3]


def test_parquet_with_a_time_index(play, tmp_path):
    pd.DataFrame({"price": VALUES}, HOURS.tz_localize(CHICAGO)).to_parquet(tmp_path / "a.parquet")
    assert play(None, 48, tz=CHICAGO, file="a.parquet") == VALUES


def ending(time):
    return time + pd.Timedelta(hours=1)


CLOCK_CHANGE_STAMPS = {
    "start": ("time", "%Y-%m-%d %H:%M"),
    "labelled": ("time", "%Y-%m-%d %H:%M %Z"),
    "clock at the end": ("Interval End", lambda t: f"{ending(t):%Y-%m-%d %H:%M}"),
    "hour ending": ("date,HE", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "periods": ("date,period", lambda t: f"{t.date()},{(t - t.normalize()) // HOURS.freq + 1}"),
}


@pytest.mark.parametrize("order", [str, newest_first])
@pytest.mark.parametrize("name", CLOCK_CHANGE_STAMPS)
@pytest.mark.parametrize("day", ["2023-03-12", "2023-11-05"])
def test_clock_changes(play, day, name, order):
    content = table(
        *CLOCK_CHANGE_STAMPS[name], pd.date_range(day, periods=48, freq="h", tz=CHICAGO)
    )
    assert play(order(content), 48, begin=day, tz=CHICAGO) == VALUES


@pytest.mark.parametrize("day", ["2023-03-12", "2023-11-05"])
def test_hours_counted_from_midnight_need_their_key(play, day):
    times = pd.date_range(day, periods=48, freq="h", tz=CHICAGO)
    content = table("date,hour", CLOCK_CHANGE_STAMPS["periods"][1], times)
    with pytest.raises(InputError, match="`elapsed_hours = true`"):
        play(content, 20, begin=day, tz=CHICAGO)
    assert play(None, 48, begin=day, tz=CHICAGO, elapsed_hours=True) == VALUES


def test_standard_time_all_year_needs_its_zone(play):
    content = table("time", str, pd.date_range("2023-03-12", periods=48, freq="h"))
    with pytest.raises(InputError, match=r"line 4: the clocks .* skip this time.*`zone`"):
        play(content, 24, begin="2023-03-12", tz=CHICAGO)
    assert play(None, 48, begin="2023-03-12", tz=CHICAGO, zone="-06:00") == VALUES


UNCLEAR = {
    "day_first": (table("time", "02/01/2023 %H:%M", HOURS[:24]), True, 0.5),
    "decimal": ("time;price\n2023-01-02 00:00;1,234\n2023-01-02 01:00;2\n", ",", 1.234),
    "stamps": ("date,hour,price\n2023-01-02,1,7\n2023-01-02,2,8\n", "end", 7),
    "step_minutes": ("price\n1,5\n2,5\n", 30, 2),
    "time": (table("a,b", "2023-01-02 %H:00,2023-01-05 %H:00", HOURS[:24]), "a", 0.5),
    "column": ("time,a,b\n2023-01-02,1,2\n2023-01-03,3,4\n", "B", 2),
    "start": (PLAIN, "2023-07-18 01:00", 25.5),
}


@pytest.mark.parametrize("key", UNCLEAR)
def test_what_cannot_be_told_names_the_key_that_settles_it(play, key):
    content, setting, expected = UNCLEAR[key]
    with pytest.raises(InputError, match=f"data.csv.*`{key}`"):
        play(content, 1, begin="2023-01-02")
    assert play(None, 1, begin="2023-01-02", **{key: setting}) == [expected]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",1.5", ",1.5 kW", 'line 3: "1.5 kW" .* is not a number'),
        (",1.5", ",inf", "line 3: .* is not a number"),
        (",1.5", ",1,5", "line 3: there are more cells than headers"),
        ("07-17 01:00", "07-32 01:00", "line 3: .* is not a time"),
        ("07-17 00:00", "07-17 99:00", "line 2: .* is not a time"),
        (
            "07-17 01:00",
            "07-17 00:00",
            "line 3: conflicting duplicates.*1.5 here and 0.5 in line 2",
        ),
        ("time,", "time (CET),", "header says CET.*`zone`"),
        ("price", "prices", 'no column "price". Did you mean "prices"'),
    ],
)
def test_faults(play, old, new, message):
    with pytest.raises(InputError, match=message):
        play(PLAIN.replace(old, new), tz=CHICAGO, column="price")


@pytest.mark.parametrize(("title", "key"), [("Times in UTC", "zone"), ("Hour ending", "stamps")])
def test_a_title_that_speaks_against_the_reading(play, title, key):
    with pytest.warns(CosimWarning, match=f"the title .*`{key}`"):
        assert play(f"{title}\n{PLAIN}", 48, tz=CHICAGO) == VALUES


def test_only_a_flag_tells_the_repeated_hour_in_shuffled_rows(play):
    times = pd.date_range("2023-11-05", periods=48, freq="h", tz=CHICAGO)
    content = table("time,DSTFlag", lambda t: f"{t:%Y-%m-%d %H:%M},{'NY'[t == times[2]]}", times)
    header, *rows = content.splitlines()
    shuffled = "\n".join([header, *(rows[7 * number % 48] for number in range(48))])
    assert play(shuffled, 48, begin="2023-11-05", tz=CHICAGO) == VALUES
    with pytest.raises(InputError, match="conflicting duplicates"):
        play(shuffled.replace(",Y,", ",N,"), 48, begin="2023-11-05", tz=CHICAGO)


def test_an_hour_count_says_what_it_plays(play):
    content = table("hour", "%H", HOURS[:24])
    with pytest.warns(CosimWarning, match="hour 0 plays the scenario's start, 09:00"):
        assert play(content, 2, begin="2023-07-17 09:00") == [0.5, 1.5]
    assert play(None, 2, begin="2023-07-17 09:00", start=9) == [9.5, 10.5]
