"""PV with its own sunshine, and adopted PV against the model as it stands. Data are synthetic."""

import warnings

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario, pv, run_quietly, step_by_hand

import cosim
from cosim.studies.verify import verify
from cosim.verification.devices import device_checks

pytestmark = pytest.mark.filterwarnings("error::cosim.errors.CosimWarning")
SUN = "time,east,west\n2023-07-17 09:00,0.9,0.2\n2023-07-17 10:00,0.5,0.6\n2023-07-17 11:00,0,1\n"
WIDE = {"file": "sun.csv", "column": "{name}"}


@pytest.fixture(autouse=True)
def no_probe(monkeypatch):
    monkeypatch.setattr("cosim.scenario.resolving.probe_model", lambda model: None)


@pytest.fixture
def three(tmp_path):
    """Two roofs on a wide table, and one under the weather's 0.8 that may inject 30 kW."""
    (tmp_path / "sun.csv").write_text(SUN, encoding="utf-8")
    arrays = [pv(name=name, available=WIDE) for name in ("east", "west")] + [pv(limit_kw=30)]
    return lambda **tables: make_scenario(tmp_path, pv=arrays, time={"steps": 3}, **tables)


def test_each_array_offers_its_own_sunshine(three):
    scenario = three(operator={"policy": "lower"})
    rows, kva = step_by_hand(scenario)
    assert (LOAD_KW - rows["actual_kw"]).tolist() == pytest.approx([140, 140, 130], abs=0.5)
    assert all(c.excess.max() <= c.tolerance for c in device_checks(scenario, kva[None]))
    swapped = kva[None, :, [3, 4, 5, 0, 1, 2, 6, 7, 8]]
    assert next(device_checks(scenario, swapped)).excess.max() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("coordination", ["central", "admm"])
def test_facilities_and_flex_see_it_too(three, coordination):
    scenario = three(operator={"policy": "lower"}, controller={"coordination": coordination})
    steps = run_quietly(scenario, None).steps
    assert (LOAD_KW - steps["actual_kw"]).tolist() == pytest.approx([140, 140, 130], abs=0.5)
    found = cosim.flex(scenario, verify=10, report=False, progress=False).summary
    assert found["flexibility_mwh"] == pytest.approx(0.41, abs=2e-3) and not found["infeasible"]


def test_a_forecast_error_reaches_it_and_the_margin_covers_it(tmp_path):
    tables = {"forecast": {"pv_error": 0.2}, "operator": {"policy": "lower"}, "time": {"steps": 3}}
    shares = [0.5, 0.3, 0.6]
    shared = make_scenario(tmp_path, pv=[pv()], weather={"pv": shares}, **tables)
    own = make_scenario(tmp_path, pv=[pv(available=shares)], weather=None, **tables)
    expected, found = (step_by_hand(scenario)[0] for scenario in (shared, own))
    assert found["lower_kw"].tolist() == pytest.approx(expected["lower_kw"].tolist(), abs=1e-6)
    assert found["actual_kw"].tolist() == pytest.approx(expected["actual_kw"].tolist(), abs=1e-6)
    assert (found["lower_kw"] > LOAD_KW - 100 * np.array(shares) + 1).any()


def test_a_run_records_it_and_is_repeated_without_the_file(three, tmp_path):
    scenario = three(controller={"method": "passive"})
    results = run_quietly(scenario, tmp_path / "out")
    assert results.steps["pv_available_kw"].tolist() == pytest.approx([140, 140, 130])
    assert results.summary["benefit"] == pytest.approx(0, abs=1e-6)
    (tmp_path / "sun.csv").unlink()
    assert cosim.load_scenario(tmp_path / "out").digest == scenario.digest


def test_watts_in_place_of_a_share_are_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r'"roof": pv.available: 800 at step 0'):
        make_scenario(tmp_path, pv=[pv(name="roof", available=[800, 700])], weather=None)


