"""Typical years: the TMY3 file that pvlib ships, and a synthetic EPW file."""

import csv
from pathlib import Path

import pandas as pd
import pvlib
import pytest

from cosim.errors import CosimWarning, InputError

TMY3 = {"file": "pvlib:723170TYA.CSV", "column": "temp_air"}


@pytest.fixture(scope="module")
def dry_bulb():
    text = (Path(pvlib.__file__).parent / "data/723170TYA.CSV").read_text(encoding="utf-8")
    return [float(row["Dry-bulb (C)"]) for row in csv.DictReader(text.splitlines()[1:])]


def test_a_typical_year_plays_in_any_year_and_wraps(play, dry_bulb):
    assert play(None, 8760, "2031-01-01", lookahead=5, **TMY3) == dry_bulb + dry_bulb[:5]


def test_a_leap_day_repeats_the_day_before(play, dry_bulb):
    assert play(None, 72, "2024-02-28", **TMY3) == dry_bulb[1392:1416] + dry_bulb[1392:1440]


def test_the_year_is_in_standard_time(play, dry_bulb):
    noon = (pd.Timestamp("2023-07-17").day_of_year - 1) * 24 + 12
    expected = dry_bulb[noon : noon + 3]
    assert play(None, 3, "2023-07-17 13:00", "America/New_York", **TMY3) == expected
    with pytest.warns(CosimWarning, match='`zone = "America/Chicago"`'):
        assert play(None, 3, "2023-07-17 12:00", "America/Chicago", **TMY3) == expected
    zone = "America/Chicago"
    assert play(None, 3, "2023-07-17 13:00", zone, zone=zone, **TMY3) == expected
    assert play(None, 3, "2023-01-01", start="1988-07-17 12:00", **TMY3) == expected


def test_column_names(play, dry_bulb):
    assert play(None, 3, "2023-01-01", file=TMY3["file"], column="Dry-bulb (C)") == dry_bulb[:3]
    with pytest.raises(InputError, match='Did you mean "temp_air"'):
        play(None, file=TMY3["file"], column="temp_ai")


def test_epw_hours_end_at_their_number_and_codes_are_gaps(play):
    head = ["LOCATION,São Tomé,-,STP,synthetic,0,0.3,6.7,0.0,8", "DESIGN CONDITIONS,0", *["-"] * 6]
    rows = [f"1999,7,17,{h},60,?,{99.9 if h == 3 else h}" + ",0" * 28 for h in range(1, 25)]
    content = "\r\n".join(head + rows).encode("cp1252")
    with pytest.warns(CosimWarning, match="line 10: filled a gap of 1 h"):
        assert play(content, 24, file="site.epw", column="temp_air") == list(range(1, 25))
    with pytest.raises(InputError, match="the data end early"):
        play(None, 25, file="site.epw", column="temp_air")
    with pytest.raises(InputError, match="cannot be read as EPW"):
        play("not weather", file="site.epw", column="ghi")


def test_pvgis_writes_epw_rows_in_utc(play):
    head = ["LOCATION,x,-,x,synthetic,0,44,11,1,8", "DESIGN CONDITIONS,0", *["-"] * 4]
    head += ["COMMENTS 2,Irradiance Time Offset (h):-0.8", "-"]
    rows = [f"1999,7,17,{h},60,?,{h}" + ",0" * 28 for h in range(1, 25)]
    keys = {"file": "site.epw", "column": "temp_air"}
    with pytest.warns(CosimWarning, match="PVGIS writes its rows in UTC"):
        assert play("\n".join(head + rows), 1, "2023-07-17 09:00", "Europe/Rome", **keys) == [8]
    assert play(None, 1, "2023-07-17 09:00", "Europe/Rome", zone="UTC", **keys) == [8]


def test_tmy2_temperatures_are_in_degrees(play):
    lines = (Path(pvlib.__file__).parent / "data/12839.tm2").read_text().splitlines()
    expected = [int(line[67:71]) / 10 for line in lines[1:4]]
    assert play(None, 3, "2023-01-01", file="pvlib:12839.tm2", column="temp_air") == expected
