"""Each row of the table in docs/opendss.md, against plain OpenDSS."""

import numpy as np
import pytest
from cases import battery, make_scenario
from odd_models import (
    AT_C,
    BANK,
    HELD,
    HIGH_LEG,
    HOLDING,
    PV,
    REGULATOR,
    SNAPSHOTS,
    STORAGE,
    TIME_SERIES,
    model,
)  # fmt: skip

import cosim
from cosim.grid.network import Loading
from cosim.grid.opendss import circuit, extract
from cosim.scenario.saving import save_scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.errors.CosimWarning")
TIGHT = "set tolerance=1e-9 maxiterations=900 maxcontroliter=200"


@pytest.fixture(autouse=True)
def no_probe(monkeypatch):
    monkeypatch.setattr("cosim.scenario.resolving.probe_model", lambda model: None)


def assert_same(feeder, point, dss):
    volts = dict(
        zip(
            dss.Circuit.YNodeOrder(), np.array(dss.Circuit.YNodeVArray()).view(complex), strict=True
        )
    )
    assert point.volts == pytest.approx(
        [volts[n.upper()] for n in feeder.network.node_names], abs=0.05
    )
    import_kva = -sum(np.array(dss.CktElement.Powers()).view(complex).sum() for _ in dss.Vsources)
    assert point.reading.import_kw == pytest.approx(import_kva.real, abs=0.02)
    assert feeder.losses_kw(point) == pytest.approx(dss.Circuit.Losses()[0] / 1e3, abs=0.01)


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_a_model_solves_as_in_opendss_at_any_load(tmp_path, plain_opendss, name):
    feeder = make_scenario(tmp_path, model(SNAPSHOTS[name])).open_feeder()
    dss = plain_opendss(tmp_path / "feeder.dss")
    dss(f"{TIGHT} algorithm=normal")
    own = dss.Solution.LoadMult()
    for scale in (1, 0.6, 1.3):
        dss(f"set loadmult={own * scale}\nsolve\nsolve")
        feeder.settle(Loading(scale))
        assert_same(feeder, feeder.solve(Loading(scale)), dss)


@pytest.mark.parametrize("name", HELD)
def test_a_control_of_power_acts_once_and_is_named(tmp_path, plain_opendss, name):
    with pytest.warns(cosim.CosimWarning, match=name.partition(",")[0]):
        feeder = make_scenario(tmp_path, model(HELD[name]), storage=[battery()]).open_feeder()
    dss = plain_opendss(tmp_path / "feeder.dss")
    dss(f"{'' if 'solved' in name else 'solve'}\n{TIGHT} controlmode=off loadmult=0.7\nsolve")
    feeder.settle(Loading(0.7))
    assert_same(feeder, feeder.solve(Loading(0.7)), dss)


