"""`linear_model` and `validate`, against closed forms and OpenDSS."""

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario

import cosim
from cosim.cli import main
from cosim.messages import Injections

OHMS = 2.0
RESISTIVE = line_feeder(r_ohm=OHMS)
DROP = OHMS * LOAD_KW * 1e3 / 4160**2
REGULATED = line_feeder(
    r_ohm=OHMS,
    extra="""New Transformer.reg phases=3 buses=[b c] kvs=[4.16 4.16] kvas=[9000 9000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=20""",
)


def true_pu(level):
    """The receiving end of a resistive line: v² - v + level * DROP = 0."""
    return (1 + np.sqrt(1 - 4 * level * DROP)) / 2


MODELLED_PU = {
    "fixed_point": lambda level: 1 - level * DROP / true_pu(1),
    "no_load": lambda level: 1 - level * DROP,
    "jacobian": lambda level: true_pu(1) - (level - 1) * DROP / (2 * true_pu(1) - 1),
}


def validate(folder, dss, **tables):
    return cosim.validate(
        make_scenario(folder, dss, **tables), samples=20, progress=False, report=False
    )


def worst(results, cause, quantity="voltage"):
    rows = results.errors.query("cause == @cause and quantity == @quantity")
    return rows.set_index(["experiment", "model"])["max"]


@pytest.fixture(scope="module")
def resistive(tmp_path_factory):
    return validate(tmp_path_factory.mktemp("line"), RESISTIVE, storage=[battery()])


@pytest.mark.parametrize("model", MODELLED_PU)
def test_the_matrices_match_a_closed_form(tmp_path, model):
    (tmp_path / "line.dss").write_text(RESISTIVE)
    linear = cosim.linear_model(tmp_path / "line.dss", model=model)
    x = linear.x0.copy()
    x["p_kw"] = LOAD_KW / 6
    assert linear.a["b.2.0"] == pytest.approx(MODELLED_PU[model](1), abs=1e-6)
    assert (linear.A @ x + linear.a)["b.2.0"] == pytest.approx(MODELLED_PU[model](0.5), abs=1e-6)
    if model == "fixed_point":
        amps = LOAD_KW / 2 / (np.sqrt(3) * 4.16 * true_pu(1))
        np.testing.assert_allclose(abs(linear.B @ x + linear.b), amps, rtol=1e-5)
        np.testing.assert_allclose(linear.D @ x + linear.d, LOAD_KW / 6 / true_pu(1), rtol=1e-5)


def test_the_jacobian_is_the_tangent_of_opendss(ieee_cases):
    master, injections = ieee_cases / "13Bus/IEEE13Nodeckt.dss", {"675.1.0": 200 - 50j}
    linear = cosim.linear_model(master, load=0.6, injections=injections, model="jacobian")
    assert linear.x0["q_kvar", "675.1.0"] == -50
    assert ("p_kw", "671.1.2") in linear.A.columns
    nudge = np.random.default_rng(0).normal(0, 2, len(linear.x0))
    at, ahead, behind = (linear.solve(linear.x0 + sign * nudge) for sign in (0, 1, -1))
    for k, matrix in enumerate((linear.A, linear.B, linear.D)):
        slope = (ahead[k] - behind[k]) / 2
        np.testing.assert_allclose(matrix @ nudge, slope, atol=2e-3 * abs(slope).max())
        np.testing.assert_allclose(linear.predict(linear.x0)[k], at[k], rtol=1e-5, atol=1e-3 * k)


