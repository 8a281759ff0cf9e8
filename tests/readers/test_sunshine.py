"""Sunshine is held against the sun. The data are synthetic, from pvlib's solar position."""

import numpy as np
import pandas as pd
import pytest
from cases import make_scenario, pv
from pvlib.solarposition import get_solarposition

from cosim.errors import CosimWarning, InputError
from cosim.readers.series import FileSeries, resolve_series
from cosim.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("error")
HOUR = pd.Timedelta(hours=1)
DENVER, ROME = (40.0, -105.0, "America/Denver"), (44.0, 11.0, "Europe/Rome")
HONG_KONG = (22.3, 114.2, "Asia/Hong_Kong")


def sun(site, day="2023-07-17"):
    """W/m² in the middle of each hour of three days, by the hour's start in UTC."""
    starts = pd.date_range(day, periods=72, freq="h", tz="UTC") - 24 * HOUR
    zenith = get_solarposition(starts + HOUR / 2, *site[:2])["zenith"].to_numpy()
    return pd.Series(np.round(1000 * np.cos(np.radians(zenith)).clip(0)), starts)


def rows(light, pattern, offset_h=0):
    return "".join(f"{t + offset_h * HOUR:{pattern}},{v}\n" for t, v in light.items())


def morning(light, site):
    return light[pd.Timestamp("2023-07-17 09:00", tz=site[2]) :][:3].tolist()


@pytest.mark.parametrize("site", [ROME, HONG_KONG, DENVER])
@pytest.mark.parametrize("in_utc", [True, False])
def test_the_sun_tells_which_clock_a_pvgis_epw_file_keeps(play, site, in_utc):
    light, zone_h = sun(site), round(site[1] / 15)
    head = [f"LOCATION,x,-,x,ECMWF/ERA,0,{site[0]},{site[1]},{zone_h},8", "DESIGN CONDITIONS,0"]
    head += [*["-"] * 4, "COMMENTS 2,Irradiance Time Offset (h):-0.5", "-"]
    starts = light.index + (0 if in_utc else zone_h) * HOUR
    body = [
        f"2014,7,{t.day},{t.hour + 1},0,x{',0' * 7},{v}{',0' * 21}"
        for t, v in zip(starts, light, strict=True)
    ]
    keys = {"file": "site.epw", "column": "ghi"} | ({"zone": "UTC"} if in_utc else {})
    found = play("\n".join(head + body), 3, "2023-07-17 09:00", site[2], **keys)
    assert found == morning(light, site)


@pytest.mark.parametrize(
    "title",
    [
        "Latitude: 40.0 Longitude: -105.0",
        "Lat (deg N):,40\nLong (deg W):,105",
        "lat,lon\n40,255\n",
    ],
)
@pytest.mark.parametrize("day", ["2023-07-17", "2023-11-01"])
def test_a_file_that_tells_its_place_is_caught_an_hour_off(play, title, day):
    text = f"{title}\ntime,GHI\n" + rows(sun(DENVER, day), "%Y-%m-%d %H:%M", -7)
    with pytest.warns(CosimWarning, match=r"comes 1.0 h before the sun"):
        play(text, 3, f"{day} 09:00", DENVER[2], column="GHI")
    play(text, 3, f"{day} 09:00", DENVER[2], column="GHI", zone="-07:00")
    play(text, 3, f"{day} 09:00", "America/Chicago", column="GHI", zone="-06:00")  # moved east


def test_cloudy_afternoons_are_no_wrong_clock(play):
    light = sun(DENVER)
    light[(light.index.hour >= 19) | (light.index.hour < 6)] *= 0.2
    text = "Latitude: 40.0 Longitude: -105.0\ntime,GHI\n" + rows(light, "%Y-%m-%dT%H:%MZ")
    assert play(text, 3, "2023-07-17 09:00", DENVER[2], column="GHI") == morning(light, DENVER)


