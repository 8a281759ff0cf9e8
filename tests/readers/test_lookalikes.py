"""Columns that look like the time, characters that look like separators, and hidden causes."""

import pandas as pd
import pytest

from cosim.errors import CosimWarning, InputError
from cosim.readers.records import read_records
from cosim.readers.sources import TableSource

pytestmark = pytest.mark.filterwarnings("error")
HOUR = pd.Timedelta(hours=1)
EIGHT = {"begin": "2023-07-17 08:00"}


def table(head, row, hours=48):
    """Synthetic: each value is the number of hours since 17 July began. `late` is 2 h after `t`."""
    starts = pd.date_range("2023-07-17", periods=hours, freq="h")
    lines = (
        row.format(t=t, e=t + HOUR, late=t + 2 * HOUR, he=t.hour + 1, v=v)
        for v, t in enumerate(starts)
    )
    return "\n".join([head, *lines])


STAMP = "%Y-%m-%d %H:%M"
LAYOUTS = {
    "Date,Start time": "{t:%m/%d/%Y,%H:%M}",
    "Date,Hour": "{t:%Y-%m-%d},{he}",
    "Year,Month,Day,Hour": "{t:%Y,%m,%d,%H}",
    "Interval end": "{e:%Y-%m-%d %H:%M}",
    "time": "{t:%Y-%m-%d %H:%M}",
}


@pytest.mark.parametrize("head", LAYOUTS)
@pytest.mark.parametrize("aside", ["REVISION_DATE", "Published at", "upload_time", "Stand (UTC)"])
def test_a_stamp_of_revision_is_not_the_time(play, head, aside):
    text = table(f"{aside},{head},kwh", f"{{late:{STAMP}}},{LAYOUTS[head]},{{v}}")
    assert play(text, column="kwh", **EIGHT) == [8, 9, 10]


@pytest.mark.parametrize("head", ["Date,Start time", "Date,Hour", "Year,Month,Day,Hour"])
@pytest.mark.parametrize("logged", ["late", "e"])
def test_two_sets_of_columns_that_disagree_are_both_named(play, head, logged):
    text = table(f"Logged,{head},kwh", f"{{{logged}:{STAMP}}},{LAYOUTS[head]},{{v}}")
    text = text.rpartition("\n")[0]  # so that nothing shows the stamps to be ends
    with pytest.raises(InputError, match=f'disagree: "Logged".*"{head.split(",")[-1]}"'):
        play(text, column="kwh", **EIGHT)
    assert play(text, column="kwh", time=head.split(","), **EIGHT) == [8, 9, 10]
    agreeing = table(f"Logged,{head},kwh", f"{{t:{STAMP}}},{LAYOUTS[head]},{{v}}")
    assert play(agreeing, column="kwh", **EIGHT) == [8, 9, 10]


def test_a_stamp_of_creation_is_the_time_where_nothing_else_is(play):
    text = table("created_at,Date,kwh", f"{{t:{STAMP}}},{{t:%Y-%m-%d}},{{v}}")
    assert play(text, column="kwh", **EIGHT) == [8, 9, 10]


@pytest.mark.parametrize(
    ("head", "row", "half"),
    [
        ("time,area,price", "{t:%Y-%m-%d %H:%M},BZN|NL,{v}.5", 0.5),
        ("time,BZN|NL,price", "{t:%Y-%m-%d %H:%M},a|b,{v}", 0),
        ("time,note,price", "{t:%Y-%m-%d %H:%M},ok; checked,{v}", 0),
        ("Prices, EUR\nDay ahead, hourly\ntime;area;price", "{t:%d.%m.%Y %H:%M};a|b;{v},5", 0.5),
        ("time|note|price", "{t:%Y-%m-%d %H:%M}|a;b|{v}", 0),
        ("\tblank\tprice", "{t:%Y-%m-%d %H:%M}\t\t{v}", 0),
        ("time\t\t\tlong header\tprice", "{t:%Y-%m-%d %H:%M}\t1\t\t{v}", 0),
    ],
)
def test_the_separator_is_the_one_that_cuts_out_numbers(play, head, row, half):
    assert play(table(head, row), column="price", **EIGHT) == [8 + half, 9 + half, 10 + half]