MODEL = line_feeder(
    r_ohm=0.3,
    x_ohm=0.6,
    extra="""New Loadshape.east npts=6 interval=4 mult=[0 0.1 1 0.5 0.3 0]
New Loadshape.west npts=6 interval=4 mult=[0 0 0.3 1 0.7 0]
New TShape.heat npts=6 interval=4 temp=[20 25 50 60 40 25]
New XYCurve.hot npts=3 xarray=[0 25 75] yarray=[1.1 1 0.8]
New XYCurve.eff npts=3 xarray=[0.3 0.5 0.7] yarray=[0.9 0.94 0.96]
New PVSystem.east bus1=b kv=4.16 pmpp=200 kva=190 pf=-0.9 daily=east irradiance=0.95
New PVSystem.west bus1=b.2 phases=1 kv=2.4 pmpp=80 kva=90 %pmpp=70 kvar=12 daily=west
~ tdaily=heat p-tcurve=hot effcurve=eff
New PVSystem.flat bus1=b kv=4.16 pmpp=50 kva=60 irradiance=0.4 kvar=3 pf=0.95""",
)
DAY = {"time": {"start": "2023-07-17 04:00", "step_minutes": 240, "steps": 4}, "weather": None}


@pytest.mark.parametrize("shapes", ["daily", "none"])
def test_adopted_and_passive_is_the_model_as_it_stands(tmp_path, assert_exports, shapes):
    warnings.filterwarnings("ignore", ".*stay flat")
    tables = DAY | {"controller": {"method": "passive"}}
    background, adopted = (
        run_quietly(make_scenario(tmp_path, MODEL, feeder=feeder, **tables), None)
        for feeder in ({"load_shapes": shapes}, {"load_shapes": shapes, "adopt": "pv"})
    )
    for ours, column in (("actual", "kw"), ("actual", "kvar"), ("passive", "kvar")):
        expected = background.steps[f"actual_{column}"].tolist()
        assert adopted.steps[f"{ours}_{column}"].tolist() == pytest.approx(expected, abs=0.02)
    assert_exports(adopted)
    assert not any(replay.failed for replay in verify(adopted.folder))
    assert cosim.load_scenario(adopted.folder).digest == adopted.summary["inputs_digest"]


def test_weather_in_place_of_the_model_s_sunshine_is_warned_of_with_its_size(tmp_path):
    dss = line_feeder(extra="New PVSystem.p bus1=b kv=4.16 pmpp=200 kva=200 irradiance=0.25")
    with pytest.warns(cosim.CosimWarning, match=r"160\.0 kW.* own elements 50\.0 kW.*weather\.pv"):
        make_scenario(tmp_path, dss, feeder={"adopt": "pv"}, weather={"pv": 0.8, "outdoor_c": None})


def test_volt_var_replaces_the_passive_power_factor(tmp_path):
    array = pv(available=1, passive_power_factor=-0.8)
    tables = {"pv": [array], "weather": None, "controller": {"method": "volt_var"}}
    first = run_quietly(make_scenario(tmp_path, **tables), None).steps.iloc[0]
    assert [first.actual_kw, first.actual_kvar] == pytest.approx([200, 0], abs=0.01)
    assert [first.passive_kw, first.passive_kvar] == pytest.approx([233.856, 75], abs=0.01)


def test_an_adopted_device_s_keys_are_overridden_by_its_name(tmp_path):
    warnings.filterwarnings("ignore", "feeder.adopt: left alone")
    dss = MODEL.replace("Set V", "New Storage.shed bus1=b kv=4.16 kwrated=30 kwhrated=120\nSet V")
    changes = [{"name": "*st", "curtailment_cost_per_mwh": 7}, {"name": "West", "kw": 60}]
    changes += [{"name": "PVSystem.flat", "passive_kvar": 5}]
    tables = {"feeder": {"adopt": ["pv", "storage"]}, "pv": changes, "storage": [battery()]}
    path = make_scenario(tmp_path, dss, **tables, **DAY).path
    overrides = {"storage.shed.kwh": 50, "pv.PVSystem.east.kva": 300}
    specs = {d.name: d.spec for d in cosim.load_scenario(path, overrides).fleet.devices}
    east, west, flat = (specs[f"PVSystem.{name}"] for name in ("east", "west", "flat"))
    assert [spec.curtailment_cost_per_mwh for spec in (east, west, flat)] == [7, 7, 10]
    assert (east.kva, west.kw, flat.passive_kvar, flat.passive_power_factor) == (300, 60, 5, 1)
    assert (specs["Storage.shed"].kwh, specs["storage_1"].kwh) == (50, 200)
    with pytest.raises(cosim.InputError, match=r'"wast" is no adopted device. Did you mean "'):
        cosim.load_scenario(path, {"pv.wast.kw": 1})
