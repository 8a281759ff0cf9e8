"""One signal as each provider would publish it. All data are synthetic.

The n-th interval from the study's start holds n + 0.5, whatever clock the file keeps.
"""

import io

import pandas as pd
import pvlib
import pytest

from cosim.errors import CosimWarning, InputError
from cosim.readers.series import FileSeries, resolve_series
from cosim.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("error")

HOUR = pd.Timedelta(hours=1)
BERLIN, DENVER, EASTERN = "Europe/Berlin", "America/Denver", "America/New_York"
SUMMER, SPRING_EU, AUTUMN_EU = "2023-07-07", "2023-03-26", "2023-10-29"
SPRING_US, AUTUMN_US = "2023-03-12", "2023-11-05"
VALUES = [number + 0.5 for number in range(30)]


def signal(day, zone, clock=None, minutes=60):
    """Two local days as pairs of a start, on the file's clock, and a value."""
    first = pd.Timestamp(day, tz=zone)
    last = first + pd.DateOffset(days=2)
    times = pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")
    return [(time, n + 0.5) for n, time in enumerate(times.tz_convert(clock or zone))]


def since_midnight(time, minutes=60):
    return (time - time.normalize()) // pd.Timedelta(minutes=minutes) + 1


def later(time, minutes=60):
    return time + pd.Timedelta(minutes=minutes)


def comma(value):
    return str(value).replace(".", ",")


NSRDB = (
    "Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,"
    "Version\nNSRDB,1,-,-,-,40.0,-105.0,{},1600,-7,{}\nYear,Month,Day,Hour,Minute,GHI,Temperature"
)
POWER = (
    "-BEGIN HEADER-\nNASA/POWER Source Native Resolution Hourly Data\nDates (month/day/year): "
    "07/07/2023 through 07/09/2023 in {}\nLocation: Latitude  40.0   Longitude -105.1\n"
    "Parameter(s):\nT2M     Temperature at 2 Meters (C)\n-END HEADER-\nYEAR,MO,DY,HR,T2M"
)
METEO = (
    "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
    "52.0,13.0,50.0,3600,Europe/Berlin,GMT+1\n\ntime,temperature_2m (°C)\n2023-07-07T03:15,99\n\n"
    "time,temperature_2m (°C),shortwave_radiation (W/m²)"
)

