"""LinDistFlow, against a closed form, the textbook's recursion, and OpenDSS at a light load."""

import numpy as np
import odd_models
import pandas as pd
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario

import cosim

LOOP = "New Line.bc bus1=b bus2=c r1=1 r0=1\nNew Line.ca bus1=c bus2=a r1=1 r0=1"
UNEQUAL_TAPS = odd_models.model(
    "; ".join(
        f"New Transformer.r{k} phases=1 buses=[c.{k} d.{k}] kvs=[7.2 7.2] kvas=[900 900] xhl=1 "
        f"taps=[1 {tap}] ppm=0"
        for k, tap in ((1, 1.09), (2, 0.95), (3, 1.02))
    )
    + "; New Line.de bus1=d bus2=e linecode=wire length=4 units=km"
    "; New Line.fe phases=2 bus1=f.3.1 bus2=e.3.1 r1=1 x1=2 r0=2 x0=5 c1=0 c0=0"
    "; New Load.one phases=1 bus1=f.3 kv=7.2 kw=500 kvar=100"
    "; New Load.delta phases=1 bus1=b.1.2 conn=delta kv=12.47 kw=400 kvar=300"
).replace("c1=9 c0=4", "c1=0 c0=0")


def lindistflow(folder, dss, **options):
    (folder / "feeder.dss").write_text(dss)
    return cosim.linear_model(folder / "feeder.dss", model="lindistflow", **options)


@pytest.mark.parametrize("injected_kw", [0, -200, 900])
def test_one_line_matches_the_closed_form(tmp_path, injected_kw):
    model = lindistflow(tmp_path, line_feeder(r_ohm=2, x_ohm=3))
    x = model.x0.copy()
    x["p_kw"], x["q_kvar"] = injected_kw / 3, 20
    squared = 1 - 2e3 * (2 * (LOAD_KW - injected_kw) - 3 * 60) / 4160**2
    flow = model.predict(x)
    assert flow.voltage_pu["b.2.0"] == pytest.approx(np.sqrt(squared), abs=1e-6)
    assert flow.import_kw.sum() == pytest.approx(LOAD_KW - injected_kw, abs=1e-3)
    amps = np.hypot(LOAD_KW - injected_kw, 60) / (np.sqrt(3) * 4.16)
    np.testing.assert_allclose(abs(flow.current_a), amps, rtol=1e-6)
    np.testing.assert_allclose(model.a, np.sqrt(model.a_squared))
    np.testing.assert_allclose(model.A, model.A_squared.div(2 * model.a, axis=0))


def test_capacitors_and_impedance_loads_are_linear_in_the_squared_voltage(tmp_path):
    dss = line_feeder(r_ohm=2, x_ohm=3, extra="New Capacitor.c bus1=b kv=4.16 kvar=450 conn=delta")
    model = lindistflow(tmp_path, dss.replace("kvar=0", "kvar=0 model=2"))
    squared = 1 / (1 + 2e3 * (2 * LOAD_KW - 3 * 450) / 4160**2)
    assert model.a["b.1.0"] ** 2 == pytest.approx(squared, abs=2e-6)
    assert model.d.sum() == pytest.approx(LOAD_KW * squared, abs=1e-3)


