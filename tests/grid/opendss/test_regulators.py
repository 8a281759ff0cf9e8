"""A held regulator is counted as outside its band exactly when OpenDSS's own would move."""

import numpy as np
import pytest
from cases import line_feeder, make_scenario, pv, run_case

import cosim
from cosim.report.verdict import verdict
from cosim.studies.init.study import init

REGULATOR = """New Transformer.r phases={phases} buses=[b{nodes} c{nodes}] conns=[{conn} {conn}]
~ kvs=[{kv} {kv}] kvas=[3000 3000] xhl=0.01 %loadloss=0.001 mintap=0.95 maxtap=1.05 numtaps=16
New RegControl.r transformer=r winding=2 vreg=122 band=2 ptratio={ratio} ctprim=100 {keys}
New Line.cd phases={phases} bus1=c{nodes} bus2=d{nodes} r1=0.5 x1=1 r0=0.5 x0=1 c1=0 c0=0
New Load.d phases=1 bus1=d.1 kv=2.4 kw=60 pf=0.9
"""
WYE = {"phases": 3, "nodes": "", "conn": "wye", "kv": 4.16, "ratio": 20}
KINDS = {
    "plain": WYE | {"keys": ""},
    "compensated": WYE | {"keys": "r=2 x=3 ptphase=max"},
    "by impedance": WYE | {"keys": "ldc_z=2 ptphase=min"},
    "remote": WYE | {"keys": "bus=d.2"},
    "one phase": WYE | {"phases": 1, "nodes": ".1", "kv": 2.4, "keys": "r=1 x=2"},
}


def regulated(kind):
    return line_feeder(r_ohm=0.8, x_ohm=1.5, extra=REGULATOR.format(**KINDS[kind]))


@pytest.fixture(autouse=True)
def no_probe(monkeypatch):
    monkeypatch.setattr("cosim.scenario.resolving.probe_model", lambda model: None)


@pytest.mark.parametrize("kind", KINDS)
def test_the_count_agrees_with_the_engine_s_own_control(tmp_path, kind):
    scenario = make_scenario(tmp_path, regulated(kind), pv=[pv(bus="d")])
    feeder, loading, random = scenario.open_feeder(), scenario.loading(0), np.random.default_rng(0)
    counted, moved = [], []
    for _ in range(60):
        kva = random.normal(0, 30, (len(feeder.no_injection), 2)) @ [1, 1j]
        feeder.solve(loading, kva)
        before = feeder.settings
        counted.append(bool(feeder.regulators_outside_band()))
        feeder.settle(loading, kva)
        moved.append(feeder.settings != before)
    assert counted == moved and 5 < sum(moved) < 55


def test_the_verdict_counts_the_steps_and_names_live(tmp_path):
    tables = {"weather": {"pv": [0, 1, 1]}, "controller": {"method": "passive"}}
    tables |= {"pv": [pv(bus="d", kw=600)], "time": {"steps": 3}}
    held = run_case(tmp_path / "held", regulated("plain"), **tables)
    assert held.steps["regulators_outside_band"].tolist() == [0, 1, 1]
    assert 'outside its band in 2 steps; feeder.controls = "live"' in verdict(held).text
    live = run_case(tmp_path / "live", regulated("plain"), feeder={"controls": "live"}, **tables)
    assert live.steps["tap_changes"][1] > 0 and "band" not in verdict(live).text


@pytest.mark.parametrize(
    ("dss", "controls"), [(regulated("plain"), "live"), (line_feeder(), "between_steps")]
)
def test_init_lets_a_model_s_regulators_act(tmp_path, dss, controls):
    (tmp_path / "m.dss").write_text(dss, encoding="utf-8")
    path = init(tmp_path / "m.dss", tmp_path / "m.toml")
    assert cosim.load_scenario(path).settings.feeder.controls == controls
