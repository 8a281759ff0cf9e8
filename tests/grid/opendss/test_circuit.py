import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from cosim.errors import CosimWarning, InputError, RunError
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.model import read_model, write_script
from cosim.grid.opendss.probe import probe_model

IEEE = "electricdss-tst/Version8/Distrib/IEEETestCases/"
EPRI = "electricdss-tst/Version8/Distrib/EPRITestCircuits/"
NODES_AND_IMPORT_KW = {
    IEEE + "13Bus/IEEE13Nodeckt.dss": (41, 3567),
    IEEE + "34Bus/ieee34Mod1.dss": (95, 2047),
    IEEE + "37Bus/ieee37.dss": (117, 2588),
    IEEE + "123Bus/IEEE123Master.dss": (278, 3615),
    IEEE + "8500-Node/Master.dss": (8531, 11983),
    IEEE + "LVTestCase/Master.dss": (2721, 59),
    IEEE + "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss": (12, 4021),
    IEEE + "NEVTestCase/NEVMASTER.DSS": (378, 27779),
    EPRI + "ckt5/Master_ckt5.dss": (3437, 7281),
    EPRI + "ckt24/master_ckt24.dss": (7522, 52125),
    "iowa240/Master.dss": (915, 1184.5),
    "smartds_p7udt173/Master.dss": (3255, 3586),
    "heco_secondary/Master_Spohn_existing_VV.dss": (38, -15),
}


def settled(master):
    dss = open_circuit(read_model(master))
    dss("set controlmode=static\nsolve")
    assert dss.Solution.Converged()
    return dss


def import_kw(dss):
    return -dss.Circuit.TotalPower()[0]


def compiled_plainly(master):
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss(f'compile "{master}"')
    return dss