def by_recursion(network):
    """The textbook's two sweeps, from nothing but the tables that a user's function gets."""
    turn = pd.Series(np.exp(-2j * np.pi / 3 * (network.nodes.index.str[-1].astype(int) - 1)))
    turn.index, flow = network.nodes.index, pd.Series(0j, network.nodes.index)
    for port, (kw, kvar) in network.loads.iterrows():
        bus, *ends = port.split(".")
        first, *second = (f"{bus}.{end}" for end in ends if end != "0")
        across = turn[first] - turn[second].sum()
        flow[first] += 1e3 * complex(kw, kvar) * turn[first] / across
        flow[second] -= 1e3 * complex(kw, kvar) * turn[second] / across
    source, fed = network.source_ohm.index, []
    reached, branches = set(source), network.branches
    while len(fed) < len(branches):
        for one in branches.itertuples():
            if len(new := {one.from_node, one.to_node} - reached) == 1:
                (far,) = new
                fed.append((one, ({one.from_node, one.to_node} - new).pop(), far))
                reached |= new
    for _, near, far in reversed(fed):
        flow[near] += flow[far]

    def drop(ohm):
        amps = np.conj(flow[ohm.index] / turn[ohm.index])
        return 2 * np.real(np.conj(turn[ohm.index]) * (ohm @ amps))

    squared = dict(abs(network.nodes["no_load_volts"][source]) ** 2 - drop(network.source_ohm))
    for one, near, far in fed:
        ohm, own = network.impedance_ohm(one.element), branches.query("element == @one.element")
        if far == one.from_node:  # a line that was written from its far end
            ohm = ohm.rename(index=dict(zip(own.to_node, own.from_node, strict=True)))
            ohm.columns = ohm.index
        squared[far] = one.ratio**2 * squared[near] - drop(ohm)[ohm.index.get_loc(far)]
    return np.sqrt(pd.Series(squared)) / network.nodes["base_v"], flow


def test_an_unbalanced_feeder_matches_the_textbooks_recursion(tmp_path):
    model = lindistflow(tmp_path, UNEQUAL_TAPS + "batchedit load..* vminpu=0.5 vmaxpu=1.5")
    voltage_pu, flow_va = by_recursion(model.network)
    np.testing.assert_allclose(model.a, voltage_pu[model.a.index.str[:-2]], atol=1e-7)
    np.testing.assert_allclose(model.d, flow_va[["a.1", "a.2", "a.3"]].to_numpy().real / 1e3, 1e-6)
    no_load_v = abs(model.network.nodes["no_load_volts"]["e.3"])
    assert abs(model.b["de.3"]) == pytest.approx(abs(flow_va["e.3"]) / no_load_v, rel=1e-6)
    assert abs(model.b["de.1"]) < 1e-6
    assert abs(model.a - model.solve(model.x0).voltage_pu).max() > 1e-3


@pytest.mark.parametrize(
    "text",
    [
        odd_models.HIGH_LEG.format(1, 3, 2),
        "New Transformer.t buses=[c d] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=5; "
        "New Load.d phases=1 bus1=d.2 kv=0.277 kw=100",
        "New Transformer.t buses=[d c] conns=[wye delta] kvs=[0.48 12.47] kvas=[500 500] xhl=5; "
        "New Load.d phases=1 bus1=d.2 kv=0.277 kw=100",
        "New Transformer.a phases=1 buses=[c.2.1 d.2.1] kvs=[12.47 12.47] taps=[1 1.05] xhl=1; "
        "New Transformer.b phases=1 buses=[c.2.3 d.2.3] kvs=[12.47 12.47] taps=[1 1.03] xhl=1; "
        "New Line.jumper phases=1 bus1=c.2 bus2=d.2 length=0.001; "
        "New Load.d bus1=d conn=delta kv=12.47 kw=500",
    ],
    ids=["centre tap", "delta-wye", "written backwards", "open-delta regulator"],
)
def test_its_error_is_of_second_order_through_any_transformer(tmp_path, text):
    dss = odd_models.model(text).replace("c1=9 c0=4", "c1=0 c0=0")
    model = lindistflow(tmp_path, dss + "batchedit load..* vminpu=0.5 vmaxpu=1.5", load=0)
    x = model.x0 - 0.3 * (1 + np.arange(len(model.x0)) % 3)
    change_pu = abs(model.solve(x).voltage_pu - model.a).max()
    assert abs(model.predict(x).voltage_pu - model.solve(x).voltage_pu).max() < 0.01 * change_pu


