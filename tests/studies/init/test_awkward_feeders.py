"""From a synthetic model with some quirk, through init and run, back to plain OpenDSS."""

import numpy as np
import pytest
from cases import battery, line_feeder, make_scenario, run_quietly

import cosim
from cosim.grid.network import Loading
from cosim.studies.check import check
from cosim.studies.init.study import init

SOURCE = "New Circuit.synthetic bus1=a basekv=12.47 pu=1.02\n"
MESHED = f"""{SOURCE}
New Line.ab bus1=a bus2=b length=3 units=km
New Line.bc bus1=b bus2=c length=2 units=km
New Line.ca bus1=c bus2=a length=4 units=km
New Load.b bus1=b kv=12.47 kw=900
New Load.c bus1=c.1.2 phases=1 conn=delta kv=12.47 kw=300
"""
DEAD = f"""{MESHED}
New Line.cd bus1=c bus2=d switch=yes c1=0 c0=0
New Line.de bus1=d bus2=e c1=0 c0=0
New Line.ef bus1=f bus2=g c1=0 c0=0
New Load.dark bus1=e kv=12.47 kw=5000
Open Line.cd 1
"""
FOUR_WIRE_50_HZ = """Set DefaultBaseFrequency=50
New Circuit.synthetic bus1=a basekv=11
New Transformer.t buses=(a b.1.2.3.4) conns=(delta wye) kvs=(11 0.4) kvas=(250 250) xhl=4
New Reactor.earth phases=1 bus1=b.4 r=2 x=0
New Line.bc phases=4 bus1=b.1.2.3.4 bus2=c.1.2.3.4 r1=.2 r0=.2 x1=.08 x0=.1 c1=0 c0=0 length=0.2
New Load.one bus1=c.1.4 phases=1 kv=0.23 kw=12
New Load.two bus1=c.2.4 phases=1 kv=0.23 kw=4
"""
SPLIT_PHASE = f"""{SOURCE}
New Transformer.t phases=1 windings=3 buses=(a.1 s.1.0 s.0.2) kvs=(7.2 .12 .12) kvas=(25 25 25)
New Load.home bus1=s.1.2 phases=2 kv=0.208 kw=8
"""
UNLOADED = f"{SOURCE}New Line.ab bus1=a bus2=b'c length=1 units=km\n"
CONTROLLED = f"""{SOURCE}
New Transformer.reg buses=(a r) kvs=(12.47 12.47) kvas=(9000 9000) xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 ctprim=300 r=3 x=5
New Line.rb bus1=r bus2=b length=12 units=km r1=0.2 x1=0.4
New Load.b bus1=b kv=12.47 kw=3000 kvar=1500
New Capacitor.c bus1=b kv=12.47 kvar=600
New CapControl.c capacitor=c element=Line.rb type=kvar onsetting=900 offsetting=-50
New Capacitor.steps bus1=b kv=12.47 numsteps=2 kvar=(150 150) states=(0 0)
New CapControl.steps capacitor=steps element=Line.rb type=current ctratio=1 onsetting=120 offsetting=70
Set VoltageBases=[12.47]
CalcVoltageBases
"""  # noqa: E501


@pytest.mark.parametrize(
    ("script", "understood"),
    [
        (MESHED, "12.47 kV (3 buses)"),
        (DEAD, '4 buses not energized: "d", "e", "f", "g"'),
        (FOUR_WIRE_50_HZ, '2 buses with a neutral wire: "b", "c"'),
        (SPLIT_PHASE, "storage_1 at s.1.2"),
        (UNLOADED, "0 loads"),
    ],
    ids=["meshed", "dead", "four-wire", "split-phase", "unloaded"],
)
def test_init_gives_a_run_that_offers_and_delivers(tmp_path, assert_exports, script, understood):
    master = tmp_path / "modèle d'été" / "Master.dss"
    master.parent.mkdir()
    master.write_text(script)
    path = init(master, tmp_path / "study" / "first.toml")
    scenario = cosim.load_scenario(path, {"time.steps": 2, "controller.horizon_steps": 2})
    assert understood in "\n".join(check(scenario))
    results = run_quietly(scenario, tmp_path / "out")
    assert set(results.steps.status) == {"ok"}
    fleet_kw = sum(device.spec.kw for device in scenario.fleet.devices)
    assert (results.steps.upper_kw - results.steps.lower_kw).min() > 0.3 * fleet_kw
    assert_exports(results, steps=[1])
    assert cosim.load_scenario(tmp_path / "out").digest == scenario.digest
    assert list(master.parent.iterdir()) == [master]


