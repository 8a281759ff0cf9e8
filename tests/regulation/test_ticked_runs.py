"""Energy, money and limits over the ticks, and the other features that meet them."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, battery, flexible_load, line_feeder, pv, run_quietly
from ticked_cases import LOSSY_LINE, TICK_S, TICKS, by_tick, device_kw, run_ticked, ticked, wave

import cosim
from cosim.regulation import feeder
from cosim.report import ticks as tick_charts
from cosim.scenarios.make_regulation_series import series
from cosim.store.recorder import Recorder
from cosim.store.ticks import summarize_ticks
from cosim.studies.export import export
from cosim.studies.verify import verify
from cosim.verification.replay.tick_totals import tick_totals

SQUARE = by_tick(np.resize([1.0, -1.0], 3 * TICKS))
TICK_H = TICK_S / 3600


def test_a_lossy_battery_pays_for_its_mileage(tmp_path):
    lossy = battery(charge_efficiency=0.9, discharge_efficiency=0.8, wear_cost_per_mwh=10)
    results = run_ticked(tmp_path, {"operator.signal": SQUARE}, storage=[lossy])
    summary, hours = results.summary, 0.25
    assert results.steps.actual_kw.tolist() == pytest.approx([LOAD_KW] * 3, abs=0.01)
    lost_kwh = 100 * hours / 2 * (1 / 0.8 - 0.9)
    assert results.states.energy_kwh.iloc[-1] == pytest.approx(100 - lost_kwh, abs=1e-3)
    assert summary["device_cost"] == pytest.approx(10 * 0.1 * hours, rel=1e-3)
    assert summary["moved_mwh"] == pytest.approx(0.1 * hours, rel=1e-3)
    assert summary["missing_energy_cost"] == pytest.approx(40 * lost_kwh / 0.9 / 1e3, rel=1e-3)


def test_losses_are_those_of_the_ticks_and_not_of_their_mean(tmp_path):
    square, steady = (
        run_ticked(tmp_path / name, {"operator.signal": signal}, LOSSY_LINE).steps.losses_kw
        for name, signal in (("a", SQUARE), ("b", 0.0))
    )
    assert (square - steady).tolist() == pytest.approx([0.5 * 100**2 / 4.16**2 / 1e3] * 3, rel=0.1)


def test_a_battery_that_is_smaller_than_believed_stops_within_the_step(tmp_path):
    small = battery(name="b", plant={"kwh": 5})
    results = run_ticked(tmp_path, {"operator.signal": 1.0}, storage=[small], time={"steps": 1})
    assert device_kw(results).b.tolist() == pytest.approx([100] * 9 + [0] * 21, abs=0.01)
    step = results.steps.iloc[0]
    assert (step.cut_kw, step.miss_kw) == pytest.approx((70, 70), abs=0.01)
    assert (step.status, step.firm_reserve_income) == ("undelivered", 0)


def test_misses_that_cancel_are_misses_and_cut_the_pay(tmp_path):
    def pay_and_status(name, swing):
        overrides = {
            "feeder.load": 1 + swing * SQUARE, "operator.signal": 0.0, "market.baseline": "passive",
        }  # fmt: skip
        results = run_ticked(tmp_path / name, overrides)
        assert results.steps.actual_kw.tolist() == pytest.approx(results.steps.command_kw, abs=0.01)
        summary = results.summary
        return summary["firm_reserve_income"] / summary["reserve_income"], summary["statuses"]

    assert pay_and_status("a", 0.05) == (pytest.approx(1 - 2 * 15 / 200, abs=1e-3), {"ok": 3})
    assert pay_and_status("b", 0.1) == (0, {"undelivered": 3})


@pytest.mark.parametrize("held_voltages", [200_000, 40])
def test_a_limit_that_one_tick_breaks_is_broken(tmp_path, monkeypatch, held_voltages):
    monkeypatch.setattr(feeder, "MAX_HELD_VOLTAGES", held_voltages)
    load = np.ones(8 * TICKS)
    load[44] = 1.4
    overrides = {"feeder.load": by_tick(load), "forecast.load": 1.0, "operator.signal": -1.0}
    results = run_ticked(tmp_path, overrides, line_feeder(amps=60))
    peak = (1.4 * LOAD_KW + 100) / (3**0.5 * 4.16) / 60
    assert results.steps.status.tolist() == ["ok", "limit_broken", "ok"]
    assert results.steps.current_excess[1] == pytest.approx(peak - 1, abs=1e-3)
    worst = results.summary["extremes"]["line"]
    assert (worst["value"], worst["idle_value"]) == pytest.approx((peak, peak * 42 / 52), abs=1e-3)
    line = results.lines.query("step == 1").iloc[0]
    assert (line.peak_a, line.current_a) == pytest.approx((60 * peak, 60 * peak * 404 / 520), 1e-3)
    assert results._digest.lines.peaks.loading.max() == pytest.approx(peak, abs=1e-3)
    (replay,) = verify(results.folder)
    assert replay.failed == ["line over its limit", "limit_broken"]


def test_a_vehicle_draws_only_while_it_is_there(tmp_path):
    stay = {"arrival": "2023-07-17 09:07", "departure": "2023-07-17 12:00"}
    car = {"name": "car", "bus": "b", "kw": 30, "kwh": 60, "arrival_kwh": 10, "due_kwh": 12} | stay
    results = run_ticked(
        tmp_path, ev=[car], storage=None, operator={}, controller={"method": "passive"}
    )
    assert device_kw(results).car.tolist() == pytest.approx(
        [0] * 42 + [-30] * 24 + [0] * 24, abs=1e-4
    )
    assert results.states.plugged_share.tolist() == pytest.approx([0, 0.6, 1])


@pytest.mark.parametrize(("cap_kw", "is_free"), [(60.0, True), (50.0, False)])
def test_without_a_command_only_curtailed_pv_is_capped(tmp_path, cap_kw, is_free):
    sun = wave(100, 0.6, 0.2)
    overrides = {"weather.pv": sun, "controller.method": lambda now: {"roof": cap_kw}}
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):
        results = run_ticked(tmp_path, overrides, pv=[pv(name="roof")], storage=None, operator={})
    sun_kw = 100 * sun.to_numpy()[: 3 * TICKS]
    expected_kw = sun_kw if is_free else np.minimum(sun_kw, cap_kw)
    assert device_kw(results).roof.to_numpy() == pytest.approx(expected_kw, abs=1e-3)
    curtailed_mwh = (sun_kw - expected_kw).sum() * TICK_H / 1e3
    assert results.summary["curtailed_mwh"] == pytest.approx(curtailed_mwh, abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*stay flat")
@pytest.mark.parametrize(
    "start", ["2023-07-17 09:00", pytest.param("2023-07-17 23:55", marks=pytest.mark.slow)]
)
def test_the_models_own_pv_follows_its_fast_shape_adopted_or_not(tmp_path, start):
    cloudy = line_feeder(
        extra="""New Loadshape.cloud npts=3 sinterval=20 mult=[1 0.2 0.6]
