"""Mixes of schedules against plain OpenDSS, and their value against a linear program."""

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, battery, building, line_feeder, pv
from scipy.optimize import linprog

import cosim
from cosim.cli import main
from cosim.flexibility.schedules import Menu

CONGESTED = line_feeder(r_ohm=1.5, x_ohm=3, amps=75)
TABLES = {
    "time": {"steps": 4},
    "feeder": {"v_max_pu": 1.005},
    "storage": [battery(kw=400, kwh=900, charge_efficiency=0.9)],
    "pv": [pv(kw=400)],
    "hvac": [building()],
}


def test_a_mix_of_set_points_holds_in_plain_opendss(flex, solved):
    results = flex(CONGESTED, options={"schedules": 20, "verify": 40}, **TABLES)
    figures = results.summary["schedules"]
    assert (figures["verified"], figures["infeasible"], figures["statuses"]) == (40, 0, {})
    setpoints, errors_kw = results.table("schedule_setpoints"), results.table("schedule_steps")
    import_kw = results.schedules.set_index(["step", "schedule"])["import_kw"]
    for step, error_kw in enumerate(errors_kw["mix_error_kw"]):
        ends = [import_kw[step].idxmin(), import_kw[step].idxmax()]
        for members in (ends[:1], ends[1:], ends):
            rows = setpoints.query("step == @step and schedule in @members")
            mixed = rows.groupby(["device", "port"])[["p_kw", "q_kvar"]].mean().reset_index()
            dss = solved(mixed)
            miss_kw = -dss.Circuit.TotalPower()[0] - import_kw[step][members].mean()
            assert abs(miss_kw) <= 0.02 + error_kw * (len(members) > 1)
            assert len(members) == 1 or abs(miss_kw) > error_kw / 2
            voltage_pu = dss.Circuit.AllBusMagPu()
            assert min(voltage_pu) > 0.95 - 2e-4 and max(voltage_pu) < 1.005 + 2e-4
            dss.Circuit.SetActiveElement("Line.ab")
            assert max(dss.CktElement.CurrentsMagAng()[::2]) < 75 * 1.002


def test_linear_mixes_are_exact_in_their_model_and_measured_in_ac(flex):
    results = flex(CONGESTED, "linear", {"schedules": 10, "verify": 20}, **TABLES)
    figures = results.summary["schedules"]
    assert figures["infeasible"] == figures["mix_error_kw"] == 0
    assert not figures["replay_within_limits"]


def test_the_checker_fails_a_claim_that_mixes_are_exact_in_ac(flex, monkeypatch):
    monkeypatch.setattr(Menu, "_mix_error_kw", lambda *_: 0.0)
    results = flex(CONGESTED, options={"schedules": 10, "verify": 20}, **TABLES)
    assert results.summary["schedules"]["infeasible"] > 0
    assert "not every limit holds" in results.describe().splitlines()[0]


def test_the_cheapest_mix_nears_the_best_arbitrage(flex):
    prices = np.array([30, 22, 20, 25, 45, 90, 120, 50])
    sizes = [(100, 100), (50, 400)]
    storage = [battery(bus="b.1", kw=kw, kwh=kwh, final_soc=0.5) for kw, kwh in sizes]
    time = {"steps": 8, "step_minutes": 120}
    results = flex(method="linear", options={"schedules": 120}, time=time, storage=storage)
    charged, best = 2 * np.tri(8), 0.0
    for kw, kwh in sizes:
        room_kwh = np.append(np.full(15, kwh / 2), 0)
        best -= linprog(
            2e-3 * prices, np.vstack([charged, -charged]), room_kwh, bounds=(-kw, kw)
        ).fun
    mix = results.cheapest_mix(prices)
    assert 0.9 * best <= 2e-3 * LOAD_KW * prices.sum() - mix.cost <= best + 1e-3
    table = results.schedules.pivot(index="schedule", columns="step", values="import_kw")
    np.testing.assert_allclose(mix.weights @ table, mix.import_kw)
    np.testing.assert_allclose(table.loc[0], LOAD_KW, atol=0.1)
    for bad in ([1, 2], "dear", [np.nan] * 8):
        with pytest.raises(cosim.InputError, match="one for each of 8 steps"):
            results.cheapest_mix(bad)


@pytest.mark.parametrize("method", ["linear", "ac"])
def test_limits_that_cannot_hold_are_flagged(flex, method):
    options = {"schedules": 3, "pq": True, "verify": 4}
    results = flex(method=method, options=options, pv=[pv()], feeder={"max_import_kw": [100, 400]})
    assert list(results.table("schedule_steps")["status"]) == ["network_relaxed", "ok"]
    assert list(results.pq.groupby("step")["status"].first()) == ["network_relaxed", "ok"]
    assert results.summary["schedules"]["infeasible"] == results.summary["pq"]["infeasible"] == 4


def test_the_command_writes_both_tables_and_charts(tmp_path):
    command = ["flex", "tiny", "-o", str(tmp_path), "--set", "time.steps=2", "-q"]
    assert main([*command, "--schedules", "4", "--pq", "--verify", "4"]) == 0
    table = pd.read_csv(tmp_path / "schedules.csv")
    assert list(table) == ["schedule", "step", "import_kw"] and len(table) == 8
    assert list(pd.read_csv(tmp_path / "pq.csv"))[:4] == ["step", "vertex", "p_kw", "q_kvar"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The schedules" in page and "Active and reactive import" in page
    results = cosim.load_results(tmp_path)
    assert len(results.plot_pq(1).data[0].x) == (results.pq["step"] == 1).sum()
    with pytest.raises(cosim.InputError, match="step: must be"):
        results.plot_pq(2)


def test_what_is_missing_or_cannot_be_had_is_named(flex):
    results = flex(pv=[pv()])
    for plot, flag in ((results.plot_schedules, "--schedules"), (results.plot_pq, "--pq")):
        with pytest.raises(cosim.InputError, match=flag):
            plot()
    for options in ({"schedules": 2}, {"pq": True}):
        with pytest.raises(cosim.InputError, match="coordination"):
            flex(options=options, pv=[pv()], controller={"coordination": "admm"})
    with pytest.raises(cosim.InputError, match="schedules: must be a whole number"):
        flex(options={"schedules": -1}, pv=[pv()])