def base_kv(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    return dss.Bus.kVBase()


@pytest.mark.parametrize("master", NODES_AND_IMPORT_KW)
def test_public_feeders_solve_to_their_known_import(shared, master):
    dss = settled(shared / "data/feeders" / master)
    nodes, kw = NODES_AND_IMPORT_KW[master]
    assert dss.Circuit.NumNodes() == nodes
    assert import_kw(dss) == pytest.approx(kw, abs=0.5)


@pytest.mark.parametrize(
    ("master", "nodes"),
    [("pnnl_i2x_radial/radial/HCABase.dss", 259), ("brazil_ULAS628/Master_ULAS628_DU.dss", 4190)],
)
def test_feeders_that_plain_opendss_cannot_run(shared, master, nodes):
    probe_model(read_model(shared / "data/feeders" / master))
    dss = settled(shared / "data/feeders" / master)
    assert dss.Circuit.NumNodes() == nodes
    assert 0.95 < np.median(dss.Circuit.AllBusMagPu()) < 1.05


@pytest.mark.slow
def test_the_9500_node_feeder_is_diagnosed_and_the_remedy_works(ieee_cases, write):
    master = ieee_cases / "ieee9500dss/ieee9500_base.dss"
    with pytest.raises(InputError, match=r"line 17850: .*diverges.*Storage\.battery1.*conn=delta"):
        open_circuit(read_model(master))
    remedy = "batchedit storage..* conn=delta\nbatchedit generator..* conn=delta"
    assert import_kw(settled(write("m.dss", f'redirect "{master}"\n{remedy}'))) > 0


@pytest.mark.parametrize("case", ["13Bus/IEEE13Nodeckt.dss", "LVTestCase/Master.dss"])
def test_the_circuit_and_its_written_script_match_a_plain_compile(ieee_cases, tmp_path, case):
    model = read_model(ieee_cases / case)
    script = write_script(model, tmp_path / "é x")
    circuits = [compiled_plainly(ieee_cases / case), open_circuit(model), compiled_plainly(script)]
    for dss in circuits:
        dss("set mode=snap controlmode=off maxiterations=100 tolerance=1e-9\nsolve")
        dss.Circuit.SetActiveBusi(5)
    plain, *ours = circuits
    for dss in ours:
        assert dss.Circuit.AllBusMagPu() == pytest.approx(plain.Circuit.AllBusMagPu(), abs=1e-8)
        assert dss.Bus.X() == plain.Bus.X() != 0


def test_opening_touches_no_folder_even_from_many_threads(write, tmp_path, monkeypatch):
    write("s.csv", "a,b\n1,3\n2,4\n")
    master = write(
        "m.dss",
        "{circuit}new loadshape.s npts=2 mult=(file=s.csv col=2 header=yes) action=dblsave\n"
        "new generator.g bus1=b kv=12.47 kw=0 debugtrace=yes\nnew energymeter.m line.ab\n"
        "set demandinterval=true tracecontrol=yes recorder=yes datapath=out\nsolve\n"
        "export voltages\nsave circuit\nshow powers\ndoscmd echo > made\n"
        "solve mode=yearly number=100000000",
    )
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    with ThreadPoolExecutor(4) as pool:
        circuits = list(pool.map(settled, [master] * 4))
    assert (Path.cwd(), set(tmp_path.rglob("*"))) == (tmp_path, before)
    circuits[0]("edit load.house kw=200\nsolve")
    assert [round(import_kw(dss)) for dss in circuits] == [200, 100, 100, 100]
    circuits[1].LoadShape.Name("s")
    assert list(circuits[1].LoadShape.PMult()) == [3, 4]


def test_meters_stay_where_loads_are_allocated(write):
    master = write(
        "m.dss",
        "{circuit}edit load.house xfkva=500\nnew energymeter.m line.ab\n~ peakcurrent=[9 9 9]\n"
        "set voltagebases=[12.47]\ncalcv\nsolve\nallocateloads\nsolve",
    )
    assert import_kw(settled(master)) == pytest.approx(import_kw(compiled_plainly(master)), 1e-4)
    assert import_kw(settled(master)) == pytest.approx(3**0.5 * 12.47 * 9 * 0.88, 0.15)


@pytest.mark.parametrize("given", ["", "set voltagebases=[12.47]\ncalcv\n"])
def test_missing_voltage_bases_are_derived(write, given):
    master = write(
        "m.dss",
        "{circuit}" + given + "new transformer.split phases=1 windings=3 "
        "buses=[b.1.2 s.1.0 s.0.2] conns=[delta wye wye] kvs=[12.47 0.12 0.12]\n"
        "new transformer.three buses=[b t] kvs=[12.47 0.48]\n"
        "new autotrans.auto buses=[b u] kvs=[12.47 4.16]",
    )
    dss = open_circuit(read_model(master))
    expected_kv = [12.47 / 3**0.5, 0.12, 0.48 / 3**0.5, 4.16 / 3**0.5]
    assert [base_kv(dss, bus) for bus in "bstu"] == pytest.approx(expected_kv)


@pytest.mark.parametrize(("action", "kw"), [("close", 100), ("open", 0)])
def test_a_fuses_action_keeps_its_meaning(write, action, kw):
    master = write("m.dss", f"{{circuit}}new fuse.f line.ab ratedcurrent=99 action={action}")
    assert import_kw(settled(master)) == pytest.approx(kw, abs=0.1)


@pytest.mark.parametrize("solve", ["", "solve"])
def test_a_dead_section_without_ground_has_zero_volts(write, solve):
    loose = "new load.loose phases=1 bus1=far.1.2 conn=delta kv=0.22 kw=1 model=2\n"
    dss = settled(write("m.dss", "{circuit}" + loose + solve))
    assert dss.Circuit.AllBusMagPu() == pytest.approx([1] * 6 + [0] * 2, abs=1e-3)
    assert import_kw(dss) == pytest.approx(100, abs=0.1)


def test_bad_coordinates_are_only_notes(write):
    write("xy.csv", "bus,x,y\nb, 3, 4\n")
    model = read_model(write("m.dss", "{circuit}buscoords gone.csv\nbuscoords xy.csv"))
    dss = open_circuit(model)
    dss.Circuit.SetActiveBus("b")
    assert (dss.Bus.X(), dss.Bus.Y(), len(model.notes)) == (3, 4, 2)
    with pytest.warns(CosimWarning, match="line 5"):
        open_circuit(read_model(write("m.dss", "{circuit}setbusxy nowhere 1 2")))


def test_a_rejected_line_is_named_with_the_engines_reason(write):
    write("sub/lines.dss", "\nnew line.x bus1=b bus2=c\n~ linecode=absent")
    with pytest.raises(InputError, match=r"^sub/lines\.dss, line 3: .*absent.*not found"):
        open_circuit(read_model(write("m.dss", "{circuit}redirect sub/lines.dss")))


def test_a_dropped_context_is_freed(write):
    context = weakref.ref(settled(write("m.dss", "{circuit}"))._api_util.ctx)
    gc.collect()
    assert context() is None


def test_the_probe_turns_a_crash_into_an_error(write):
    with pytest.raises(RunError, match=r"m\.dss, line 5: the OpenDSS engine crashed"):
        probe_model(read_model(write("m.dss", "{circuit}new fuse.f like=f")))