New PVSystem.roof bus1=b kv=4.16 kva=100 pmpp=100 irradiance=1 daily=cloud %cutin=0 %cutout=0"""
    )
    tables = {"storage": None, "operator": {}, "weather": None, "time": {"start": start}}
    for adopt in ({}, {"adopt": "pv"}):
        keys = {"feeder": {"load_shapes": "daily"} | adopt, "controller": {"method": "passive"}}
        results = run_ticked(tmp_path / str(len(adopt)), None, cloudy, **tables | keys)
        sun_kw = np.resize(np.repeat([100, 20, 60], 2), 3 * TICKS)
        assert results.ticks.actual_kw.to_numpy() == pytest.approx(LOAD_KW - sun_kw, abs=0.01)
        assert not any(replay.failed for replay in verify(results.folder))
        assert cosim.load_scenario(results.folder).digest == results.summary["inputs_digest"]


SHAPED = line_feeder(
    0.5,
    0.5,
    extra="""New Loadshape.fast npts=4 sinterval=20 mult=[1 0.5 0.8 0.2]
New Load.shaped bus1=b kv=4.16 kw=50 kvar=0 daily=fast vminpu=0.5
New Load.own bus1=b kv=4.16 kw=1 kvar=0 vminpu=0.5""",
)
EVERYTHING = {
    "feeder.load": wave(400, 1, 0.03),
    "feeder.source_pu": wave(250, 1, 0.002),
    "feeder.load_shapes": "daily",
    "loads": [{"name": "own", "kw": by_tick(np.resize([10.0, 30, 20], 400), 7)}],
    "pv.0.available": wave(90, 0.6, 0.1),
    "storage.0.response_s": 15,
    "storage.0.delay_s": 25,
    "controller.feedback": True,
    "controller.commit_steps": 2,
    "measurement.meter_error_kw": 2,
    "time.steps": 4,
}


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    folder = tmp_path_factory.mktemp("everything")
    devices = {"pv": [pv(name="roof")], "flexible_load": [flexible_load(daily_kwh=500)]}
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):
        scenario = ticked(folder, EVERYTHING, SHAPED, weather=None, **devices)
    return scenario, run_quietly(scenario, folder / "out")


def test_every_series_plays_at_the_ticks_rate(everything):
    ticks, count = everything[1].ticks, 4 * TICKS
    own_kw = np.repeat(np.resize([10.0, 30, 20], 400), 7)[: TICK_S * count].reshape(-1, TICK_S)
    shaped_kw = 50 * np.resize(np.repeat([1, 0.5, 0.8, 0.2], 2), count)
    load_kw = (LOAD_KW + shaped_kw + own_kw.mean(axis=1)) * wave(400, 1, 0.03).to_numpy()[:count]
    net_kw = ticks.actual_kw - ticks.losses_kw + device_kw(everything[1]).sum(axis=1).to_numpy()
    assert net_kw.to_numpy() == pytest.approx(load_kw, abs=0.01)
    assert ticks.source_pu.tolist() == pytest.approx(wave(250, 1, 0.002)[:count].tolist())
    sun_kw = 100 * wave(90, 0.6, 0.1).to_numpy()[:count]
    assert (device_kw(everything[1]).roof <= sun_kw + 1e-4).all()
    assert (ticks.idle_kw - ticks.passive_kw).corr(pd.Series(sun_kw)) > 0.999


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_a_run_resumes_from_its_own_folder_to_the_same_ticks(everything, tmp_path, monkeypatch):
    (scenario, whole), record = everything, Recorder.record

    def stopping(self, step, reports):
        if step == 3:
            raise cosim.RunError("stopped.")
        return record(self, step, reports)

    with monkeypatch.context() as patch, pytest.raises(cosim.RunError):
        patch.setattr(Recorder, "record", stopping)
        run_quietly(scenario, tmp_path)
    stopped = cosim.load_results(tmp_path)
    assert len(stopped.ticks) == 3 * TICKS
    assert 0 < stopped.summary["precision_score"] < 1
    resumed = cosim.run(tmp_path / "scenario.toml", tmp_path, resume=True, progress=False)
    for table in ("ticks", "tick_setpoints", "states"):
        pd.testing.assert_frame_equal(resumed.table(table), whole.table(table), atol=1e-4)
    assert "Each tick" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_data_that_differs_only_within_the_steps_is_another_scenario(tmp_path):
    digests = {ticked(tmp_path, {"operator.signal": one}).digest for one in (SQUARE, -SQUARE)}
    assert len(digests) == 2


@pytest.mark.slow
def test_compare_sees_loads_that_differ_only_within_the_steps(tmp_path):
    swing = by_tick(np.resize([0.01, -0.01], 8 * TICKS))
    runs = {
        name: run_ticked(tmp_path / name, {"feeder.load": 1 + sign * swing} | more)
        for name, sign, more in (
            ("a", 1, {}),
            ("b", -1, {}),
            ("c", 1, {"controller.horizon_steps": 3}),
        )
    }
    with pytest.warns(cosim.CosimWarning, match=r"different loads: see feeder\.load\.$"):
        cosim.compare({name: runs[name] for name in "ab"})
    alike = cosim.compare({name: runs[name] for name in "ac"})
    assert not alike.summary["unlike"]
    assert alike.runs.performance_score[0] == pytest.approx(runs["a"].summary["performance_score"])


@pytest.mark.parametrize(
    ("table", "column", "failed"),
    [
        (None, None, set()),
        ("ticks", "actual_kw", {"actual_kw of a tick"}),
        ("ticks", "command_kw", {"miss_kw", "command_kw", "mileage_mw of the run"}),
        ("ticks", "passive_kw", {"passive_kw", "moved_kw"}),
        ("ticks", "centre_kw", {"precision_score of the run"}),
        ("tick_setpoints", "p_kw", {"actual_kw of a tick", "actual_kw"}),
    ],
)
def test_verify_replays_every_tick(everything, tmp_path, table, column, failed):
    folder = shutil.copytree(everything[1].folder, tmp_path / "copy")
    if table:
        rows = pd.read_parquet(folder / f"{table}.parquet")
        rows.loc[47, column] += 200
        rows.to_parquet(folder / f"{table}.parquet")
    (replay,) = verify(folder)
    assert failed <= set(replay.figures.failures)
    assert bool(failed) == bool(replay.figures.failures), "\n".join(replay.lines())


@pytest.mark.parametrize("key", ["precision_score", "delay_score", "performance_score"])
def test_verify_sees_a_changed_score(everything, key):
    results = everything[1]
    found = tick_totals([results.ticks], results.summary | {key: 0.5})
    assert any(one.fails for one in found)


def test_export_is_refused(everything):
    with pytest.raises(cosim.InputError, match="tick_seconds"):
        export(everything[1].folder, 0)


def test_a_long_chart_keeps_its_extremes_and_zooms_to_single_ticks(everything, monkeypatch):
    results = everything[1]
    monkeypatch.setattr(tick_charts, "MAX_POINTS", 20)
    monkeypatch.setattr(tick_charts, "WINDOW_TICKS", 10)
    given_kw = results.ticks.centre_kw - results.ticks.actual_kw
    figures = tick_charts.chart(results).variants

    def given(figure):
        return next(trace.y[:-1] for trace in figure.data if trace.name == "Given")

    whole = given(figures["Whole run"])
    assert len(whole) <= 20 + 2  # the last step is read apart
    assert (whole.min(), whole.max()) == pytest.approx((given_kw.min(), given_kw.max()), abs=1e-4)
    worst = (results.ticks.actual_kw - results.ticks.command_kw).abs().idxmax()
    assert np.isclose(given(figures["The worst miss"]), given_kw[worst], atol=1e-4).any()
    close = tick_charts.plot_ticks(results, "case", 250, 400)
    assert given(close) == pytest.approx(given_kw[25:40].to_numpy(), abs=1e-4)


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_feeders_are_scored_together(tmp_path, monkeypatch, processes):
    member = ticked(tmp_path / "member")
    slow = {"name": "slow", "scenario": str(member.path), "set": {"storage.0.delay_s": 3600}}
    system = {
        "time": {"start": "2023-07-17 09:00", "step_minutes": 5, "steps": 3, "tick_seconds": 10},
        "market": {"energy_price": 40, "reg_up_price": 10, "reg_down_price": 10},
        "operator": {"policy": "signal", "signal": wave(170), "signal_centre": "middle"},
        "feeders": [{"name": "fast", "scenario": str(member.path)}, slow],
        "processes": processes,
    }
    results = run_quietly(cosim.load_scenario(system), tmp_path / "out")
    assert results.summary["precision_score"] == pytest.approx(0.5, abs=1e-3)
    assert [bool(one.failed) for one in verify(results.folder)] == [False, True]
    assert cosim.load_scenario(results.folder).digest == results.summary["inputs_digest"]
    pieces = [results.ticks[first : first + 17] for first in range(0, len(results.ticks), 17)]
    cut = summarize_ticks(pieces, results.summary)
    assert cut == pytest.approx({key: results.summary[key] for key in cut})
    tripled = summarize_ticks(pieces, results.summary | {"copies": {"fast": 3}})
    assert tripled["precision_score"] == pytest.approx(0.75, abs=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        {"controller.reactive": True, "market.reactive_price": 5},
        {"controller.method": "linear"},
        {"market.reserve_minutes": 20},
        pytest.param({"controller.coordination": "admm"}, marks=pytest.mark.slow),
    ],
    ids=lambda overrides: next(iter(overrides)),
)
def test_other_kinds_of_offer_are_tracked(tmp_path, overrides):
    results = run_ticked(tmp_path, overrides, LOSSY_LINE, storage=[battery(kva=130)])
    assert results.summary["precision_score"] > 0.99
    assert results.summary["statuses"] == {"ok": 3}
    if "controller.reactive" in overrides:
        assert results.steps.miss_kvar.max() < 0.05


@pytest.mark.slow
def test_a_margin_leaves_feedback_room_at_the_bounds(tmp_path):
    erring = {
        "forecast.load_error": 0.03,
        "controller.confidence": 0.999,
        "operator.signal": SQUARE,
    }
    plain, fed = (
        run_ticked(tmp_path / str(on), erring | {"controller.feedback": on}) for on in (False, True)
    )
    error_kw = LOAD_KW * (plain.steps.load_forecast - 1).abs()
    assert plain.steps.miss_kw.tolist() == pytest.approx(error_kw.tolist(), abs=0.01)
    last = fed.ticks.groupby("step").tail(TICKS - 8)
    assert (last.actual_kw - last.command_kw).abs().max() < 0.01 < error_kw.min()


def test_the_bundled_series_is_what_its_script_writes():
    stored = pd.read_csv(cosim.load_scenario("regulation").series["operator.signal"].files[0])
    pd.testing.assert_frame_equal(stored, series(), atol=1.1e-3)