def test_a_scenario_gives_its_ports_and_its_step():
    linear, scenario = cosim.linear_model("tiny", step=5), cosim.load_scenario("tiny")
    assert list(linear.x0["p_kw"].index) == list(dict.fromkeys(map(str, scenario.fleet.ports)))
    plant, zero = cosim.Plant(scenario), np.zeros(len(scenario.fleet.ports))
    idle_kw = [plant.apply(Injections(zero, zero))["idle_kw"] for _ in range(6)][-1]
    assert linear.d.sum() == pytest.approx(idle_kw, abs=0.01)
    x = pd.Series(np.arange(len(linear.x0), dtype=float), linear.x0.index)
    pd.testing.assert_series_equal(linear.predict(x[::-1]).import_kw, linear.predict(x).import_kw)
    with pytest.raises(cosim.InputError, match="entries of x0"):
        linear.predict([1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 12}, "step: must be a whole number from 0 to 11"),
        ({"model": "taylor"}, "must be one of fixed_point"),
        ({"load": "high"}, "load: must be a number"),
        ({"ports": ["fram.1.0"]}, 'Did you mean "farm"'),
        ({"ports": ["farm.1"]}, "bus.node.node"),
        ({"ports": ["farm.1.1"]}, "no voltage"),
        ({"injections": {"farm.1.0": "5"}}, "kvar"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.linear_model("tiny", **options)


@pytest.mark.parametrize("model", MODELLED_PU)
def test_the_load_continuation_matches_a_closed_form(resistive, model):
    rows = resistive.cases.query(
        "experiment == 'load' and cause == 'linearizing' and model == @model"
    )
    levels = rows["level"].to_numpy()
    expected_pct = 100 * abs(MODELLED_PU[model](levels) / true_pu(levels) - 1)
    np.testing.assert_allclose(rows["voltage_error_pct"], expected_pct, atol=1e-4)
    within = levels[expected_pct <= 0.2]
    found = resistive.ranges.set_index(["experiment", "model", "cause", "bound_pct"]).sort_index()
    assert list(found.loc["load", model, "linearizing", 0.2]) == [within[0], within[-1]]
    assert rows["worst_node"].iloc[0].startswith("b.")


def test_injections_reverse_the_flow_and_dispatches_keep_to_ratings(resistive):
    cases = resistive.cases.set_index("experiment")
    assert cases.loc["injection", "import_kw"].min() < -LOAD_KW / 2
    levels_kw = cases.loc["dispatch", "level"]
    assert -100 <= levels_kw.min() < -20 and 20 < levels_kw.max() <= 100


def test_each_cause_appears_only_where_the_feeder_has_it(tmp_path, resistive):
    assert worst(resistive, "load_models").max() < 1e-4
    assert worst(resistive, "taps").max() == 0
    impedance = validate(
        tmp_path, RESISTIVE.replace("kvar=0", "kvar=0 model=2"), storage=[battery()]
    )
    # Injection levels follow the import, so only the other two experiments have the same cases.
    alone = (worst(r, "linearizing").drop("injection", level=0) for r in (impedance, resistive))
    np.testing.assert_allclose(*alone, atol=1e-4)
    assert worst(impedance, "load_models")["load"].min() > 0.05
    regulated = validate(tmp_path, REGULATED)
    assert worst(regulated, "load_models").max() < 1e-4
    assert worst(regulated, "taps").min() > 2
    still = regulated.cases.query("controls_moved == 0 and cause == 'taps'")
    assert len(still) and still["voltage_error_pct"].max() < 1e-4


def test_winding_and_unbalance_errors_match_a_closed_form(tmp_path):
    # All the load hangs on one phase, behind the resistive line and a lossless transformer.
    service = "New Transformer.t buses=[b c] kvs=[4.16 4.16] kvas=[9000 9000] xhl=1e-4 "
    dss = line_feeder(r_ohm=OHMS, extra=service + "%loadloss=1e-5 normhkva=600 ppm=0").replace(
        f"bus1=b phases=3 kv=4.16 kw={LOAD_KW}", f"bus1=c.1 phases=1 kv=2.4 kw={LOAD_KW / 3}"
    )
    results = validate(tmp_path, dss)
    rows = results.cases.query("experiment == 'load' and cause == 'total' and model == 'no_load'")
    levels = rows["level"].to_numpy()
    winding_pct = 100 * abs(levels / true_pu(levels) - levels) * LOAD_KW / 600
    np.testing.assert_allclose(rows["transformer_error_pct"], winding_pct, atol=2e-3)
    unbalance = (1 - true_pu(levels)) / (2 + true_pu(levels))
    unbalance_pct = 100 * abs(unbalance - levels * DROP / 3)
    np.testing.assert_allclose(rows["unbalance_error_pct"], unbalance_pct, atol=2e-4)
    assert "of a winding's rating" in results.describe()


def test_a_collapsing_feeder_has_its_cases_counted_not_hidden(tmp_path):
    results = validate(tmp_path, line_feeder(r_ohm=9, x_ohm=9), storage=[battery(kw=3000)])
    assert 0 < results.summary["unsolved_cases"] < results.summary["cases"]
    assert "had no solution" in results.describe()
    assert results.errors["max"].notna().all()


def test_command_writes_tables_and_a_report(tmp_path, capsys):
    assert (
        main(["validate", "tiny", "-o", str(tmp_path), "--samples", "5", "--step", "2", "-q"]) == 0
    )
    assert "around step 2" in capsys.readouterr().out
    results = cosim.load_results(tmp_path)
    assert set(results.errors["quantity"]) == {
        "voltage",
        "current",
        "import",
        "transformer",
        "unbalance",
    }
    assert (results.errors["p50"] <= results.errors["max"]).all()
    assert "Moving taps" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(cosim.InputError, match='no cause "wind"'):
        results.plot_dispatches("wind")
