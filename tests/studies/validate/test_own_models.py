"""A linear model of the user's, in `validate` and in `linear_model`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import battery, line_feeder, make_scenario, pv

import cosim
from cosim.cli import main

ERRORS = ["voltage_error_pct", "current_error_a", "import_error_kw", "transformer_error_pct"]
LOSSY = line_feeder(
    r_ohm=2,
    x_ohm=1,
    extra="""New Transformer.t buses=[b c] kvs=[4.16 4.16] kvas=[500 500]
New Load.shop phases=1 bus1=c.1.2 conn=delta kv=4.16 kw=40 model=2""",
)


def unchanged(model):
    return {key: getattr(model, key) for key in "AaBbDdWw"}


def shifted(model):
    return {"a": model.a + 0.01}


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    devices = {"storage": [battery()], "pv": [pv(), pv(bus="c")]}
    return make_scenario(tmp_path_factory.mktemp("own"), LOSSY, **devices)


@pytest.fixture(scope="module")
def results(scenario):
    def like(name):
        def built_in(model):
            ports = model.x0["p_kw"].index
            injections = model.x0["p_kw"] + 1j * model.x0["q_kvar"]
            return cosim.linear_model(
                scenario, model=name, ports=ports, injections=dict(injections)
            )

        return built_in

    models = {"same": unchanged, "shifted": shifted, "tangent": like("jacobian")}
    models["squared"] = like("lindistflow")
    return cosim.validate(
        scenario, models=models, passive=True, samples=8, progress=False, report=False
    )


def errors_of(results, model, query="case >= 0"):
    return results.cases[results.cases["model"] == model].query(query)[ERRORS].to_numpy()


def test_a_function_that_changes_nothing_has_the_fixed_point_models_errors(results):
    np.testing.assert_allclose(*(errors_of(results, m) for m in ("same", "fixed_point")), atol=1e-4)
    assert errors_of(results, "same").max(axis=0).min() > 0.1


@pytest.mark.parametrize(("own", "built_in"), [("tangent", "jacobian"), ("squared", "lindistflow")])
def test_a_function_that_returns_another_model_has_that_ones_errors(results, own, built_in):
    found, expected, other = (
        errors_of(results, model, "cause == 'total'") for model in (own, built_in, "fixed_point")
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert abs(found - other).max(axis=0).min() > 0.01


def test_a_shift_of_a_errs_by_that_shift(scenario, results):
    at_the_point = results.cases.query(
        "model == 'shifted' and cause == 'total' and (experiment == 'load' and level == 1 or "
        "experiment == 'injection' and level == 0)"
    )
    assert len(at_the_point) == 2
    np.testing.assert_allclose(
        at_the_point["voltage_error_pct"], 1 / at_the_point["v_min_pu"], 1e-4
    )
    model = cosim.linear_model(scenario, model=shifted)
    error_pu = model.predict(model.x0).voltage_pu - model.solve(model.x0).voltage_pu
    np.testing.assert_allclose(error_pu, 0.01, atol=1e-7)


def test_it_is_in_every_table_and_chart(results):
    for table in (results.errors, results.cases, results.ranges, results.nodes):
        counts = table["model"].value_counts()
        assert counts["shifted"] == counts["fixed_point"]
    for chart in ("continuation", "dispatches", "causes", "nodes"):
        assert "shifted" in {trace.name for trace in getattr(results, f"plot_{chart}")().data}
    assert "% for shifted" in results.describe()
    stored = cosim.linear_model(
        "tiny", model=f"{results.folder / results.summary['code']['shifted']}"
    )
    np.testing.assert_allclose(stored.a - cosim.linear_model("tiny").a, 0.01)


def changed_in_place(model):
    model.A.iloc[:, :] *= 2
    return {"A": model.A}


@pytest.mark.parametrize(
    "function",
    [
        lambda model: {"A": 2 * model.A.iloc[::-1, ::-1]},
        lambda model: {"A": 2 * model.A.to_numpy()},
        lambda model: replace(model, A=2 * model.A),
        changed_in_place,
    ],
)
def test_tables_go_by_their_labels_and_the_rest_stays(scenario, function):
    injections = {"b.1.0": 50}
    own, plain = (
        cosim.linear_model(scenario, model=model, injections=injections)
        for model in (function, "fixed_point")
    )
    pd.testing.assert_frame_equal(own.A, 2 * plain.A)
    for key in "aBbDd":
        np.testing.assert_allclose(getattr(own, key), getattr(plain, key), atol=1e-9)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m: None, "returned nothing"),
        (lambda m: {"C": m.a}, 'the key "C"'),
        (lambda m: {"A": m.A.to_numpy().T}, r"A with the shape \(12, 9\). It needs \(9, 12\)"),
        (lambda m: {"a": m.A}, r"a with the shape \(9, 12\). It needs \(9,\)"),
        (lambda m: {"a": m.a.drop("b.2.0")}, "a, which lacks the rows 'b.2.0'"),
        (
            lambda m: {"d": m.d.rename({"c": "C"})},
            "lacks the rows 'c', and has the unknown rows 'C'",
        ),
        (lambda m: {"B": m.B[["p_kw"]]}, r"lacks the columns \('q_kvar', 'b.1.0'\).* and 3 more"),
        (lambda m: {"a": pd.concat([m.a, m.a[:1]])}, "repeats the rows 'a.1.0'"),
        (lambda m: {"a": m.a + m.a[1:]}, "entry at 'a.1.0' is not a finite number"),
        (lambda m: {"a": m.a * 1j}, "must be real"),
        (lambda m: {"a": "high"}, "no numbers"),
        (lambda m: {"a_squared": m.a**2}, "together"),
        (lambda m: m.a["nowhere"], "failed in line .*KeyError"),
    ],
)
def test_a_wrong_answer_is_named(scenario, function, message):
    with pytest.raises(cosim.InputError, match=f'linear model "function" .*{message}'):
        cosim.linear_model(scenario, model=function)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({"ac": shifted}, '"ac" is taken'),
        ({"jacobian": shifted}, '"jacobian" is taken'),
        ({"mine": 3}, r'models\["mine"\]: must be a model'),
        ({"mine": "absent.py:f"}, "there is no file"),
        ({"mine": lambda model: {"a": [1]}}, 'linear model "mine" returned a with the shape'),
    ],
)
def test_bad_models_are_refused(scenario, models, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.validate(scenario, models=models, progress=False)


def test_a_model_without_the_loads_columns_is_left_out_of_that_experiment_alone(scenario):
    made_before = cosim.linear_model(scenario, model="jacobian")
    with pytest.warns(cosim.CosimWarning, match="fixed is left out of the load continuation"):
        results = cosim.validate(
            scenario,
            models={"fixed": lambda _: made_before},
            samples=2,
            progress=False,
            report=False,
        )
    own = results.cases.query("model == 'fixed'")
    assert set(own["experiment"]) == {"injection", "dispatch"}
    assert results.summary["unsolved_cases"] == 0 and "left out" in results.describe()


@pytest.mark.slow
def test_the_command_takes_a_file(scenario, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("def up(model):\n    return {'a': model.a + 0.5}\n")
    arguments = ["validate", str(scenario.path), "--samples", "2", "-q"]
    assert main([*arguments, "--model", "model.py:up", "--model", "again=model.py:up"]) == 0
    said = capsys.readouterr().out
    assert "% for up" in said and "% for again" in said
    assert "again" in (tmp_path / "results/case-validate/report.html").read_text(encoding="utf-8")
    assert main([*arguments, "--model", "model.py:down"]) == 2