@pytest.mark.parametrize("mode", ["daily", pytest.param("yearly", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", TIME_SERIES)
def test_shapes_give_opendss_own_time_series(tmp_path, plain_opendss, name, mode):
    time = {"start": "2023-01-01 00:00", "steps": 5}
    scenario = make_scenario(
        tmp_path, model(TIME_SERIES[name]), feeder={"load_shapes": mode}, time=time
    )
    feeder, dss = scenario.open_feeder(), plain_opendss(tmp_path / "feeder.dss")
    dss(f"set mode={mode} stepsize=1h number=1\n{TIGHT}")
    for step in range(5):
        dss("solve")
        feeder.settle(loading := scenario.loading(step))
        point = feeder.solve(loading)
        assert_same(feeder, point, dss)
    fresh = scenario.open_feeder()
    fresh.hold(feeder.settings)
    assert np.array_equal(fresh.solve(loading).volts, point.volts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("|MakePosSeq", "positive-sequence"),
        ("|Set CktModel=Positive", "positive-sequence"),
        ("|Open Load.mill 1 2", "Load.mill.*phase open"),
        ("|Open Load.mill 1", "Load.mill.*phase open"),
        ("|Set Frequency=180", "frequency of 180 Hz"),
        ("New UPFC.u phases=1 bus1=c.1 bus2=d.1 refkv=7.2", "UPFC.u"),
        ("New GICLine.g bus1=c bus2=d r=1", "GICLine.g"),
        ("New GICsource.bc volts=1", "GICsource.bc"),
        ("New VSConverter.v bus1=c.1.2.3.4 kvac=12.47", "VSConverter.v"),
        ("New Isource.i bus1=x amps=9; New Load.x bus1=x kw=200 model=2", "at node x"),
    ],
)
def test_what_cannot_be_reproduced_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=message):
        make_scenario(tmp_path, model(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TIME_SERIES["own hours, edge"], "LoadShape.s.*no kvar"),
        ("|Set SeasonRating=yes", "SeasonRating"),
        (SNAPSHOTS["two sources"], "Vsource.other.*sum"),
        (SNAPSHOTS["machine"], "IndMach012.m"),
        (SNAPSHOTS["fault"], "Fault.f"),
        (SNAPSHOTS["duplicates"], "Capacitor.bank#2"),
        ("New Fuse.f Line.bc ratedcurrent=2", "ine.bc.*opened by protection"),
        (f"{STORAGE} dispmode=loadlevel dischargetrigger=0.9", "Storage.bank.*triggers"),
        (f"{STORAGE} dispmode=follow daily=p", "Storage.bank.*own dispatch"),
        (f"{PV} daily=p %cutin=30 %cutout=5", "PVSystem.roof.*CutIn"),
        (SNAPSHOTS["generator by load level"], "Generator.g.*DispValue"),
    ],
)
def test_what_follows_a_rule_of_ours_is_warned_about_by_name(tmp_path, text, message):
    with pytest.warns(cosim.CosimWarning, match=message):
        make_scenario(tmp_path, model(text), feeder={"load_shapes": "daily"})


def test_the_guard_names_where_our_circuit_differs(tmp_path, monkeypatch):
    monkeypatch.setattr(circuit, "_OUR_OPTIONS", f"{circuit._OUR_OPTIONS} mode=snapshot")
    tie = "New Line.tie bus1=a bus2=c length=9; New SwtControl.s switchedobj=Line.tie normal=closed"
    with pytest.raises(cosim.InputError, match=r"voltage at c\.\d\.0 is .* in OpenDSS and"):
        make_scenario(tmp_path, model(f"{tie} state=open|Solve"))


def test_the_guard_names_where_our_equations_differ(tmp_path, monkeypatch):
    every = extract.passive_primitives
    monkeypatch.setattr(
        extract, "passive_primitives", lambda dss: (p for p in every(dss) if p.element != "Fault.f")
    )
    with pytest.raises(cosim.InputError, match=r"network equations miss 16\d.* kVA at node c\.1"):
        make_scenario(tmp_path, model(SNAPSHOTS["fault"]))


@pytest.mark.parametrize(("controls", "moves"), [(None, False), ("between_steps", True)])
def test_control_mode_off_keeps_the_taps_unless_the_scenario_says(tmp_path, controls, moves):
    script = model(f"{REGULATOR}|Set ControlMode=Off")
    scenario = make_scenario(tmp_path, script, feeder={"controls": controls})
    save_scenario(scenario, tmp_path / "saved")
    saved = cosim.load_scenario(tmp_path / "saved")
    assert saved.digest == scenario.digest
    for feeder in (scenario.open_feeder(), saved.open_feeder()):
        feeder.settle(Loading())
        assert (feeder.settings != (("Transformer.reg", "wdg=2 tap=1"),)) == moves