def test_a_report_that_tabs_line_up_with_its_date_in_the_title(play):
    head = "07/17/23\t\t\tHourly output\n\tHour\t\tGEOTHERMAL\tWIND\t\tSOLAR"
    text = table(head, "\t{he}\t\t900\t\t{v}\t\t3", hours=24)
    assert play(text, column="WIND", **EIGHT) == [8, 9, 10]
    with pytest.raises(InputError, match="line 11: runs of tabs"):
        play(text.replace("\t9\t\t900", "\t9\t\t"), column="WIND", **EIGHT)


def test_rows_that_where_leaves_out_still_tell_how_dates_and_numbers_are_written(play, tmp_path):
    text = table("time;hub;price", "05/11/2023 {t:%H:%M};a;1,{v:03}", hours=24)
    text += "\n25/11/2023 00:00;b;7,5"
    assert play(text, 2, "2023-11-05 08:00", where={"hub": "a"}) == [1.008, 1.009]
    (tmp_path / "log.csv").write_text("name,arrival\na,05/11/2023 08:00\nb,25/11/2023 08:00")
    source = TableSource(file="log.csv", where={"name": "a"})
    keys = ["name", "arrival"]
    ((_, record),) = read_records(tmp_path / "log.csv", source, keys, time_columns=keys[1:])
    assert record["arrival"] == "2023-11-05T08:00:00"


def test_excel_s_day_numbers_among_the_blanks_of_other_kinds(tmp_path):
    (tmp_path / "a.csv").write_text("name,arrival\na,\nb,\nc,45488.75")
    keys = ["name", "arrival"]
    found = read_records(tmp_path / "a.csv", TableSource(file="a"), keys, time_columns=keys[1:])
    assert found[-1][1]["arrival"] == "2024-07-15T18:00:00"


def test_ieso_keeps_standard_time_in_every_report(play):
    head = "\\\\Intertie Report,,\n\\\\Created at 2023-08-01 08:00:00,,\nDate,Hour,Flow"
    text = table(head, "{t:%Y-%m-%d},{he},{v}")
    assert play(text, tz="America/Toronto", **EIGHT) == [7, 8, 9]


def test_a_suspect_reading_of_noaa_s_is_a_gap(play):
    text = table("STATION,DATE,HourlyDryBulbTemperature", "A,{t:%Y-%m-%dT%H:%M:%S},{v}")
    with pytest.warns(CosimWarning, match="filled a gap"):
        assert play(text.replace(",9\n", ",99s\n"), **EIGHT) == [8, 9, 10]


def test_a_blank_at_either_end_is_named_by_its_line(play):
    text = table("time,price", f"{{t:{STAMP}}},{{v}}", hours=3)
    for blanked, line in ((text.replace(",0\n", ",\n"), 2), (text.removesuffix("2"), 4)):
        with pytest.raises(InputError, match=f'line {line}: column "price" is blank'):
            play(blanked)


def test_a_column_is_sought_in_every_table_also_with_its_unit_twice(play):
    tables = (
        table(f"{way} time period,Usage {way}(kWh)(kWh)", f"{{t:{STAMP}}},{{v}}{digit}")
        for way, digit in (("Delivered", ""), ("Received", "0"))
    )
    text = "\n\n".join(tables)
    assert play(text, column="Usage Received", **EIGHT) == [80, 90, 100]
    with pytest.raises(InputError, match=r"Usage Delivered.*Usage Received"):
        play(text, column="Net", **EIGHT)


def test_stamps_in_utc_that_keep_no_distance_from_the_local_ones_are_named(play):
    starts = pd.date_range("2023-07-17", periods=48, freq="h")
    logged = starts - 3 * HOUR + pd.to_timedelta([7 * v % 23 for v in range(48)], "min")
    text = pd.DataFrame({"Time (UTC)": logged, "Datum": starts, "kwh": range(48)}).to_csv(
        index=False
    )
    with pytest.raises(InputError, match=r'disagree: "Time \(UTC\)".*"Datum"'):
        play(text, column="kwh", tz="Europe/Berlin", **EIGHT)
