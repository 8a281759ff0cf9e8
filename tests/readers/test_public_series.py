"""Every public series, against values taken from the raw file by other means."""

import csv
import tomllib

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from cosim.errors import CosimWarning, InputError
from cosim.readers.series import FileSeries, resolve_series
from cosim.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("error")

CHICAGO, NEW_YORK = "America/Chicago", "America/New_York"
CAPACITY = "ercot_as_published/DAM_CapPrices2023.csv"
HUBS = {
    "file": "ercot_as_published/DAM_Hub_Prices_2023.xlsx",
    "column": "Settlement Point Price",
    "where": {"Settlement Point": "HB_NORTH"},
}
GOLDEN = "nrel_golden_15min/Custom_WeatherFile_2years_15mins_BESTFieldData.csv"


@pytest.fixture
def folder(shared):
    return shared / "scenarios/../data/series"  # As the scenarios spell it, to parse files once.


@pytest.fixture
def read(folder):
    def read(begin, scenario_zone, minutes, steps, **keys):
        timeline = Timeline(pd.Timestamp(begin, tz=scenario_zone), minutes, steps)
        return resolve_series(FileSeries(**keys), timeline, 0, folder).values.tolist()

    return read


@pytest.fixture
def raw(folder):
    def raw(file, column, keep=lambda row: True, skip=0):
        rows = csv.DictReader((folder / file).read_text(encoding="utf-8").splitlines()[skip:])
        return [float(row[column]) for row in rows if keep(row)]

    return raw


@pytest.mark.parametrize("key", ["energy_price", "reg_up_price", "reg_down_price"])
def test_raw_prices_give_the_same_bits_as_clean_ones(shared, key):
    timeline = Timeline(pd.Timestamp("2023-07-17 09:00", tz=CHICAGO), 20, 27)
    results = []
    for name in ("ieee123.toml", "ieee123_raw_prices.toml"):
        scenario = tomllib.loads((shared / "scenarios" / name).read_text(encoding="utf-8"))
        spec = FileSeries(**scenario["market"][key])
        results.append(resolve_series(spec, timeline, 11, shared / "scenarios").values)
    assert len(results[0]) == 38
    assert results[0].tobytes() == results[1].tobytes()


@pytest.mark.parametrize("column", ["load_scale", "pv", "outdoor_c", "energy_price"])
def test_summer_week(read, raw, column):
    means = np.repeat(raw("summer_week.csv", column), 3).reshape(-1, 4).mean(axis=1)
    values = read("2023-07-17", CHICAGO, 20, 576, file="summer_week.csv", column=column)
    assert values == pytest.approx(means, rel=1e-14)


def test_ercot_capacity_prices_for_the_whole_year(read, raw):
    values = read("2023-01-01", CHICAGO, 60, 8760, file=CAPACITY, column="regup")
    assert values == raw(CAPACITY, "REGUP ")


def test_ercot_column_that_begins_in_june(read):
    with pytest.raises(InputError, match=r"begin after the start: they cover 2023-06-10"):
        read("2023-01-01", CHICAGO, 60, 24, file=CAPACITY, column="ECRS")


def test_ercot_without_a_zone_fails_only_in_the_repeated_hour(read, raw):
    july = raw(CAPACITY, "REGDN", lambda row: row["Delivery Date"] == "07/17/2023")
    assert read("2023-07-17", None, 60, 24, file=CAPACITY, column="REGDN") == july
    with pytest.raises(InputError, match=r"conflicting duplicates.*`time.zone`"):
        read("2023-11-05", None, 60, 24, file=CAPACITY, column="REGDN")


def test_ercot_workbook_for_the_whole_year(read, folder):
    book = CalamineWorkbook.from_path(folder / HUBS["file"])
    rows = [row for name in book.sheet_names for row in book.get_sheet_by_name(name).to_python()]
    expected = [row[4] for row in rows if row[3] == "HB_NORTH"]
    assert read("2023-01-01", CHICAGO, 60, 8760, **HUBS) == expected


@pytest.mark.parametrize(("day", "hours"), [("2023-03-12", 23), ("2023-11-05", 25)])
@pytest.mark.parametrize(
    ("prefix", "column", "published"),
    [("hb_north", "SPP", HUBS), ("as", "REGDN", {"file": CAPACITY, "column": "REGDN"})],
)
def test_clock_change_days(read, folder, day, hours, prefix, column, published):
    file = f"ercot_2023_07/{prefix}_{day.replace('-', '_')}_raw.parquet"
    expected = pd.read_parquet(folder / file)[column].tolist()
    assert read(day, CHICAGO, 60, hours, file=file, column=column) == expected
    assert read(day, CHICAGO, 60, hours, **published) == expected


