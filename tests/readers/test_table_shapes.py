"""Blocks, intervals, hour columns, second tables and typical years. All data are synthetic."""

import pandas as pd
import pytest
from signals import (
    AUTUMN_EU,
    AUTUMN_US,
    BERLIN,
    DENVER,
    EASTERN,
    HOUR,
    SPRING_EU,
    SPRING_US,
    SUMMER,
    VALUES,
    comma,
    later,
    signal,
    since_midnight,
)

from cosim.errors import CosimWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("day", [SUMMER, SPRING_EU, AUTUMN_EU])
def test_blocks_of_hours(play, day):
    rows = [
        f"{day};{day};aFRR;{sign}_{hour:02}_{hour + 4:02};{hour + more}"
        for sign, more in (("NEG", 1), ("POS", 0))
        for hour in range(0, 24, 4)
    ]
    content = "\n".join(["DATE_FROM;DATE_TO;TYPE_OF_RESERVES;PRODUCT;PRICE", *rows])
    expected = [t.hour // 4 * 4 for t, _ in signal(day, BERLIN) if str(t.date()) == day]
    with pytest.raises(InputError, match=r'"PRODUCT" = "NEG_\*"'):
        play(content, 3, day, BERLIN)
    assert play(None, len(expected), day, BERLIN, where={"PRODUCT": "POS_*"}) == expected


def test_blocks_of_unequal_length_end_where_they_say(play):
    content = "date,hours,price\n2023-07-17,00-06,1\n2023-07-17,06-22,2\n2023-07-17,22-24,3\n"
    assert play(content, 24, lookahead=9) == [1] * 6 + [2] * 16 + [3] * 2
    content = "date,00:00-06:00,06:00-22:00,22:00-24:00\n2023-07-17,1,2,3\n"
    assert play(content, 24, lookahead=9) == [1] * 6 + [2] * 16 + [3] * 2


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("start,end", "{t},{e}"),
        ("date,from,to", "{t:%d.%m.%Y,%H:%M},{e:%H:%M}"),
        ("period", "{t:%Y-%m-%dT%H:%M}/{e:%Y-%m-%dT%H:%M}"),
        ("period", "{t:%Y-%m-%dT%H:%M}/PT{hours}H"),
        ("period", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}"),
    ],
)
def test_intervals_of_unequal_length(play, header, row):
    lines, start = [f"{header},price"], pd.Timestamp("2023-07-17")
    for hours in (6, 16, 2):
        lines.append(f"{row.format(t=start, e=start + hours * HOUR, hours=hours)},{hours}")
        start += hours * HOUR
    assert play("\n".join(lines), 24, lookahead=9) == [6] * 6 + [16] * 16 + [2] * 2


def test_dates_that_a_spreadsheet_has_turned(play):
    rows = [f"{t:%d/%m/%Y},{t.hour + 1},{v},N" for t, v in signal("2023-07-12", "America/Chicago")]
    content = "\n".join(["Delivery Date,Hour Ending,Price,Repeated Hour Flag", *rows])
    assert play(content, 30, "2023-07-12", "America/Chicago") == VALUES


def by_day(day, zone, header, label, clock=None, minutes=60):
    """Rows of a date and the cells under `header`; `label` gives a time's own header."""
    days = {}
    for time, value in signal(day, zone, clock, minutes):
        days.setdefault(time.date(), {})[label(time)] = str(value)
    return [(date, [cells.get(name, "") for name in header]) for date, cells in days.items()]


@pytest.mark.parametrize(
    ("label", "minutes"),
    [
        (lambda t: f"H{t.hour + 1}", 60),
        (lambda t: f"HE {t.hour + 1:02}", 60),
        (lambda t: str(t.hour), 60),
        (lambda t: str(t.hour + 1), 60),
        (lambda t: f"{t:%H:%M}", 60),
        (lambda t: f"{t:%I %p}", 60),
        (lambda t: f"{t:%H}-{t.hour + 1:02}", 60),
        (lambda t: f"{later(t, 30):%H:%M}", 30),
        (lambda t: f"P{since_midnight(t, 30)}", 30),
        (lambda t: f"H{t.hour + 1}Q{t.minute // 15 + 1}", 15),
    ],
)
def test_a_column_for_each_hour(play, label, minutes):
    header = list(dict.fromkeys(label(t) for t, _ in signal(SUMMER, BERLIN, None, minutes)))
    rows = [
        f"{d},{','.join(c)},999" for d, c in by_day(SUMMER, BERLIN, header, label, None, minutes)
    ]
    content = "\n".join(["Prices", f"Date,{','.join(header)},Total", *rows])
    assert play(content, 30, SUMMER, BERLIN, minutes=minutes) == VALUES


@pytest.mark.parametrize("day", [SUMMER, SPRING_EU, AUTUMN_EU])
def test_epex_and_omie_columns(play, day):
    def label(t):
        return f"Hour {t.hour + 1}" + ("AB"[(t - HOUR).hour == 2] if t.hour == 2 else "")

    header = ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {n}" for n in range(4, 25))]
    rows = [f"{d:%d/%m/%Y},{','.join(c)},9" for d, c in by_day(day, BERLIN, header, label)]
    content = "\n".join(["# Prices", f"Delivery day,{','.join(header)},Baseload", *rows[::-1]])
    assert play(content, 30, day, BERLIN) == VALUES
    (date, cells), _ = by_day(day, BERLIN, range(1, 26), since_midnight)
    cells = [comma(cell) for cell in cells if cell]
    content = (
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2023 - 13:10;;{date:%d/%m/%Y};\n\n"
        f";{';'.join(map(str, range(1, len(cells) + 1)))};\nPrecio (EUR/MWh);{';'.join(cells)};\n"
        f"Energía (MWh);{'7;' * len(cells)}\n"
    )
    assert play(content, len(cells), day, BERLIN, column="Precio") == VALUES[: len(cells)]


