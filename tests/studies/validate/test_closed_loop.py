"""`controller.linear_model`, and `validate --closed-loop`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from cases import LOAD_KW, battery, line_feeder, make_scenario, pv, run_quietly, write_scenario

import cosim
from cosim.cli import main

RESISTIVE = line_feeder(r_ohm=2)
PU_PER_KW = 2e3 / 4160**2
IDLE_PU = (1 + np.sqrt(1 - 4 * PU_PER_KW * LOAD_KW)) / 2
BOUNDS = ["lower_kw", "upper_kw"]
SOURCE = "def shifted(model):\n    return {'a': model.a + 0.01}\n"
TABLES = {"storage": [battery(kw=1500, kwh=30_000, balanced=True)]}


def shifted(model):
    return {"a": model.a + 0.01}


def scenario_on(folder, model, feeder=None, **controller):
    """A battery so large that the voltage limits set both bounds."""
    path = write_scenario(folder, RESISTIVE, feeder=feeder or {}, **TABLES)
    keys = {"method": "linear", "linear_model": model} | controller
    return cosim.load_scenario(path, {f"controller.{key}": value for key, value in keys.items()})


def fixed_point_kw(voltage_pu):
    return (LOAD_KW + (IDLE_PU - np.array(voltage_pu)) * IDLE_PU / PU_PER_KW) / IDLE_PU


EXPECTED_KW = {
    "no_load": (1 - np.array([1.05, 0.95])) / PU_PER_KW,
    "lindistflow": (1 - np.array([1.05, 0.95]) ** 2) / (2 * PU_PER_KW),
    "jacobian": fixed_point_kw([1.05, 0.95]),  # on one line, the import gives the voltage exactly
    shifted: fixed_point_kw([1.04, 0.94]),
}


@pytest.mark.parametrize("model", EXPECTED_KW)
def test_the_offer_ends_where_the_model_meets_the_limits(tmp_path, model):
    scenario = scenario_on(tmp_path, model)
    steps = run_quietly(scenario, tmp_path / "out").steps
    np.testing.assert_allclose(steps[BOUNDS], [EXPECTED_KW[model]] * 2, atol=0.2)
    np.testing.assert_allclose(steps["predicted_kw"], steps["command_kw"], atol=0.05)
    envelope = cosim.flex(scenario, progress=False, report=False).envelope
    np.testing.assert_allclose(envelope[BOUNDS], [EXPECTED_KW[model]] * 2, atol=0.2)


def test_a_broken_limit_is_widened_to_the_models_own_value(tmp_path):
    scenario = scenario_on(tmp_path, "lindistflow", feeder={"v_min_pu": 0.99})
    steps = run_quietly(scenario, tmp_path / "out").steps
    allowance_kw = 1e-4 * np.sqrt(1 - 2 * PU_PER_KW * LOAD_KW) / PU_PER_KW
    np.testing.assert_allclose(steps["upper_kw"], LOAD_KW + allowance_kw, atol=0.1)
    assert not steps["status"].str.contains("relaxed").any()


def test_own_currents_and_imports_reach_the_plan(tmp_path):
    def doubled(model):
        return {"B": 2 * model.B, "b": 2 * model.b, "D": 3 * model.D, "d": 3 * model.d + 1}

    def bounds_kw(amps, model):
        path = write_scenario(tmp_path, line_feeder(amps=amps), **TABLES)
        keys = {"controller.method": "linear", "controller.linear_model": model}
        return cosim.flex(cosim.load_scenario(path, keys), progress=False, report=False).envelope

    expected_kw = 3 * bounds_kw(50, "fixed_point")[BOUNDS] + 3
    np.testing.assert_allclose(bounds_kw(100, doubled)[BOUNDS], expected_kw, atol=0.5)


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    def fails_later(model):
        return {} if model.d.sum() > 200 else {"a": "nonsense"}

    scenario = make_scenario(
        tmp_path_factory.mktemp("loop"),
        RESISTIVE,
        time={"steps": 3},
        feeder={"load": [1, 1, 1, 0.5]},
        operator={"policy": "signal", "signal": 0},
        pv=[pv()],
        **TABLES,
    )
    models = {"same": lambda m: {"A": m.A, "b": m.b, "D": m.D}, "shifted": shifted}
    models["fails_later"] = fails_later
    options = {"samples": 2, "closed_loop": True, "progress": False, "report": False}
    return scenario, cosim.validate(scenario, models=models, **options)


def test_each_row_says_what_the_error_costs(validated):
    _, results = validated
    rows = results.closed_loop.set_index("model")
    own = ["same", "shifted", "fails_later"]
    assert list(rows.index) == ["fixed_point", "no_load", "jacobian", "lindistflow", *own, "ac"]
    figures = rows.drop(columns="failure")
    np.testing.assert_allclose(figures.loc["same"], figures.loc["fixed_point"], atol=1e-3)
    assert rows.loc["ac", ["missed_commands", "broken_steps"]].tolist() == [0, 0]
    # At the upper bound the shifted model draws until it reads 0.95 pu, which is 0.94 unshifted.
    drawn_kw = fixed_point_kw(0.94) * IDLE_PU
    true_pu = (1 + np.sqrt(1 - 4 * PU_PER_KW * drawn_kw)) / 2
    assert rows.loc["shifted", "voltage_excess_pu"] == pytest.approx(0.95 - true_pu, abs=1e-4)
    miss_kw = drawn_kw / true_pu - fixed_point_kw(0.94)
    assert rows.loc["shifted", "worst_miss_kw"] == pytest.approx(miss_kw, abs=0.05)
    assert "returned a as a str" in rows.loc["fails_later", "failure"]
    assert figures.loc["fails_later"].isna().all()
    said = results.describe()
    assert "shifted broke a limit" in said and "closed loop on fails_later failed" in said
    assert {"shifted", "ac"} < {trace.name for trace in results.plot_closed_loop().data}


@pytest.mark.slow
def test_the_report_has_the_closed_loop(validated):
    _, results = validated
    assert main(["report", str(results.folder)]) == 0
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert "What the error costs" in page and "fails_later" in page


def test_a_row_is_the_run_that_the_manual_says(validated, tmp_path):
    scenario, results = validated
    keys = {"controller.method": "linear", "controller.linear_model": "lindistflow"}
    keys["operator"] = {"policy": "corners"}
    summary = run_quietly(cosim.load_scenario(scenario.path, keys), tmp_path).summary
    row = results.closed_loop.set_index("model").loc["lindistflow"]
    expected = [summary[key] for key in ("offered_mwh", "max_tracking_error_kw", "benefit")]
    assert row[["offered_mwh", "worst_miss_kw", "benefit"]].tolist() == pytest.approx(expected)


def test_what_cannot_work_is_refused_or_warned_of(tmp_path):
    with pytest.raises(cosim.InputError, match=r'linear_model: .*Did you mean "lindistflow"'):
        scenario_on(tmp_path, "LinDistFlo")
    with pytest.warns(cosim.CosimWarning, match="controller.linear_model has no effect"):
        scenario_on(tmp_path, "jacobian", method="ac")
    with pytest.raises(cosim.InputError, match=r"controller\.linear_model: the checker"):
        cosim.flex(scenario_on(tmp_path, "jacobian"), verify=5)
    with pytest.raises(cosim.InputError, match=r"closed loop needs a \[market\]"):
        cosim.validate(make_scenario(tmp_path, market=None, **TABLES), closed_loop=True)
    with (
        pytest.raises(cosim.InputError, match='linear model "function" returned nothing'),
        pytest.warns(cosim.CosimWarning, match="cannot be stored"),
    ):
        run_quietly(scenario_on(tmp_path, lambda model: None), tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lindistflow", shifted])
def test_a_distributed_run_plans_on_it(tmp_path, model):
    scenario = scenario_on(tmp_path, model, coordination="admm", facility_processes=1)
    steps = run_quietly(scenario, tmp_path / "out").steps
    np.testing.assert_allclose(steps[BOUNDS], [EXPECTED_KW[model]] * 2, atol=5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["model.py:shifted", shifted])
def test_a_system_gives_each_feeder_its_own(tmp_path, model):
    write_scenario(tmp_path / "one", RESISTIVE, controller={"method": "linear"}, **TABLES)
    (tmp_path / "model.py").write_text(SOURCE)
    members = [{"name": name, "scenario": "one/case.toml"} for name in ("own", "plain")]
    members[0]["set"] = {"controller.linear_model": "model.py:shifted"}
    document = {
        "time": {"start": "2023-07-17 09:00", "step_minutes": 60, "steps": 2},
        "market": {"energy_price": 40, "reg_up_price": 10, "reg_down_price": 10},
        "processes": True,
        "feeders": members,
    }
    (tmp_path / "system.toml").write_text(tomli_w.dumps(document))
    keys = {"feeders.own.controller.linear_model": model} if callable(model) else {}
    system = cosim.load_scenario(tmp_path / "system.toml", keys)
    results = run_quietly(system, tmp_path / "out")
    bounds_kw = results.steps.groupby("feeder", sort=False)[BOUNDS].first()
    np.testing.assert_allclose(bounds_kw, [EXPECTED_KW[shifted], EXPECTED_KW["jacobian"]], atol=0.2)
    errors = cosim.validate(system.feeders["own"], run=results, samples=0, report=False).run_errors
    own = errors.query("model == 'shifted' and cause == 'total'")["import_error_kw"]
    steps = results.steps.query("feeder == 'own'")
    np.testing.assert_allclose(own, abs(steps["linear_kw"] - steps["actual_kw"]), atol=0.01)


@pytest.mark.slow
def test_a_sweep_varies_it(tmp_path):
    path = write_scenario(tmp_path, RESISTIVE, controller={"method": "linear"}, **TABLES)
    (tmp_path / "model.py").write_text(SOURCE.replace("0.01", "0.02"))
    models = ["lindistflow", shifted, "model.py:shifted"]
    swept = cosim.sweep(path, vary={"controller.linear_model": models}, workers=1, report=False)
    expected_kw = [EXPECTED_KW["lindistflow"], EXPECTED_KW[shifted], fixed_point_kw([1.03, 0.93])]
    np.testing.assert_allclose(swept.cases["offered_mwh"], 2e-3 * np.ptp(expected_kw, axis=1), 1e-3)


@pytest.mark.slow
def test_a_run_resumes_from_its_folder_and_not_on_another_model(tmp_path, monkeypatch):
    source = SOURCE.replace(
        "    return",
        "    import os\n    assert model.d.sum() > float(os.environ['LEAST'])\n    return",
    )
    (tmp_path / "model.py").write_text(source)
    controller = {"method": "linear", "linear_model": "model.py:shifted"}
    tables = {"time": {"steps": 4}, "feeder": {"load": [1, 0.9, 0.8, 0.2, 1]}, **TABLES}
    path, out = write_scenario(tmp_path, RESISTIVE, controller=controller, **tables), tmp_path / "o"
    monkeypatch.setenv("LEAST", "100")
    with pytest.raises(cosim.CosimError, match=r'"shifted" failed in line 3'):
        run_quietly(path, out)
    assert cosim.load_results(out).summary["steps"] == 2
    monkeypatch.setenv("LEAST", "0")
    unbroken = run_quietly(path, tmp_path / "whole").steps
    (tmp_path / "model.py").write_text(SOURCE)
    with pytest.raises(cosim.InputError, match="cannot resume"):
        cosim.run(path, out, resume=True)
    resumed = cosim.run(out / "scenario.toml", out, resume=True, report=False).steps
    pd.testing.assert_frame_equal(resumed, unbroken, check_dtype=False)