def test_ercot_parquet_in_utc(read, raw, folder):
    file = "ercot_2023_07/hb_north_2023_07.parquet"
    expected = pd.read_parquet(folder / file)["price"].tolist()
    assert read("2023-07-01", CHICAGO, 60, 744, file=file) == expected
    with pytest.raises(InputError, match=r"`time\.zone`"):
        read("2023-07-01", None, 60, 744, file=file)

    file = "ercot_2023_07/as_mcpc_2023_07.parquet"
    july = raw(CAPACITY, "REGDN", lambda row: row["Delivery Date"].startswith("07"))
    assert read("2023-07-01", CHICAGO, 60, 744, file=file, where={"product": "REG_DOWN"}) == july
    with pytest.raises(InputError, match=r'`where = \{ "product" = '):
        read("2023-07-01", CHICAGO, 60, 744, file=file)


@pytest.mark.parametrize("zone", [NEW_YORK, None])
@pytest.mark.parametrize(
    ("name", "column"),
    [("damlbmp_zone", "LBMP ($/MWHr)"), ("damasp", "NYCA Regulation Capacity ($/MWHr)")],
)
def test_nyiso_day_ahead(read, raw, zone, name, column):
    file = f"nyiso_20240413/20240413{name}.csv"
    values = read("2024-04-13", zone, 60, 24, file=file, column=column, where={"Name": "N.Y.C."})
    assert values == raw(file, column, lambda row: row["Name"] == "N.Y.C.")


def test_nyiso_real_time_has_uneven_intervals_stamped_at_their_end(read, folder):
    file, column = "nyiso_20240413/20240413rtasp.csv", "NYCA Regulation Capacity ($/MWHr)"
    rows = pd.read_csv(folder / file).query("PTID == 61757")
    ends = (pd.to_datetime(rows["Time Stamp"]) - pd.Timestamp("2024-04-13")).dt.total_seconds()
    each_second = np.repeat(rows[column].to_numpy(), np.diff(ends, prepend=0).astype(int))
    values = read("2024-04-13", NEW_YORK, 15, 96, file=file, column=column, where={"PTID": 61757})
    assert values == pytest.approx(each_second.reshape(96, -1).mean(axis=1), rel=1e-13)


def test_golden_from_another_year_with_its_nightly_gap(read, raw):
    def day(date):
        return raw(GOLDEN, "Dry-bulb (C)", lambda row: row["Date (MM/DD/YYYY)"] == date, skip=1)

    keys = {"file": GOLDEN, "column": "dry-bulb", "start": "2020-07-17 01:00"}
    with (
        pytest.warns(CosimWarning, match="skip this time"),
        pytest.warns(CosimWarning, match="filled a gap of 1 h from 2020-07-18 00:00"),
    ):
        values = read("2023-07-17 01:00", CHICAGO, 15, 188, **keys)
    before, after = day("7/17/2020"), day("7/18/2020")
    line = np.linspace(before[-1], after[0], 6)[1:-1]
    assert values == pytest.approx([*before, *line, *after], rel=1e-14)


def test_golden_is_not_taken_for_local_time_in_silence(read):
    with pytest.warns(CosimWarning, match=r"skip this time.*`zone`"):
        local = read("2020-07-17 09:00", "America/Denver", 60, 4, file=GOLDEN, column="GHI")
    keys = {"file": GOLDEN, "column": "GHI", "zone": "-07:00"}
    assert read("2020-07-17 10:00", "America/Denver", 60, 4, **keys) == local


def test_ausgrid_with_a_nameless_time_column(read, raw):
    file = "ausgrid_home12/data_2011-2012.csv"
    values = read("2011-07-01", None, 30, 17568, file=file, column="GC", scale=2)
    assert values == [2 * value for value in raw(file, "GC")]


def test_pjm_signal_counted_in_seconds(read, raw):
    file = "pjm_regd/pjm_regd_2020-07-22.csv"
    signal = np.array(raw(file, "regd"))
    means = read("2023-07-17 09:00", CHICAGO, 5, 288, file=file, column="regd")
    assert means == pytest.approx(signal.reshape(288, -1).mean(axis=1), abs=1e-14)
    assert read("2023-07-17", None, 2 / 60, 9, file=file, start=3600) == list(signal[1800:1809])
