"""Dicts, Series and DataFrames give what the same data in files give. All data are synthetic."""

import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import STIFF, battery, run_quietly, write_scenario

import cosim
from cosim.scenario.document import plain_copy

ZONE = "America/Chicago"
QUARTERS = pd.date_range("2023-07-17 07:00", periods=32, freq="15min")
PRICES = pd.Series(np.arange(32.0), QUARTERS)
PLAYED = [9.5, 13.5, 17.5]


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "feeder.dss").write_text(STIFF)
    return {
        "time": {"start": "2023-07-17 09:00", "zone": ZONE, "step_minutes": 60, "steps": 2},
        "feeder": {"master": "feeder.dss"},
        "market": {"energy_price": 40, "reg_up_price": 10, "reg_down_price": 10},
        "controller": {"horizon_steps": 2},
        "storage": [battery()],
    }


def prices(scenario):
    return scenario.series["market.energy_price"].values.tolist()


def test_a_dict_is_the_newest_format_and_stays_as_it_was(tables):
    before = copy.deepcopy(tables)
    scenario = cosim.load_scenario(tables, {"storage.0.kwh": 50, "time.steps": 3})
    assert (scenario.settings.format, scenario.timeline.steps) == (2, 3)
    assert tables == before
    zoned = {"start": pd.Timestamp("2023-07-17 09:00", tz=ZONE), "steps": 2}
    assert cosim.load_scenario(tables | {"time": zoned}).settings.time.zone == ZONE


@pytest.mark.parametrize(
    "series",
    [
        PRICES,
        PRICES[::-1].rename("price"),
        PRICES.tz_localize(ZONE).tz_convert("Asia/Tokyo"),
        PRICES.shift(freq="15min").rename_axis("Interval End"),
        PRICES.set_axis(QUARTERS.strftime("%d/%m/%Y %H:%M")).astype("Int64").rename(671),
        PRICES.to_period(),
    ],
)
def test_a_series_gives_what_its_csv_gives(tables, series):
    series.to_csv("prices.csv")
    from_file = cosim.load_scenario(tables, {"market.energy_price": {"file": "prices.csv"}})
    given = cosim.load_scenario(tables, {"market.energy_price": series})
    assert prices(given) == PLAYED
    assert given.digest == from_file.digest == pickle.loads(pickle.dumps(given)).digest


def test_a_series_without_times_is_a_list_and_one_of_other_times_is_refused(tables):
    load = partial(cosim.load_scenario, tables)
    assert prices(load({"market.energy_price": pd.Series([1, 2])})) == [1, 2]
    late = PRICES.shift(freq="24h")
    with pytest.raises(cosim.InputError, match=r"energy_price: pandas Series.*begin after"):
        load({"market.energy_price": late})
    keys = {"file": late, "start": "2023-07-18 09:00", "scale": 2}
    assert prices(load({"market.energy_price": keys})) == [2 * price for price in PLAYED]


def test_a_run_repeats_and_resumes_from_its_folder(tables, tmp_path):
    fleet = pd.DataFrame(
        {
            "kind": ["storage", "ev"],
            "bus": "b",
            "kw": [5.5, 10],
            "kwh": 60,
            "arrival": [None, pd.Timestamp("2023-07-17 14:00", tz="UTC")],
            "departure": [None, "17/07/2023 11:00"],
            "arrival_kwh": [np.nan, 20],
            "due_kwh": [None, 30],
        },
        pd.Index(["007", "car"], name="name"),
    )
    tables |= {"fleet": fleet, "loads": [{"name": "town", "kw": PRICES + 100}]}
    tables["market"]["energy_price"] = PRICES
    scenario = cosim.load_scenario(tables)
    assert {"007", "car"} < {device.name for device in scenario.fleet.devices}
    assert scenario.load_profiles.profiles[0].series.values.tolist() == [p + 100 for p in PLAYED]
    results = run_quietly(tables, tmp_path / "out")
    assert results.steps["energy_price"].tolist() == PLAYED[:2]
    assert cosim.load_scenario(tmp_path / "out").digest == scenario.digest
    assert cosim.run(tables, tmp_path / "out", resume=True, report=False).complete


def test_a_frame_in_a_fleet_table_and_a_column_for_each_load(tables):
    fleet = [{"file": pd.DataFrame({"bus": ["b"], "kw": [7]}), "kind": "storage"}]
    loads = [{"name": "*", "kw": {"file": PRICES.to_frame("town").assign(x=1), "column": "{name}"}}]
    overrides = {"fleet": fleet, "fleet.0.defaults.kwh": 9, "loads": loads}
    scenario = cosim.load_scenario(tables, overrides)
    assert (scenario.fleet.devices[1].spec.kw, scenario.fleet.devices[1].spec.kwh) == (7, 9)
    assert scenario.load_profiles.profiles[0].series.values.tolist() == PLAYED


def test_a_system_of_dicts(tables, tmp_path):
    members = [{"name": "a", "scenario": tables}, {"name": "b", "scenario": "tiny"}]
    system = {"time": tables["time"], "market": tables["market"], "feeders": members}
    overrides = {"market.energy_price": PRICES, "feeders.a.feeder.load": PRICES / 10}
    loaded = cosim.load_scenario(system, overrides | {"feeders.b.scenario": tables})
    assert prices(loaded.feeders["a"]) == prices(loaded.feeders["b"]) == PLAYED
    assert loaded.feeders["a"].values("feeder.load", 0, 2) == pytest.approx([0.95, 1.35])
    run_quietly(loaded, tmp_path / "out")
    assert cosim.load_scenario(tmp_path / "out").digest == loaded.digest


def test_a_path_in_an_override_starts_from_the_working_directory(tables, tmp_path):
    path = write_scenario(tmp_path / "study", storage=[battery()])
    overrides = {"market.energy_price": {"file": "prices.csv"}}
    (PRICES + 1).to_csv(path.parent / "prices.csv")
    assert prices(cosim.load_scenario(path, overrides))[0] == PLAYED[0] + 1
    PRICES.to_csv("prices.csv")
    with pytest.warns(cosim.CosimWarning, match="read from the working directory"):
        assert prices(cosim.load_scenario(path, overrides)) == PLAYED
    clock = {"time.start": "2023-07-17 09:00", "time.step_minutes": 60, "time.steps": 2}
    with pytest.warns(cosim.CosimWarning, match="lists keep one value a step"):
        assert prices(cosim.load_scenario("tiny", overrides | clock))[:3] == PLAYED


def test_code_is_never_copied():
    rule = partial(print, np.zeros(2))
    assert plain_copy({"controller": {"method": rule}})["controller"]["method"] is rule


@pytest.mark.slow
def test_a_sweep_over_series(tables):
    vary = {"market.energy_price": [PRICES, PRICES.shift(freq="1h")]}
    results = cosim.sweep(cosim.load_scenario(tables), vary, workers=1, progress=False)
    assert [results.case(n).steps["energy_price"][0] for n in (0, 1)] == [9.5, 5.5]
    assert results.cases["market.energy_price"].str.startswith("pandas Series").all()