# The name, the scenario's zone, the file's clock, its head, a row, and the series' keys.
LAYOUTS = {
    "NSRDB": (DENVER, "-07:00", NSRDB.format(-7, 3), "{t:%Y,%m,%d,%H},30,{v},1", "GHI"),
    "NSRDB in UTC": (DENVER, "UTC", NSRDB.format(0, 3), "{t:%Y,%m,%d,%H},30,1,{v}", "temp_air"),
    "NSRDB typical": (
        DENVER,
        "-07:00",
        NSRDB.format(-7, "tmy"),
        "2004,{t:%m,%d,%H},30,{v},1",
        "GHI",
    ),
    "PVGIS": (BERLIN, "UTC", "Slope: 35 deg.\ntime,P,T2m", "{t:%Y%m%d:%H}30,{v},1", "P"),
    "PVGIS typical": (
        BERLIN,
        "UTC",
        "month,year\n7,2011\ntime(UTC),T2m,RH",
        "2011{t:%m%d:%H}00,{v},1",
        "T2m",
    ),
    "PVWatts": (
        DENVER,
        "-07:00",
        "PVWatts\nMonth,Day,Hour,AC System Output (W)",
        "{t:%m,%d,%H},{v}",
        None,
    ),
    "SAM results": (DENVER, "-07:00", "Time stamp,Power | (kW)", '"{t:%b %d, %I:%M %p}",{v}', None),
    "TMY3 cut short": (
        DENVER,
        "-07:00",
        "1,SITE,CO,-7.0,39.7,-105.1,1829\nDate (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source",
        "{t:%m/%d}/1991,{he:02}:00,{v},1",
        "ghi",
    ),
    "CAMS": (
        BERLIN,
        "UTC",
        "# Time reference: Universal time (UT)\n# Observation period;TOA;GHI",
        "{t:%Y-%m-%dT%H:%M:%S}.0/{e:%Y-%m-%dT%H:%M:%S}.0;1;{v}",
        "GHI",
    ),
    "Open-Meteo": (BERLIN, "+01:00", METEO, "{t:%Y-%m-%dT%H:%M},{v},1", "temperature_2m"),
    "Open-Meteo radiation": (
        BERLIN,
        "+01:00",
        METEO,
        "{e:%Y-%m-%dT%H:%M},1,{v}",
        "shortwave_radiation",
    ),
    "NASA POWER": (DENVER, "-07:00", POWER.format("LST"), "{t:%Y,%m,%d,%H},{v}", "T2M"),
    "NASA POWER in UTC": (DENVER, "UTC", POWER.format("UTC"), "{t:%Y,%m,%d,%H},{v}", None),
    "ERA5": (BERLIN, "UTC", "valid_time,t2m,ssrd,latitude", "{t:%Y-%m-%d %H:%M},{v},1,52", "t2m"),
    "ERA5 radiation": (BERLIN, "UTC", "valid_time,t2m,ssrd", "{e:%Y-%m-%d %H:%M},1,{v}", "ssrd"),
    "Renewables.ninja": (
        BERLIN,
        "UTC",
        "# Renewables.ninja Solar PV\ntime,local_time,electricity",
        "{t:%Y-%m-%d %H:%M},{e:%Y-%m-%d %H:%M},{v}",
        None,
    ),
    "DWD": (BERLIN, "UTC", "STATIONS_ID;MESS_DATUM;TT_TU", "  44;{t:%Y%m%d%H}; {v}", "TT_TU"),
    "NOAA LCD": (
        DENVER,
        "-07:00",
        "STATION,DATE,HourlyDryBulbTemperature",
        "A,{t:%Y-%m-%dT%H:%M:%S},{v}",
        None,
    ),
    "SolarAnywhere": (
        DENVER,
        "-07:00",
        "0,Site,NA,-7,40,-105,1600,Averaging Method: End of Period\nObservationTime(LST),GHI",
        "{e:%m/%d/%Y %H:%M},{v}",
        None,
    ),
    "NASA POWER by day of the year": (
        DENVER,
        "UTC",
        POWER.format("UTC").replace("MO,DY", "DOY"),
        "{t:%Y,%j,%H},{v}",
        None,
    ),
    "AEMO": (
        "Australia/Sydney",
        "+10:00",
        "REGION,SETTLEMENTDATE,RRP",
        "NSW1,{e:%Y/%m/%d %H:%M:%S},{v}",
        "RRP",
    ),
    "AEMO report": (
        "Australia/Sydney",
        "+10:00",
        "C,NEMP.WORLD,X,AEMO,PUBLIC,2023/07/09\nI,D,CASE,1,SETTLEMENTDATE,STATUS\nD,D,CASE,1,"
        "2023/07/07 01:00:00,0\nI,D,PRICE,5,SETTLEMENTDATE,REGIONID,RRP,LASTCHANGED",
        'D,D,PRICE,5,"{e:%Y/%m/%d %H:%M:%S}",NSW1,{v},"{t:%Y/%m/%d %H:%M:%S}"',
        "RRP",
    ),
    "ENTSO-E": (
        "Europe/Helsinki",
        None,
        '"MTU (EET/EEST)","Price [EUR/MWh]"',
        '"{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}","{v}"',
        None,
    ),
    "ENTSO-E labelled": (
        BERLIN,
        None,
        '"MTU (CET/CEST)","Price"',
        '"{t:%d/%m/%Y %H:%M:%S (%Z)} - {e:%d/%m/%Y %H:%M:%S (%Z)}","{v}"',
        None,
    ),
    "ENTSO-E generation": (
        BERLIN,
        None,
        "Area,MTU,Solar",
        "DE,{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M} (CET/CEST),{v}",
        None,
    ),
    "Nord Pool": (
        BERLIN,
        None,
        "Elspot Prices in EUR/MWh\n;Hours;SYS;SE3",
        "{t:%d-%m-%Y;%H}\u00a0-\u00a0{e:%H};1,5;{c}",
        "SE3",
    ),
    "Nord Pool portal": (
        BERLIN,
        None,
        "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR)",
        "{t:%d.%m.%Y %H:%M:%S};{e:%d.%m.%Y %H:%M:%S};{v}",
        None,
    ),
    "OMIE": ("Europe/Madrid", None, "MARGINALPDBC;", "{t:%Y;%m;%d};{n};1;{v};", "Spain"),
    "SMARD": (
        BERLIN,
        None,
        "Datum;Anfang;Ende;DE [€/MWh] Originalauflösungen",
        "{t:%d.%m.%Y;%H:%M};{e:%H:%M};{c}",
        None,
    ),
    "SMARD in English": (
        BERLIN,
        None,
        "Start date;End date;DE [€/MWh] Original resolutions",
        "{t:%b %d, %Y %I:%M %p};{e:%b %d, %Y %I:%M %p};{v}",
        None,
    ),
    "CAISO": (
        "America/Los_Angeles",
        None,
        "OPR_DT,OPR_HR,OPR_INTERVAL,MW",
        "{t:%Y-%m-%d},{caiso},0,{v}",
        "MW",
    ),
    "CAISO in GMT": (
        "America/Los_Angeles",
        None,
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,MW",
        "{u:%Y-%m-%dT%H:%M:%S}-00:00,{ue:%Y-%m-%dT%H:%M:%S}-00:00,{t:%Y-%m-%d},{caiso},{v}",
        "MW",
    ),
    "PJM": (
        EASTERN,
        None,
        "datetime_beginning_utc,datetime_beginning_ept,lmp",
        "{u:%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},{v}",
        None,
    ),
    "NYISO": (
        EASTERN,
        None,
        "Time Stamp,Name,PTID,LBMP ($/MWHr)",
        "{t:%m/%d/%Y %H:%M},N.Y.C.,1,{v}",
        "LBMP",
    ),
    "ISO-NE": (
        EASTERN,
        None,
        '"C","Report generated: 07/06/2023 13:07:54 EDT"\n"H","Date","Hour Ending","LMP"\n"H",'
        '"Date","HE","Number"',
        '"D","{t:%m/%d/%Y}","{he:02}{x}",{v}',
        "LMP",
    ),
    "ERCOT": (
        "America/Chicago",
        None,
        "DeliveryDate,HourEnding,Price,DSTFlag",
        "{t:%m/%d/%Y},{he:02}:00,{v},{flag}",
        None,
    ),
    "IESO": ("America/Toronto", "-05:00", "Date,Hour,HOEP", "{t:%Y-%m-%d},{he},{v}", None),
    "EIA-930": (
        DENVER,
        None,
        "BA,UTC time,Local date,Hour,D",
        "X,{ue:%Y-%m-%d %H:%M},{t:%Y-%m-%d},{n},{v}",
        "D",
    ),
    "a plain table with an end in UTC": (
        DENVER,
        None,
        "Interval,GMTIntervalEnd,LMP",
        "{e:%Y-%m-%d %H:%M},{ue:%Y-%m-%d %H:%M},{v}",
        None,
    ),
    "a plain table with a local end": (
        DENVER,
        None,
        "Local Time at End of Hour,UTC Time,MW",
        "{e:%Y-%m-%d %H:%M},{ue:%Y-%m-%d %H:%M},{v}",
        None,
    ),
    "a plain table with a start in UTC": (
        DENVER,
        None,
        "Interval End,UTC Time,MW",
        "{e:%Y-%m-%d %H:%M},{u:%Y-%m-%d %H:%M},{v}",
        None,
    ),
    "a plain table of a meter": (
        DENVER,
        None,
        "Name,A\n\nTYPE,DATE,START TIME,END TIME,USAGE (kWh),NOTES",
        "Electric usage,{t:%Y-%m-%d,%H:00,%H:59},{v},",
        "usage",
    ),
    "a plain table of ISO intervals": (
        BERLIN,
        None,
        "period,price",
        "{t:%Y-%m-%dT%H:%M%z}/PT1H,{v}",
        None,
    ),
}