@pytest.mark.parametrize(
    ("extra", "closer"),
    [
        (LOOP, "line.ca"),
        ("New Line.second bus1=b bus2=a r1=1 r0=1", "line.second"),
        ("New Line.bc bus1=b bus2=c\nNew Vsource.other bus1=c basekv=4.16", "line.bc"),
        (
            "New Transformer.one buses=[a c] kvs=[4.16 4.16]\n"
            "New Transformer.two buses=[b c] kvs=[4.16 4.16]",
            "transformer.two",
        ),
    ],
)
def test_a_meshed_feeder_is_refused_by_name(tmp_path, extra, closer):
    with pytest.raises(cosim.InputError, match=f"lindistflow .* meshed: {closer} closes a loop"):
        lindistflow(tmp_path, line_feeder(r_ohm=1, extra=extra))


def test_an_injection_that_it_cannot_know_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r"the power of Isource\.i"):
        lindistflow(tmp_path, line_feeder(extra="New Isource.i bus1=b amps=9"))


def test_a_load_far_from_its_rated_voltage_draws_what_opendss_gives_it(tmp_path):
    model = lindistflow(tmp_path, line_feeder(extra="New Load.odd bus1=b kv=12.47 kw=900"))
    assert model.d.sum() == pytest.approx(LOAD_KW + 900 * (4.16 / 12.47) ** 2, abs=0.01)


def test_an_open_switch_is_no_loop(tmp_path):
    model = lindistflow(tmp_path, line_feeder(r_ohm=2, extra=LOOP) + "Open Line.ca 1")
    assert model.a["c.1.0"] ** 2 == pytest.approx(1 - 4e3 * LOAD_KW / 4160**2, abs=1e-5)


def test_on_a_mesh_a_study_leaves_it_out_unless_it_was_asked_for(tmp_path):
    dss = line_feeder(r_ohm=1, extra=LOOP)
    scenario = make_scenario(tmp_path, dss, storage=[battery()])
    results = cosim.validate(scenario, samples=0, progress=False, report=False)
    assert set(results.errors["model"]) == {"fixed_point", "no_load", "jacobian"}
    assert "line.ca closes a loop" in results.describe()
    with pytest.raises(cosim.InputError, match="meshed"):
        cosim.validate(scenario, models=["lindistflow"])
    with pytest.raises(cosim.InputError, match=r"controller\.linear_model.*meshed"):
        make_scenario(tmp_path, dss, controller={"method": "linear", "linear_model": "lindistflow"})


def test_the_network_tables_hold_what_the_model_states():
    model = cosim.linear_model("tiny")
    network, rows = model.network, model.network.branches.set_index("row")
    assert list(rows.loc["town_well.3"]) == ["line.town_well", "town.3", "well.3", 1, 230]
    tap = float(model.controls["Transformer.regulator"].rpartition("=")[2])
    assert rows.loc["regulator.1.2", "ratio"] == pytest.approx(tap, abs=1e-6) != 1
    assert rows.loc["regulator.1.2", "rating_a"] == pytest.approx(1.1 * 2500 / 4.16 / 3**0.5)
    assert network.loads["kw"].sum() == pytest.approx(0.6 * 380)
    bounds = network.limits.set_index(["limit", "place"])["bound"]
    assert (bounds["v_max", "farm.1.0"], bounds["current", "head_town.2"]) == (1.05, 340)
    volts, well = network.nodes["volts"], network.nodes.index.get_loc("well.3")
    drawn_kva = -volts["well.3"] * np.conj(network.admittance @ volts.to_numpy())[well] / 1e3
    assert drawn_kva.real == pytest.approx(0.6 * 50, abs=1e-3)
    siemens = network.admittance_of("Transformer.regulator")
    assert (siemens @ volts[siemens.index])["source.1"] == pytest.approx(model.w["regulator.1.1"])
    assert model.W.shape == (6, len(model.x0))
    with pytest.raises(cosim.InputError, match=r'Did you mean "line\.town_well"'):
        network.impedance_ohm("town_well")