def test_pv_that_peaks_at_night_is_warned_of_whatever_its_column_is_called(tmp_path):
    light = sun(HONG_KONG)
    (tmp_path / "a.csv").write_text("time,output\n" + rows(light, "%Y-%m-%d %H:%M"), "utf-8")
    timeline = Timeline(pd.Timestamp("2023-07-17 09:00", tz=HONG_KONG[2]), 60, 3)
    with pytest.warns(CosimWarning, match="peaks at 04:30"):
        resolve_series(FileSeries(file="a.csv"), timeline, 0, tmp_path, sunshine=True)
    resolve_series(FileSeries(file="a.csv"), timeline, 0, tmp_path)
    found = resolve_series(FileSeries(file="a.csv", zone="UTC"), timeline, 0, tmp_path, True)
    assert found.values.tolist() == morning(light, HONG_KONG)


@pytest.mark.parametrize(
    ("column", "stamp"), [("FG_LBERG", "%Y%m%d%H:%M"), ("GS_10", "%Y%m%d%H%M")]
)
def test_dwd_stamps_radiation_at_its_end(play, column, stamp):
    text = f"MESS_DATUM,{column},STATIONS_ID\n" + rows(sun(ROME), stamp, 1).replace("\n", ",1\n")
    assert play(text, 3, "2023-07-17 09:00", ROME[2], column=column) == morning(sun(ROME), ROME)


PLACE = "Latitude (decimal degrees):\t44.000\nLongitude (decimal degrees):\t11.000\n"
FOOT = "\nT2m: 2-m air temperature (degree Celsius)\n\nPVGIS (c) European Union, 2001-2024\n"


@pytest.mark.parametrize(
    ("head", "stamp"),
    [
        ("month,year\n6,2009\n7,2011\ntime(UTC),T2m,RH,G(h)\n", "2011%m%d:%H00,21.5,60"),
        ("\n\nSlope: 0 deg. \nAzimuth: 0 deg. \ntime,T2m,G(i)\n", "%Y%m%d:%H30,21.5"),
    ],
)
def test_pvgis_downloads_answer_to_pvlib_s_names(play, head, stamp):
    text = PLACE + head + rows(sun(ROME), stamp) + FOOT
    keys = {"begin": "2023-07-17 09:00", "tz": ROME[2]}
    assert play(text, column="ghi", **keys) == morning(sun(ROME), ROME)
    assert play(text, column="temp_air", **keys) == [21.5] * 3
    if "Slope" in head:
        with pytest.raises(InputError, match=r"tilted plane.*poa_global"):
            play(text.replace("Slope: 0", "Slope: 35"), column="ghi", **keys)


def test_cams_says_that_its_sunshine_is_a_sum(tmp_path):
    starts = pd.date_range("2023-07-17 10:00", periods=4, freq="15min")
    lines = [f"{t:%Y-%m-%dT%H:%M:%S}.0/{t + HOUR / 4:%Y-%m-%dT%H:%M:%S}.0;1;150" for t in starts]
    head = "# Time reference: Universal time (UT)\n# Observation period;TOA;GHI\n"
    (tmp_path / "a.csv").write_text(head + "\n".join(lines), "utf-8")
    timeline = Timeline(pd.Timestamp("2023-07-17 10:00", tz="UTC"), 60, 1)
    with pytest.warns(CosimWarning, match=r"Wh/m² over each 15 min.*`scale = 0.004`"):
        resolve_series(FileSeries(file="a.csv", column="ghi", scale=0.001), timeline, 0, tmp_path)
    found = resolve_series(FileSeries(file="a.csv", column="ghi", scale=4), timeline, 0, tmp_path)
    assert found.values.tolist() == [600] and "in Wh/m² a row" in found.description


def test_a_scenario_s_pv_is_held_against_the_sun(tmp_path):
    (tmp_path / "a.csv").write_text("time,x\n" + rows(sun(HONG_KONG), "%Y-%m-%d %H:%M"), "utf-8")
    with pytest.warns(CosimWarning, match="peaks at 04:30"):
        make_scenario(tmp_path, pv=[pv()], weather={"pv": {"file": "a.csv", "scale": 0.001}})


@pytest.mark.parametrize("month", [3, 6, 7, 8, 10])
def test_the_rare_direct_sun_of_the_aleutians_is_no_wrong_clock(play, month):
    assert min(play(None, 3, f"2023-{month}-17", file="pvlib:703165TY.csv", column="dni")) >= 0