def test_miso_has_its_date_in_the_title_and_keeps_standard_time(play):
    content = (
        "Day Ahead Market ExPost LMPs\n07/07/2023\n\n,,,All Hours-Ending are Eastern Standard Time"
        f" (EST)\nNode,Type,Value,{','.join(f'HE {n}' for n in range(1, 25))}\n"
        f"A,Hub,LMP,{','.join(map(str, VALUES[:24]))}\nA,Hub,MCC{',1' * 24}\n"
    )
    assert play(content, 24, "2023-07-07 01:00", EASTERN, where={"Value": "LMP"}) == VALUES[:24]
    with pytest.raises(InputError, match="end before"):
        play(None, 1, "2023-07-09", EASTERN, column="LMP")


def test_numbered_columns_can_still_be_buses(play):
    buses = ",".join(map(str, range(1, 25)))
    rows = [f"{t:%Y-%m-%d %H:%M},{f'{v},' * 23}0" for t, v in signal(SUMMER, BERLIN)]
    assert play("\n".join([f"time,{buses}", *rows]), 30, SUMMER, column=5) == VALUES
    with pytest.raises(InputError, match="`column`"):
        play(None, 30, SUMMER)


def test_a_second_table_below_the_first(play):
    hourly = [f"{t:%Y-%m-%d %H:%M},{v}" for t, v in signal(SUMMER, BERLIN, minutes=5)]
    daily = ["", "Daily", "date,peak,sunrise", "2023-07-07,7,05:00", "2023-07-08,8,05:01"]
    content = "\n".join(["time,load", *hourly, *daily])
    assert play(content, 30, SUMMER, minutes=5, column="load") == VALUES
    assert play(None, 2, SUMMER, minutes=1440, column="peak") == [7, 8]
    with pytest.warns(CosimWarning, match="several tables fit"):
        assert play(None, 30, SUMMER, minutes=5) == VALUES
    swapped = ["load,time", *(",".join(row.split(",")[::-1]) for row in hourly[10:])]
    assert play("\n".join(["time,load", *hourly[:10], *swapped]), 30, SUMMER, minutes=5) == VALUES


YEAR = pd.date_range("2023-01-01", periods=8760, freq="h")


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Month,Day,Hour", lambda t: f"{t.month},{t.day},{t.hour + 1}"),
        ("Date/Time", lambda t: f" {t:%m/%d}  {t.hour + 1:02}:00:00"),
        ("time", lambda t: f"{t:%d.%m. %H:%M}"),
        ("date,time", lambda t: f"{t:%d-%b,%H:%M}"),
        ("interval end", lambda t: f"{later(t):%b %d %H:%M}"),
        ("time", lambda t: f"{2000 + t.month * 7 % 12}-{t:%m-%d %H:%M}"),
    ],
)
def test_a_year_for_any_year(play, header, stamp):
    content = "\n".join([f"{header},kw", *(f"{stamp(t)},{n}" for n, t in enumerate(YEAR))])
    assert play(content, 4, "2030-12-31 22:00") == [8758, 8759, 0, 1]
    assert play(None, 72, "2024-02-28") == [*range(1392, 1416), *range(1392, 1440)]
    with pytest.warns(CosimWarning, match='read as standard time.*"-07:00"'):
        assert play(None, 1, "2030-01-01", DENVER, start="2030-07-01 01:00") == [181 * 24]
    assert play(None, 1, "2030-07-01 01:00", DENVER, zone="-07:00") == [181 * 24]


def test_a_measured_year_from_july_is_no_typical_year(play):
    days = pd.date_range("2011-07-01", "2012-06-30")
    with pytest.raises(InputError, match="end before"):
        play("date,kw\n" + "".join(f"{day:%Y-%m-%d},1\n" for day in days))


@pytest.mark.parametrize("counted", [False, True])
def test_a_year_without_dates_does_not_play_january_for_july_in_silence(play, counted):
    content = (
        "hour," * counted + "kw\n" + "".join(f"{n}," * counted + f"{n}\n" for n in range(8760))
    )
    with pytest.warns(CosimWarning, match="`start = 4728`"):
        assert play(content, 1, step_minutes=60) == [0]
    assert play(None, 1, step_minutes=60, start=4728) == [4728]


@pytest.mark.parametrize("change", [SPRING_US, AUTUMN_US])
def test_a_day_without_its_clock_change_warns_whatever_else_is_set(play, change):
    times = [t for day in (change, SUMMER) for t, _ in signal(day, "UTC")]
    content = "time,kw\n" + "".join(f"{t:%Y-%m-%d %H:%M},1\n" for t in sorted(times))
    with pytest.warns(CosimWarning, match="the clocks of America/Denver.*`zone`"):
        play(content, 1, "2030-01-01", DENVER, start=SUMMER, stamps="start", step_minutes=60)
