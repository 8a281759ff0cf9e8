"""A user's rule or class in the closed loop, and the two baselines."""

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, battery, building, line_feeder, pv, run_case, run_quietly, write_scenario
from pytest import approx

import cosim
from cosim.store.recorder import Recorder

NIGHT_KW = 40


def charger(now):
    now.memory["calls"] = now.memory.get("calls", 0) + 1
    return {"depot": -NIGHT_KW * now.memory["calls"] + 10j}


@pytest.fixture
def path(tmp_path):
    return write_scenario(
        tmp_path, line_feeder(0.3, 0.3), format=2, time={"steps": 3}, pv=[pv(name="roof")],
        storage=[battery(name="depot", plant={"kwh": 400})], hvac=[building(name="hall")],
    )  # fmt: skip


def run_with(path, method, out=None, **more):
    return run_quietly(cosim.load_scenario(path, {"controller.method": method} | more), out)


def test_a_rule_sets_its_devices_and_the_cut_is_recorded(path):
    results = run_with(path, charger)
    by_step = results.setpoints.groupby(["device", "step"])[["p_kw", "q_kvar", "cut_kw"]].sum()
    # The third request is over the rating, and then over the 80 kWh of room that is left.
    assert by_step.loc["depot"].p_kw.tolist() == approx([-40, -80, -80])
    assert by_step.loc["depot"].cut_kw.tolist() == approx([0, 0, -40], abs=0.01)
    assert by_step.loc["depot"].q_kvar[0] == approx(10)
    assert by_step.loc["roof"].p_kw.tolist() == approx([80] * 3)
    assert results.summary["cut_mwh"] == approx(0.04, abs=1e-5)
    assert results.summary["offered_mwh"] == 0 == results.summary["reserve_income"]
    assert "nothing" in results.describe()


def test_a_rule_sees_measurements_and_forecasts_but_not_the_plant(path):
    seen = []
    results = run_with(path, lambda now: seen.append(now), **{"forecast.load_error": 0.1})
    now = seen[1]
    assert (now.step, now.time, now.step_h) == (1, pd.Timestamp("2023-07-17 10:00"), 1)
    assert now.devices.loc["depot", "kwh"] == 200 and "plant" not in now.devices
    assert (now.states.loc["depot", "soc"], now.states.loc["hall", "indoor_c"]) == approx((0.5, 23))
    assert len(now.forecast) == 2 and now.forecast.energy_price.tolist() == [40, 40]
    assert now.forecast.load_scale.iloc[0] == results.steps.load_forecast[1] != 1
    assert now.voltages.to_numpy() == approx(results.nodes.query("step == 0").voltage_pu, abs=1e-6)


def test_passive_is_the_twin(path):
    results = run_with(path, "passive")
    assert results.steps.actual_kw.tolist() == approx(results.steps.passive_kw.tolist(), abs=1e-4)
    assert (results.summary["benefit"], results.summary["cut_mwh"]) == approx((0, 0), abs=1e-5)


def test_a_feeder_without_devices_runs(tmp_path):
    path = write_scenario(tmp_path, feeder={"load": [1, 0.5]}, weather=None)
    results = cosim.run(path, progress=False)
    assert results.steps.actual_kw.tolist() == approx([LOAD_KW, LOAD_KW / 2], abs=0.01)
    assert set(results.steps.status) == {"ok"} and (results.folder / "report.html").is_file()


def failing(now):
    return {"depot": 1 / (1 - now.step)}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (failing, r"at step 1, failed in line \d+ \(return .*1 - now.step.*ZeroDivisionError"),
        (lambda now: {"depot" if not now.step else "depto": 0}, r'step 1, named "depto".*"depot"'),
        (lambda now: {"depot": np.nan if now.step else 0}, r'step 1, gave nan for "depot"'),
        (lambda now: 5 if now.step else {}, "step 1, returned 5"),
    ],
)
def test_a_fault_names_the_step_and_keeps_the_finished_ones(path, rule, message):
    with pytest.raises(cosim.RunError, match=message):
        run_with(path, rule, path.parent / "out")
    assert len(cosim.load_results(path.parent / "out").steps) == 1


