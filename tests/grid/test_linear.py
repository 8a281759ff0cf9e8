"""The admittance model and the linear models, against OpenDSS and the paper's Appendix A."""

import numpy as np
import opendssdirect
import pytest
from cases import battery, line_feeder, make_scenario, pv, run_case
from random_cases import random_feeder
from scipy.sparse.linalg import spsolve

from cosim.grid import linear
from cosim.grid.network import Loading

MASTERS = {
    "ieee13": "13Bus/IEEE13Nodeckt.dss",
    "ieee34": "34Bus/ieee34Mod1.dss",
    "ieee37": "37Bus/ieee37.dss",
    "ieee123": "123Bus/IEEE123Master.dss",
}
LOADING = Loading(0.7)


def plain_opendss(master):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowChangeDir(False)
    dss(f'compile "{master}"')
    dss("set mode=snap controlmode=off maxiterations=200 tolerance=1e-10")
    return dss


def as_complex(pairs):
    return np.array(pairs, float).view(complex)


@pytest.fixture(scope="module", params=MASTERS)
def published(request, ieee_cases, tmp_path_factory):
    """A settled feeder with four devices, its master, and an injection for them."""
    master = ieee_cases / MASTERS[request.param]
    tables = {"feeder": {"master": str(master)}, "pv": [{"count": 4, "kw": 50}]}
    feeder = make_scenario(tmp_path_factory.mktemp(request.param), **tables).open_feeder()
    feeder.settle(LOADING)
    p_kw, q_kvar = np.random.default_rng(0).uniform(-15, 15, (2, len(feeder.no_injection)))
    return feeder, master, p_kw + 1j * q_kvar


def test_admittance_reproduces_the_voltages_of_opendss(published):
    feeder, master, _ = published
    dss, network = plain_opendss(master), feeder.network
    for element, setting in feeder.settings:
        dss(f"edit {element} {setting}")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    amps = network.source_amps.copy()
    for _ in dss.Loads:
        bus = dss.CktElement.BusNames()[0].split(".")[0].lower()
        drawn = zip(dss.CktElement.NodeOrder(), as_complex(dss.CktElement.Currents()), strict=True)
        for node, current in drawn:
            if node:
                amps[network.node_index[f"{bus}.{node}"]] -= current
    ours = spsolve(feeder.admittance.tocsc(), amps)
    names = dss.Circuit.AllNodeNames()
    base_v = np.array([network.buses[name.split(".")[0]].base_v for name in names])
    error_v = ours[[network.node_index[n] for n in names]] - as_complex(dss.Circuit.AllBusVolts())
    assert np.abs(error_v / base_v).max() < 1e-6


@pytest.mark.parametrize("kind", ["fixed_point_model", "jacobian_model"])
def test_linear_model_is_exact_at_its_operating_point(published, kind):
    feeder, _, kva = published
    model = getattr(feeder, kind)(feeder.solve(LOADING, kva))
    (predicted,), solved = model.predict(kva[None]), feeder.solve(LOADING, kva).reading
    np.testing.assert_allclose(predicted.voltage_pu, solved.voltage_pu, atol=1e-6)
    np.testing.assert_allclose(predicted.phasors, solved.phasors, atol=1e-2)
    assert predicted.import_kw == pytest.approx(solved.import_kw, abs=1e-2)
    assert model.phase_import_kw().sum() == pytest.approx(solved.import_kw, abs=1e-2)


@pytest.mark.parametrize("at_once", [1, 50_000])
def test_models_predicted_together_follow_their_own_gradients(published, monkeypatch, at_once):
    monkeypatch.setattr(linear, "MAX_PREDICTED_VOLTS", at_once)
    feeder, _, kva = published
    idle, busy = feeder.solve(LOADING), feeder.solve(LOADING, kva)
    first = feeder.jacobian_model(idle)
    models = [first, feeder.fixed_point_model(busy), first.through(busy)]
    injections = np.outer([2, -1, 3], kva)
    readings = linear.predict_each(models, injections)
    for model, injection, found in zip(models, injections, readings, strict=True):
        at, change = model.point.reading, injection - model.point.kva
        rows, _ = model.gradients(np.arange(len(at.voltage_pu)), np.arange(0))
        moved_pu = rows.real @ change.real + rows.imag @ change.imag
        np.testing.assert_allclose(found.voltage_pu, at.voltage_pu + moved_pu, atol=1e-7)
        moved_kw = (model.import_gradient.conj() @ change).real
        assert found.import_kw == pytest.approx(at.import_kw + moved_kw, abs=1e-2)


def test_jacobian_matches_finite_differences(published):
    feeder, _, kva = published
    model = feeder.jacobian_model(feeder.solve(LOADING, kva))
    nudge = 0.2j * kva[::-1]
    solved = [feeder.solve(LOADING, kva + sign * nudge).reading for sign in (1, -1)]
    predicted = model.predict(np.array([kva + nudge, kva - nudge]))
    for name in ("voltage_pu", "phasors", "import_kw", "import_kvar"):
        true, ours = (getattr(a, name) - getattr(b, name) for a, b in (solved, predicted))
        assert np.abs(ours - true).max() < 2e-3 * np.abs(true).max(), name


