"""Transformers, unbalance, the connection's limits and reactive losses in the envelope."""

import numpy as np
import pytest
from cases import LOAD_KW, battery, flexible_load, line_feeder, pv

METHODS = pytest.mark.parametrize("method", ["linear", "ac"])
SERVICE = line_feeder(
    extra="New Transformer.service phases=3 buses=[b c] kvs=[4.16 4.16] kvas=[100 100] xhl=0.01 "
    "%loadloss=0.001 normhkva=100"
)
BEHIND = {"storage": [battery(bus="c", kw=250, kwh=9000)]}
WEAK = line_feeder(r_ohm=0.5, x_ohm=2)
WIDE = {"v_min_pu": 0.7, "v_max_pu": 1.3}
ONE_PHASE = {"flexible_load": [flexible_load(bus="b.1", min_kw=0, max_kw=400, power_factor=1)]}
VERIFIED = {"verify": 10}


def limits_tested(results):
    return set(results.table("checks").query("test == 'proof'")["limit"])


@METHODS
@pytest.mark.parametrize("coordination", ["central", "admm"])
def test_a_transformer_bounds_the_envelope(flex, method, coordination):
    controller = {"coordination": coordination}
    results = flex(SERVICE, method, VERIFIED, controller=controller, **BEHIND)
    bounds_kw = results.envelope[["lower_kw", "upper_kw"]] - LOAD_KW
    np.testing.assert_allclose(bounds_kw, [[-100, 100]] * 2, atol=0.3)
    assert results.summary["infeasible"] == 0 and "transformer" in limits_tested(results)
    assert "reached" not in results.describe()
    if coordination == "central":
        assert set(results.binding["limit"]) == {"transformer"}


def test_each_phase_keeps_the_transformer_too(flex):
    results = flex(SERVICE, options={"per_phase": True} | VERIFIED, **BEHIND)
    for figures in results.summary["phases"].values():
        assert figures["flexibility_mwh"] == pytest.approx(2 * 0.2 / 3, rel=2e-3)
        assert figures["infeasible"] == 0


@METHODS
def test_format_1_says_that_it_overloads_a_transformer(flex, method):
    results = flex(SERVICE, method, {"report": True} | VERIFIED, format=1, **BEHIND)
    assert results.summary["extremes"]["transformer"]["value"] == pytest.approx(2.5, abs=0.01)
    headline, *findings = results.describe().splitlines()
    assert "beyond a rating" in headline
    assert any("of its rating" in line and "not enforced" in line for line in findings)
    assert "OpenDSS hold" not in results.describe()


def test_a_transformer_that_was_overloaded_before_is_widened_and_named(flex):
    dss = SERVICE.replace("Set Volt", "New Load.shop bus1=c kv=4.16 kw=150 kvar=0\nSet Volt")
    results = flex(dss, options=VERIFIED, **BEHIND)
    np.testing.assert_allclose(results.envelope["upper_kw"], LOAD_KW + 150, atol=0.3)
    assert results.summary["widened_limits"] == 6 and results.summary["infeasible"] == 0
    assert results.binding.query("trajectory == 'upper'")["widened"].all()
    assert "already beyond a limit" in results.describe()
    assert "The devices made no excess worse" in results.describe()


@pytest.mark.parametrize("version", [1, 2])
def test_unbalance_is_kept_in_format_2_and_named_in_format_1(flex, solved, version):
    results = flex(WEAK, options=VERIFIED, format=version, feeder=WIDE, **ONE_PHASE)
    dss = solved(results.setpoints.query("trajectory == 'upper' and step == 0"))
    dss.Circuit.SetActiveBus("b")
    _, positive_v, negative_v = dss.Bus.SeqVoltages()
    unbalance = negative_v / positive_v
    assert results.summary["extremes"]["unbalance"]["value"] == pytest.approx(unbalance, abs=1e-5)
    assert ("The unbalance at bus b reached" in results.describe()) == (version == 1)
    if version == 2:
        assert unbalance == pytest.approx(0.02, abs=2e-4)
        assert set(results.binding["limit"]) == {"unbalance"}
        assert results.summary["infeasible"] == 0 and "unbalance" in limits_tested(results)