def published(name, day):
    zone, clock, head, row, _ = LAYOUTS[name]
    rows = [
        row.format(
            t=t, e=later(t), u=t.tz_convert("UTC"), ue=later(t).tz_convert("UTC"), v=v, c=comma(v),
            he=t.hour + 1, n=since_midnight(t), caiso=25 if again else t.hour + 1,
            x="X" * again, flag="NY"[again],
        )
        for t, v in signal(day, zone, clock)
        for again in [(t - HOUR).hour == t.hour]
    ]  # fmt: skip
    return "\n".join([head, *rows]) + "\n"


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_on_a_plain_day_and_when_the_clocks_change(tmp_path, name):
    zone, *_, column = LAYOUTS[name]
    changes = {"E": [SPRING_EU, AUTUMN_EU], "A": [SPRING_US, AUTUMN_US]}[zone[0]]
    for day in [SUMMER, *changes]:
        (tmp_path / f"{day}.csv").write_text(published(name, day), encoding="utf-8")
        timeline = Timeline(pd.Timestamp(day, tz=zone), 60, 30)
        found = resolve_series(FileSeries(file=f"{day}.csv", column=column), timeline, 0, tmp_path)
        assert found.values.tolist() == VALUES, day
        assert f"read as {name.split()[0]}" in found.description
        assert "stamped at the" in found.description