@pytest.mark.parametrize("kind", ["fixed_point_model", "jacobian_model"])
def test_rows_agree_with_predictions(published, kind):
    """The optimizer sees rows, from adjoint solves; the checks see direct ones."""
    feeder, _, kva = published
    point = feeder.solve(LOADING)
    model, idle = getattr(feeder, kind)(point), point.reading
    (moved,) = model.predict(kva[None])
    a, b = model.gradients(np.arange(len(idle.voltage_pu)), np.arange(len(idle.phasors)))

    def change(rows):
        return rows.real @ kva.real + rows.imag @ kva.imag

    np.testing.assert_allclose(change(a), moved.voltage_pu - idle.voltage_pu, atol=1e-7)
    np.testing.assert_allclose(change(b) @ [1, 1j], moved.phasors - idle.phasors, atol=1e-3)
    assert change(model.reactive_import_gradient) == pytest.approx(
        moved.import_kvar - idle.import_kvar, abs=1e-3
    )
    for rows in (model.import_gradient, model.phase_import_gradients().sum(axis=0)):
        assert change(rows) == pytest.approx(moved.import_kw - idle.import_kw, abs=1e-3)


def test_fixed_point_model_equals_appendix_a(tmp_path):
    text, _ = random_feeder(np.random.default_rng(3))
    text = text.replace("basekv=4.16", "basekv=4.16 r1=0 x1=1e-7 r0=0 x0=1e-7")  # a slack bus
    devices = {"pv": [pv(bus="n1")], "storage": [battery(bus="n1", conn="delta")]}
    feeder = make_scenario(tmp_path, text, **devices).open_feeder()
    point = feeder.solve(Loading(), np.array([30, 10 + 5j, -8j, -20, 15j, 40]))
    model = feeder.fixed_point_model(point)

    dss = plain_opendss(tmp_path / "feeder.dss")
    dss("batchedit load..* enabled=no")
    dss.Solution.Solve()
    names = [name.lower() for name in dss.Circuit.YNodeOrder()]
    y = as_complex(dss.Circuit.SystemY()).reshape(len(names), -1)
    assert names[:6] == ["n0.1", "n0.2", "n0.3", "n1.1", "n1.2", "n1.3"]
    volts = point.volts[[feeder.network.node_index[name] for name in names]]
    v0, v, z = volts[:3], volts[3:], np.linalg.inv(y[3:, 3:])[:, :3]
    t = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])
    m_p = 1e3 * np.hstack([z / v[:3].conj(), z @ t.T / (t @ v[:3].conj())])
    watched = np.array([feeder.watch.voltage_names.index(f"{name}.0") for name in names[3:]])
    rows, _ = model.gradients(watched, np.arange(0))
    for part, m in ((np.real, m_p), (np.imag, -1j * m_p)):
        a = (v.conj()[:, None] * m).real / np.abs(v)[:, None] / (4160 / 3**0.5)
        d = (v0[:, None] * (y[:3, 3:] @ m).conj()).real / 1e3
        np.testing.assert_allclose(part(rows), a, atol=1e-9)
        np.testing.assert_allclose(part(model.phase_import_gradients()), d, atol=1e-4)


@pytest.mark.parametrize("pair", [(1, 2), (2, 3), (3, 1)], ids=["ab", "bc", "ca"])
def test_delta_device_lands_on_its_pair(tmp_path, pair):
    bus = "b.{}.{}".format(*pair)
    results = run_case(
        tmp_path,
        line_feeder(0.01, 0.01),
        time={"steps": 1},
        feeder={"load": 0},
        operator={"policy": "lower"},
        pv=[pv(bus=bus, conn="delta", kw=520)],
    )
    assert results.setpoints.port.tolist() == [bus]
    expected_a = [416 / 4.16 * (phase in pair) for phase in (1, 2, 3)]
    np.testing.assert_allclose(results.lines.current_a, expected_a, atol=0.1)
    np.testing.assert_allclose(results.lines.predicted_a, expected_a, atol=0.1)


@pytest.mark.parametrize(
    ("place", "ports"),
    [
        ({"bus": "b.2"}, ["b.2.0"]),
        ({"bus": "b.1.3"}, ["b.1.0", "b.3.0"]),
        ({"bus": "b"}, ["b.1.0", "b.2.0", "b.3.0"]),
        ({"bus": "b.1.2.3", "conn": "delta", "phases": 2}, ["b.1.2", "b.2.3"]),
        ({"bus": "b", "conn": "delta"}, ["b.1.2", "b.2.3", "b.3.1"]),
    ],
)
def test_connections_of_one_two_and_three_phases(tmp_path, place, ports):
    assert list(map(str, make_scenario(tmp_path, pv=[pv(**place)]).fleet.ports)) == ports