@pytest.mark.parametrize("across", ["auto", "ground", "phases"])
@pytest.mark.parametrize("nodes", [(1, 2, 3), (2, 3, 1)])
def test_a_high_leg_delta_is_judged_by_its_windings(tmp_path, nodes, across):
    script = model(HIGH_LEG.format(*nodes))
    feeder = make_scenario(tmp_path, script, feeder={"voltage_across": across}).open_feeder()
    point = feeder.solve(Loading())
    assert point.reading.voltage_pu == pytest.approx(1, abs=0.04)
    assert {feeder.network.buses[bus].high_leg for bus in "stu"} == {nodes[2]}
    assert feeder.network.buses["u"].base_v == pytest.approx(120)


def test_a_delta_with_a_grounded_corner_is_judged_by_its_windings(tmp_path):
    feeder = make_scenario(tmp_path, model(SNAPSHOTS["grounded corner"])).open_feeder()
    assert feeder.watch.voltage_names[-3:] == ("s.1.3", "s.1.0", "s.3.0")
    assert feeder.solve(Loading()).reading.voltage_pu == pytest.approx(1, abs=0.03)


def test_source_pu_moves_every_source(tmp_path, plain_opendss):
    script = model(SNAPSHOTS["two sources"])
    feeder, loading = make_scenario(tmp_path, script).open_feeder(), Loading(source_pu=1.0403)
    dss = plain_opendss(tmp_path / "feeder.dss")
    dss(f"edit vsource.source pu=1.0403\nedit vsource.other pu=1.03\n{TIGHT}\nsolve")
    assert_same(feeder, point := feeder.solve(loading), dss)
    amps = feeder.network.norton_amps(loading) - feeder.network.source_admittance @ point.volts
    assert (point.volts @ amps.conj()).real / 1e3 == pytest.approx(point.reading.import_kw)


def test_a_series_in_kw_does_not_grow(tmp_path):
    script = model(f"New Load.x {AT_C} kw=1|{SNAPSHOTS['growth'].partition('|')[2]}")
    loads = [{"factor": 0}, {"name": "x", "kw": 50}]
    scenario = make_scenario(tmp_path, script, loads=loads)
    point = (feeder := scenario.open_feeder()).solve(scenario.loading(0))
    assert point.reading.import_kw - feeder.losses_kw(point) == pytest.approx(50, abs=0.01)


def test_a_generator_that_holds_its_voltage_leaves_no_trace(tmp_path):
    scenario = make_scenario(
        tmp_path, model(f"{HOLDING}; {BANK}; {REGULATOR}"), storage=[battery()]
    )
    used, fresh, kva = scenario.open_feeder(), scenario.open_feeder(), np.full(3, 90 + 9j)
    used.settle(Loading(1.4), -kva)
    fresh.hold(used.settings)
    assert np.array_equal(used.solve(Loading(0.5), kva).volts, fresh.solve(Loading(0.5), kva).volts)


def test_the_jacobian_follows_the_shapes_of_pv(tmp_path):
    script = model(f"{PV} pmpp=3000 kva=3000 %cutin=0 %cutout=0 daily=p")
    tables = {"feeder": {"load_shapes": "daily"}, "time": {"start": "2023-01-01 02:00"}}
    scenario = make_scenario(tmp_path, script, storage=[battery(bus="c")], **tables)
    feeder, loading, kva = scenario.open_feeder(), scenario.loading(0), np.full(3, 1 + 0j)
    (predicted,) = feeder.jacobian_model(feeder.solve(loading)).predict(kva[None])
    assert predicted.import_kw == pytest.approx(
        feeder.solve(loading, kva).reading.import_kw, abs=3e-4
    )


@pytest.mark.parametrize("name", [name for name in HELD if "Gen" not in name])
def test_a_resource_under_a_control_can_be_adopted(tmp_path, name):
    tables = {"feeder": {"adopt": ["pv", "storage"]}}
    adopted = make_scenario(tmp_path / "a", model(HELD[name]), **tables).open_feeder()
    bare = make_scenario(tmp_path / "b", model("")).open_feeder()
    assert adopted.solve(Loading()).volts == pytest.approx(bare.solve(Loading()).volts, abs=0.01)