def test_nsrdb_agrees_with_pvlib(play):
    content = published("NSRDB", SUMMER)
    data, _ = pvlib.iotools.read_nsrdb_psm4(io.StringIO(content))
    middle = pd.Timestamp("2023-07-07 09:30", tz=DENVER)
    assert play(content, 1, "2023-07-07 09:00", DENVER, column="ghi") == [data["ghi"][middle]]


def test_start_is_on_the_scenarios_clock_and_zone_moves_a_site(play):
    content, keys = published("NSRDB", SUMMER), {"column": "GHI"}
    assert play(content, 1, "2030-01-01", DENVER, start="2023-07-07 09:00", **keys) == [9.5]
    with pytest.warns(CosimWarning, match=f'keeps UTC-07:00.*`zone = "{EASTERN}"`'):
        assert play(None, 1, "2023-07-07 09:00", EASTERN, **keys) == [7.5]
    assert play(None, 1, "2023-07-07 09:00", EASTERN, zone=EASTERN, **keys) == [9.5]


def test_a_file_in_utc_is_never_taken_for_local_in_silence(play):
    with pytest.raises(InputError, match=r"`time\.zone`"):
        play(published("PVGIS", SUMMER), 1, SUMMER, column="P")
    with pytest.warns(CosimWarning, match="keeps UTC all year"):
        play(None, 1, SUMMER, BERLIN, column="P", zone=BERLIN)
    with pytest.warns(CosimWarning, match="clock that cannot be told"):
        solar = published("CAMS", SUMMER).replace("Universal time (UT)", "True solar time (TST)")
        play(solar, 1, SUMMER, BERLIN, column="GHI", start=SUMMER)


@pytest.mark.parametrize("day", [SUMMER, SPRING_EU, AUTUMN_EU])
def test_elexon_periods(play, day):
    zone = "Europe/London"
    rows = [f"{t:%Y-%m-%d},{since_midnight(t, 30)},{v}" for t, v in signal(day, zone, minutes=30)]
    content = "\n".join(["Settlement Date,Settlement Period,SSP", *rows[:24]])
    assert play(content, 24, day, zone, minutes=30) == VALUES[:24]


def test_nyiso_real_time_and_nem12(play):
    rows = [f"{later(t, 5):%m/%d/%Y %H:%M:%S},A,1,{v}" for t, v in signal(SUMMER, EASTERN, None, 5)]
    content = "\n".join(["Time Stamp,Name,PTID,LBMP ($/MWHr)", *rows[:40]])
    assert play(content, 30, SUMMER, EASTERN, minutes=5, column="LBMP") == VALUES
    day = "300,20240117,{},A,,,20240118000000,"
    rows = [
        "100,NEM12,202401180000,A,B",
        "200,N1,E1B1,1,B1,N1,S,kWh,30,",
        day.format("9," * 47 + "9"),
    ]
    rows += [
        "200,N1,E1B1,2,E1,N1,S,kWh,30,",
        day.format(",".join(f"{n}.5" for n in range(48))),
        "900",
    ]
    keys = {"minutes": 30, "where": {"Suffix": "E1"}}
    assert play("\n".join(rows), 30, "2024-01-17 01:00", "Australia/Sydney", **keys) == VALUES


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