@pytest.mark.parametrize("controls", ["frozen", "between_steps", "live"])
def test_switched_capacitors_and_taps_replay(tmp_path, assert_exports, controls):
    results = run_quietly(
        make_scenario(
            tmp_path,
            CONTROLLED,
            feeder={"controls": controls, "load": [1.1, 0.2, 1.1]},
            time={"steps": 3},
            storage=[battery(kw=300, kwh=1200)],
        ),
        tmp_path / "out",
    )
    positions = results.controls.groupby("element").setting.nunique()
    assert (positions == 1).all() if controls == "frozen" else (positions > 1).all()
    assert_exports(results)


def test_a_solve_never_depends_on_earlier_ones(tmp_path):
    scenario = make_scenario(tmp_path, CONTROLLED, storage=[battery(kw=300)])
    used, random = scenario.open_feeder(), np.random.default_rng(0)
    for _ in range(12):
        factors = (random.uniform(0.5, 1.2),) if random.random() < 0.5 else ()
        source_pu = random.uniform(0.98, 1.04) if random.random() < 0.5 else None
        loading = Loading(random.uniform(0.1, 1.1), factors, source_pu)
        kva = random.uniform(-100, 100, 6).view(complex)
        fresh = scenario.open_feeder()
        fresh.hold(used.settings)
        for feeder in (used, fresh):
            feeder.settle(loading)
        assert fresh.settings == used.settings
        assert np.array_equal(fresh.solve(loading, kva).volts, used.solve(loading, kva).volts)


def test_a_neutral_well_above_ground_is_no_phase(tmp_path):
    lifted = FOUR_WIRE_50_HZ + "New Reactor.leak phases=1 bus1=c.1 r=3.5 x=0"
    network = make_scenario(tmp_path, lifted).network
    bus = network.buses["c"]
    assert abs(network.reference_volts[network.node_index["c.4"]]) > 0.33 * bus.base_v
    assert (bus.phases, bus.neutral) == ((1, 2, 3), 4)


def test_a_control_that_hunts_is_named(tmp_path):
    hunting = CONTROLLED.replace("onsetting=900 offsetting=-50", "onsetting=1500 offsetting=1400")
    feeder = make_scenario(tmp_path, hunting).open_feeder()
    before = feeder.solve(Loading()).volts
    with pytest.raises(cosim.RunError, match=r"did not settle.*Still moving: Capacitor\.c\b"):
        feeder.settle(Loading())
    assert feeder.solve(Loading()).volts == pytest.approx(before)


def test_a_power_flow_without_a_solution_says_at_what_load(tmp_path):
    weak = line_feeder(r_ohm=10, x_ohm=10).replace("vminpu=0.5", "vminpu=0 vlowpu=0")
    feeder = make_scenario(tmp_path, weak).open_feeder()
    with pytest.raises(cosim.RunError, match=r"did not converge.*load scale of 3 .*feeder\.load"):
        feeder.solve(Loading(3))


def test_init_lowers_a_load_that_the_model_cannot_carry(tmp_path):
    weak = line_feeder(r_ohm=14, x_ohm=14).replace("vminpu=0.5", "vminpu=0 vlowpu=0")
    (tmp_path / "weak.dss").write_text(weak)
    path = init(tmp_path / "weak.dss", tmp_path / "weak.toml")
    assert "Lowered" in path.read_text()
    assert max(cosim.load_scenario(path).settings.feeder.load) == 0.7
