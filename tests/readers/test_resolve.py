"""Means, gaps, reach and the forms of a series. All data are synthetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter, ValidationError

from cosim.errors import CosimWarning, InputError
from cosim.readers import table_files, table_text
from cosim.readers.series import FileSeries, Series, resolve_series
from cosim.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("error")

TIMELINE = Timeline(pd.Timestamp("2023-07-17"), 60, 3)


def hourly(*cells):
    """One row an hour; None leaves the row out."""
    rows = [f"2023-07-17 {n:02}:00,{cell}\n" for n, cell in enumerate(cells) if cell is not None]
    return "time,price\n" + "".join(rows)


def test_numbers_and_lists(tmp_path):
    assert resolve_series(4.0, TIMELINE, 2, tmp_path).values.tolist() == [4] * 5
    assert resolve_series([1, 2, 3, 4], TIMELINE, 2, tmp_path).values.tolist() == [1, 2, 3, 4]
    assert resolve_series([1, 2, 3, 4], TIMELINE, 0, tmp_path).values.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="2 values for 3 steps"):
        resolve_series([1, 2], TIMELINE, 0, tmp_path)


@pytest.mark.parametrize(
    ("value", "place"),
    [
        (float("nan"), ("<number>",)),
        (True, ("<number>",)),
        ("prices.csv", ()),
        ([1, float("inf")], ("<list>", 1)),
        ({"file": "a", "scale": "b"}, ("<file>", "scale")),
        ({"file": "a", "start": "01/02/2024"}, ("<file>", "start")),
        ({"file": "a", "zone": "America"}, ("<file>", "zone")),
    ],
)
def test_a_bad_series_gives_one_error(value, place):
    with pytest.raises(ValidationError) as caught:
        TypeAdapter(Series).validate_python(value)
    assert [error["loc"] for error in caught.value.errors()] == [place]


def test_a_file_series_survives_json():
    spec = FileSeries(file="a", start="2020-07-17 09:00-05:00", where={"id": 7}, time="t")
    assert FileSeries.model_validate_json(spec.model_dump_json()) == spec


@pytest.mark.parametrize(("native", "step", "delay"), [(15, 20, 0), (60, 7, 11), (1, 45, 3)])
def test_means_match_a_minute_by_minute_average(play, native, step, delay):
    values = np.random.default_rng(native).normal(size=600 // native)
    times = pd.date_range("2023-07-17", periods=len(values), freq=f"{native}min")
    content = pd.Series(values, times, name="price").to_csv()
    expected = np.repeat(values, native)[delay : delay + 10 * step].reshape(10, step).mean(axis=1)
    found = play(content, 10, f"2023-07-17 00:{delay:02}", minutes=step, scale=2, offset=1)
    assert found == pytest.approx(2 * expected + 1, abs=1e-14)


def test_stamps_in_the_middle(play):
    assert play(hourly(1, 3, 5), 2, stamps="middle") == [2, 4]


@pytest.mark.parametrize("hole", [None, "", "N/A", "-1"])
def test_short_gaps_are_filled_with_a_warning(play, hole):
    with pytest.warns(CosimWarning, match="line 2: filled a gap of 2 h from 2023-07-17 01:00"):
        assert play(hourly(1, hole, hole, 4, 5), 4, missing=-1) == [1, 2, 3, 4]


def test_a_long_gap_is_refused_until_allowed(play):
    with pytest.raises(InputError, match=r"line 3: a gap of 3 h .* `max_gap_minutes = 180`"):
        play(hourly(1, 2, None, None, None, 6))
    with pytest.warns(CosimWarning, match="the value before"):
        assert play(None, 6, max_gap_minutes=180, fill="hold") == [1, 2, 2, 2, 2, 6]


def test_reach(play):
    assert play(hourly(1, 2, 3, 4), lookahead=5) == [1, 2, 3, 4]
    assert play(None, 1, minutes=90, lookahead=5) == pytest.approx([4 / 3, 8 / 3])
    with pytest.raises(InputError, match=r"line 5: the data end early.*`time.steps`"):
        play(None, 5)
    assert play(hourly(1, 2, 3, None, None, None, 7, 8), lookahead=5) == [1, 2, 3]


def test_faults_outside_the_study_do_not_stop_it(play):
    assert play(hourly(1, 2, 3, "broken", None, 6) + "2023-07-17 05:00,7\n") == [1, 2, 3]


def test_repeated_rows_and_missing_value_codes_are_reported(play):
    with pytest.warns(CosimWarning, match="line 5: repeats"):
        assert play(hourly(1, 2, 3) + "2023-07-17 01:00,2\n") == [1, 2, 3]
    with pytest.warns(CosimWarning, match=r"`missing = \[-9999\]`"):
        assert play(hourly(1, -9999, 3)) == [1, -9999, 3]


def test_windows_paths_description_and_cache(tmp_path):
    path = tmp_path / "My Data" / "Prices.csv"
    path.parent.mkdir()
    path.write_text(hourly(1, 2, 3))
    spec = FileSeries(file=r"My Data\prices.CSV")
    resolved = pickle.loads(pickle.dumps(resolve_series(spec, TIMELINE, 0, tmp_path)))
    assert resolved.files == (path.resolve(),)
    assert "2023-07-17 00:00 to 2023-07-17 03:00, every 1 h" in resolved.description
    assert resolved.description.endswith("range 1 to 3")
    assert table_files.load_sheets(path) is table_files.load_sheets(path)
    path.write_text(hourly(10, 20, 30))
    assert resolve_series(spec, TIMELINE, 0, tmp_path).values.tolist() == [10, 20, 30]


def test_oversized_and_damaged_files(play, monkeypatch):
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        play(b"PK\x03\x04 cut short", file="a.xlsx")
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        play(b"PAR1 cut short", file="a.parquet")
    monkeypatch.setattr(table_text, "MAX_CELLS", 4)
    with pytest.raises(InputError, match="the limit is 4"):
        play(hourly(1, 2, 3))
