"""Loads with shapes or series of their own, and the model's own PV and storage."""

import numpy as np
import pytest
from cases import battery, line_feeder, make_scenario, run_quietly

import cosim
from cosim.grid.opendss.curves import Series
from cosim.scenario.saving import save_scenario

LOAD = "bus1=b phases=3 kv=4.16 vminpu=0.5"
SHAPED = line_feeder(
    r_ohm=0.3,
    x_ohm=0.6,
    extra=f"""
New LoadShape.p npts=3 interval=1 mult=(0.5 1.5 0.2)
New LoadShape.pq npts=4 interval=1 mult=(1 0.6 0.3 0.9) qmult=(0.1 0.9 -0.4 0.5)
New LoadShape.kw npts=3 interval=1 mult=(40 90 10) useactual=yes
New LoadShape.kva npts=3 interval=1 mult=(20 70 50) qmult=(5 30 -9) useactual=yes
Edit Load.town daily=p
New Load.pq {LOAD} kw=80 kvar=60 yearly=pq daily=p class=2
New Load.with_pf {LOAD} kw=10 pf=0.8 daily=kw class=2
New Load.without_pf {LOAD} kw=10 daily=kw
New Load.with_kvar {LOAD} kw=10 kvar=8 daily=kw
New Load.kva {LOAD} kw=10 kvar=3 daily=kva
New Load.allocated {LOAD} xfkva=100 allocationfactor=0.4 pf=0.9 daily=p
Set LoadMult=0.8
""",
)
FLAT = line_feeder(
    extra=f"""
New Load.house_1 {LOAD} kw=10 kvar=5 class=2
New Load.house_2 {LOAD} kw=20 kvar=5 class=2
New Load.shop {LOAD} kw=50 kvar=0 class=3
New Load.empty {LOAD} kw=0 kvar=0
Set LoadMult=0.5
"""
)


def imports_kw(scenario):
    feeder = scenario.open_feeder()
    steps = range(scenario.timeline.steps)
    return [feeder.solve(scenario.loading(step)).reading.import_kw for step in steps]


@pytest.mark.parametrize("mode", ["daily", "yearly"])
def test_shapes_give_what_opendss_gives_in_that_mode(tmp_path, plain_opendss, mode):
    time = {"start": "2023-01-01 00:00", "steps": 7}
    scenario = make_scenario(tmp_path, SHAPED, feeder={"load_shapes": mode}, time=time)
    feeder, dss = scenario.open_feeder(), plain_opendss(tmp_path / "feeder.dss")
    dss(f"set mode={mode} stepsize=1h number=1 tolerance=1e-9 maxiterations=100")
    for step in range(7):
        dss("solve")
        reading = feeder.solve(scenario.loading(step)).reading
        assert reading.import_kw == pytest.approx(-dss.Circuit.TotalPower()[0], abs=0.005)
        assert reading.voltage_pu == pytest.approx(dss.Circuit.AllBusMagPu(), abs=1e-6)


def test_a_step_takes_the_mean_of_a_shape_and_wraps_round():
    stairs = Series(np.array([1.0, 3.0, 8.0]), 0.5)
    assert stairs.over(0.25, 0.75) == pytest.approx(2)
    assert stairs.over(16, 17) == pytest.approx((8 + 1) / 2)
    assert stairs.over(0.1, 30.1) == pytest.approx(4)


def test_series_for_classes_patterns_and_each_load(tmp_path):
    (tmp_path / "meters.csv").write_text(
        "time,House_1,House_2\n2023-07-17 09:00,1,2\n2023-07-17 10:00,3,4\n"
    )
    loads = [
        {"factor": 2},
        {"load_class": 3, "factor": [0.2, 0.4]},
        {"name": "HOUSE_*", "kw": {"file": "meters.csv", "column": "{name}"}},
    ]
    scenario = make_scenario(tmp_path, FLAT, loads=loads, feeder={"load": [1, 2]})
    assert imports_kw(scenario) == pytest.approx([300 + 5 + 3, 2 * (300 + 10 + 7)], abs=0.01)
    save_scenario(scenario, tmp_path / "saved")
    assert cosim.load_scenario(tmp_path / "saved").digest == scenario.digest
    changed = cosim.load_scenario(scenario.path, {"loads.0.factor": 3})
    assert changed.digest != scenario.digest


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"loads": [{"name": "shopp", "factor": 1}]}, 'Did you mean "shop"'),
        ({"loads": [{"load_class": 7, "factor": 1}]}, r"class 7. Choose from \[1, 2, 3\]"),
        ({"loads": [{"name": "empty", "kw": 1}]}, '"empty" must have a kW other than 0'),
        ({"loads": [{"name": "shop"}]}, "either factor or kw"),
        ({"loads": [{"name": "shop", "kw": 1}, {"factor": 1}]}, "later tables take all"),
        ({"loads": [{"factor": 500}]}, "for power, write kw"),
        ({"feeder": {"load_shapes": "yearly"}}, "no load of feeder.dss has a yearly shape"),
        ({"feeder": {"adopt": "pv"}}, "feeder.adopt: feeder.dss has no pv element"),
    ],
)
def test_what_cannot_be_followed_is_refused(tmp_path, tables, message):
    with pytest.raises(cosim.InputError, match=message):
        make_scenario(tmp_path, FLAT, **tables)


def test_a_run_on_shapes_is_exported_and_repeated_exactly(tmp_path, assert_exports):
    feeder = {"load_shapes": "yearly", "source_pu": [1.01, 1.02, 1.03], "load": [1, 0.7, 1.1]}
    scenario = make_scenario(
        tmp_path, SHAPED, feeder=feeder, storage=[battery(name='"a" ! b')], time={"steps": 3}
    )
    results = run_quietly(scenario, tmp_path / "out")
    assert set(results.steps.status) == {"ok"}
    assert_exports(results)
    saved = cosim.load_scenario(tmp_path / "out")
    assert saved.digest == scenario.digest
    assert run_quietly(saved, tmp_path / "again").steps.equals(results.steps)


OWN_RESOURCES = line_feeder(
    extra="""
New PVSystem.roof bus1=b.2 phases=1 kv=2.4 pmpp=40 kva=44 irradiance=1
New Storage.shed bus1=b phases=3 conn=delta kv=4.16 kwrated=30 kwhrated=120 %stored=60 %idlingkw=0
"""
)


def test_the_models_pv_and_storage_are_background_unless_adopted(tmp_path, assert_exports):
    background = make_scenario(tmp_path, OWN_RESOURCES)
    assert not background.fleet.devices
    assert imports_kw(background) == pytest.approx([260, 260], abs=0.01)

    adopting = {"feeder.adopt": ["pv", "storage"], "weather.pv": 0.8}
    adopted = cosim.load_scenario(background.path, adopting)
    assert imports_kw(adopted) == pytest.approx([300, 300], abs=0.01)
    roof, shed = adopted.fleet.devices
    assert (roof.name, roof.ports, roof.spec.kw) == ("PVSystem.roof", (("b", 2, 0),), 40)
    assert shed.ports == (("b", 1, 2), ("b", 2, 3), ("b", 3, 1))
    spec = shed.spec
    assert (spec.kw, spec.kwh, spec.initial_soc, spec.min_soc) == (30, 120, 0.6, 0.2)
    assert_exports(run_quietly(adopted, tmp_path / "out"))
    assert cosim.load_scenario(tmp_path / "out").digest == adopted.digest
