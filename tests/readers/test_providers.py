"""One signal as each provider would publish it. All data are synthetic."""

import io

import pandas as pd
import pvlib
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
from cosim.readers.series import FileSeries, resolve_series
from cosim.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("error")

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