def test_the_folder_stores_the_code_and_resumes_with_its_memory(path, monkeypatch):
    out, record = path.parent / "out", Recorder.record

    def stopping(self, step, reports):
        if step == 1:
            raise cosim.RunError("stopped.")
        return record(self, step, reports)

    with monkeypatch.context() as patch, pytest.raises(cosim.RunError):
        patch.setattr(Recorder, "record", stopping)
        run_with(path, charger, out)
    resumed = cosim.run(out / "scenario.toml", out, resume=True, progress=False, report=False)
    pd.testing.assert_frame_equal(resumed.steps, run_with(path, charger).steps)


def test_code_that_cannot_be_stored_says_what_a_repeat_needs(path):
    table = pd.Series([-10.0, -20, -30])

    def lookup(now):
        return {"depot": table[now.step]}

    with pytest.warns(cosim.CosimWarning, match="cannot be stored"):
        results = run_with(path, lookup)
    saved = results.folder / "scenario.toml"
    with pytest.raises(cosim.InputError, match=r'controller.method: "lookup".*give it again'):
        cosim.run(saved)
    pd.testing.assert_frame_equal(run_with(saved, lookup).steps, results.steps)


class Timid(cosim.Controller):
    def aggregate(self, prices):
        offer = super().aggregate(prices)
        return cosim.Offer(offer.step, offer.base_kw, offer.base_kw, offer.base_kw + 5)


def test_a_class_makes_offers(path):
    steps = run_with(path, Timid, **{"operator.policy": "upper"}).steps
    assert (steps.upper_kw - steps.lower_kw).tolist() == approx([5] * 3)
    assert steps.delivered.all() and (steps.reserve_income > 0).all()


def test_a_class_without_the_three_methods_is_refused(path):
    with pytest.raises(cosim.InputError, match="lacks observe and aggregate and disaggregate"):
        run_with(path, dict)


@pytest.mark.parametrize(("source_pu", "load"), [(1.0, 0.3), (1.0, 1.3), (1.09, 0.1)])
def test_volt_var_agrees_with_invcontrol(tmp_path, ieee_cases, plain_opendss, source_pu, load):
    master = ieee_cases / "13Bus/IEEE13Nodeckt.dss"
    script = f'compile "{master}"\nbatchedit regcontrol..* enabled=no\n'
    script += "batchedit transformer.reg.* wdg=2 tap=1\n" + f"vsource.source.pu={source_pu}\n"
    arrays = {"675.1.2.3": (3, 4.16, 1500), "611.3": (1, 4.16 / 3**0.5, 300)}
    results = run_case(
        tmp_path, script, format=2, time={"steps": 1}, feeder={"load": load}, weather={"pv": 1},
        pv=[pv(bus=bus, kw=kw) for bus, (*_, kw) in arrays.items()],
        controller={"method": "volt_var"},
    )  # fmt: skip
    dss = plain_opendss(tmp_path / "feeder.dss")
    for k, (bus, (phases, kv, kw)) in enumerate(arrays.items()):
        dss(
            f"new pvsystem.p{k} bus1={bus} phases={phases} kv={kv} kva={kw} pmpp={kw} "
            "vmaxpu=2 vminpu=0.5"
        )
    dss("new xycurve.vv npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]")
    dss("new xycurve.vw npts=4 xarray=[.5 1.06 1.1 1.5] yarray=[1 1 0 0]")
    dss(
        "new invcontrol.c combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax "
        "deltaq_factor=0.1 deltap_factor=0.1 varchangetolerance=1e-4 activepchangetolerance=1e-4"
    )
    dss(f"set loadmult={load} maxcontroliter=2000 maxiterations=100\nsolve")
    theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    ours = results.nodes[results.nodes.node.str.endswith(".0")]
    assert ours.voltage_pu.tolist() == approx([theirs[n[:-2]] for n in ours.node], abs=1e-3)
    assert results.setpoints.q_kvar.abs().sum() > 10
    assert (results.summary["curtailed_mwh"] > 0.2) == (source_pu > 1.05)