@METHODS
@pytest.mark.parametrize("coordination", ["central", "admm"])
def test_the_connection_limits_both_bounds(flex, method, coordination):
    tables = {"feeder": {"max_import_kw": [350, 420], "max_export_kw": 20}}
    tables |= {"controller": {"coordination": coordination}}
    storage = [battery(kw=500, kwh=9000)]
    results = flex(line_feeder(r_ohm=0.3), method, VERIFIED, storage=storage, **tables)
    bounds_kw = results.envelope[["lower_kw", "upper_kw"]]
    np.testing.assert_allclose(bounds_kw, [[-20, 350], [-20, 420]], atol=0.5)
    assert results.summary["infeasible"] == 0 and "connection" in limits_tested(results)
    if coordination == "central":
        assert set(results.binding["limit"]) == {"max_import", "max_export"}


@METHODS
def test_an_import_limit_out_of_reach_gives_way_before_the_network(flex, method):
    feeder = {"max_import_kw": [50, 900]}
    results = flex(SERVICE, method, VERIFIED, feeder=feeder, **BEHIND)
    assert list(results.envelope["status"]) == ["network_relaxed", "ok"]
    np.testing.assert_allclose(results.envelope["upper_kw"], [200, 400], atol=0.3)
    failed = results.table("checks").query("test == 'proof' and failed > 0")
    assert list(failed["limit"]) == ["connection"]


@METHODS
def test_an_inverter_in_the_dark_offers_no_losses(flex, method):
    dss = line_feeder(r_ohm=1, x_ohm=1).replace("kvar=0", "kvar=200")
    tables = {"pv": [pv(kw=400)], "weather": {"pv": 0}, "feeder": WIDE}
    counted = flex(dss, method, controller={"reactive_losses": "counted"}, **tables)
    ignored = flex(dss, method, **tables)
    assert counted.flexibility_mwh > 0.005
    assert ignored.flexibility_mwh == pytest.approx(0, abs=2e-5)
    assert ignored.setpoints["q_kvar"].abs().max() < 0.1


@METHODS
def test_reactive_power_still_relieves_a_limit(flex, method):
    tables = {"pv": [pv(kw=900, kva=1200)], "weather": {"pv": 1}, "feeder": {"v_max_pu": 1.01}}
    results = flex(line_feeder(r_ohm=1, x_ohm=1), method, VERIFIED, **tables)
    pv_kva = results.kinds
    np.testing.assert_allclose(pv_kva["lower_p_kw"], 900, atol=0.5)
    # The rise is about (R P + X Q) / V², so 600 kW of export need 427 kvar, and no more.
    np.testing.assert_allclose(pv_kva["lower_q_kvar"], -427, rtol=0.15)
    np.testing.assert_allclose(pv_kva["upper_q_kvar"], 0, atol=0.5)
    assert results.summary["infeasible"] == 0


def test_keys_of_the_closed_loop_change_nothing_and_the_result_says_so(flex):
    results = flex(storage=[battery()], market={"reserve_minutes": 15})
    assert results.flexibility_mwh == pytest.approx(0.2, rel=1e-4)
    assert "reserve_minutes (15) plays no part" in results.describe()
    assert "end_energy plays no part" in results.describe()


def test_final_soc_and_daily_energy_narrow_the_envelope(flex):
    devices = {"storage": [battery(final_soc=0.8)]}
    devices |= {"flexible_load": [flexible_load(min_kw=0, daily_kwh=240)]}
    time = {"start": "2023-07-17 18:00", "steps": 8}
    results = flex(options={"verify": 40}, time=time, **devices)
    # The battery ends between 160 and 200 kWh. The load owes 60 kWh before midnight.
    assert results.flexibility_mwh == pytest.approx(0.04 + 8 * 0.04 - 0.06, rel=1e-3)
    assert results.summary["infeasible"] == 0
    assert {"storage final energy", "flexible_load daily energy"} <= limits_tested(results)


def test_a_battery_that_starts_low_is_never_drained_below_its_least(flex):
    tables = {"feeder": WIDE | {"load": [0.2, 1.5] * 3}, "time": {"steps": 6}}
    storage = [battery(initial_soc=0.05, min_soc=0.3)]
    options = {"verify": 40, "schedules": 12}
    results = flex(line_feeder(r_ohm=1.5), options=options, storage=storage, **tables)
    assert results.summary["no_network_mwh"] == pytest.approx(0.19, rel=1e-3)
    assert results.summary["infeasible"] == results.summary["schedules"]["infeasible"] == 0
