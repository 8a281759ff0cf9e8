"""Where `validate` linearizes, which cases its headline counts, and the errors over a run."""

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario, pv, run_quietly

import cosim
from cosim.cli import main
from cosim.wording import number

RESISTIVE = line_feeder(r_ohm=2)
REGULATED = line_feeder(
    r_ohm=2,
    extra="""New Transformer.reg phases=3 buses=[b c] kvs=[4.16 4.16] kvas=[9000 9000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=20""",
)


def validate(scenario, samples=0, **options):
    return cosim.validate(scenario, samples=samples, progress=False, report=False, **options)


def true_pu(drawn_kw):
    return (1 + np.sqrt(1 - 4 * 2e3 * drawn_kw / 4160**2)) / 2


@pytest.mark.parametrize(
    ("extra", "tables"),
    [
        ("", {"feeder": {"load": [0.9, 0.5, 0.4, 9]}, "loads": [{"factor": [1, 2, 1, 9]}]}),
        (
            "New Load.small bus1=b kv=4.16 kw=10",
            {"loads": [{"factor": [1, 1.2, 1, 1]}, {"name": "small", "factor": [1, 1, 5, 1]}]},
        ),
        (
            "New LoadShape.s npts=3 interval=1 mult=(0.3 1 0.5)\nEdit Load.town daily=s",
            {"feeder": {"load_shapes": "daily"}, "time": {"start": "2023-07-17 00:00", "steps": 3}},
        ),
    ],
)
def test_the_default_step_is_the_peak_of_the_whole_load(tmp_path, extra, tables):
    dss = line_feeder(r_ohm=2, extra=extra)
    scenario = make_scenario(tmp_path, dss, **{"time": {"steps": 3}} | tables)
    imports_kw = [cosim.linear_model(scenario, step=step).d.sum() for step in range(3)]
    assert validate(scenario).summary["step"] == np.argmax(imports_kw) == 1


def test_with_passive_devices_the_model_is_exact_at_their_output(tmp_path):
    tables = {"pv": [pv(kw=900)], "weather": {"pv": [0.1, 1, 0]}}
    results = validate(make_scenario(tmp_path, RESISTIVE, **tables), step=1, passive=True)
    drawn_kw = LOAD_KW - 900
    assert results.summary["import_kw"] == pytest.approx(drawn_kw / true_pu(drawn_kw), abs=0.01)
    rows = results.cases.query("model == 'fixed_point' and cause == 'total'")
    rows = rows[rows["experiment"] == "injection"]
    levels_kw = rows["level"].to_numpy()
    predicted_pu = true_pu(drawn_kw) + 2e3 * levels_kw / 4160**2 / true_pu(drawn_kw)
    expected_pct = 100 * abs(predicted_pu / true_pu(drawn_kw - levels_kw) - 1)
    np.testing.assert_allclose(rows["voltage_error_pct"], expected_pct, atol=1e-4)
    assert "passive devices injecting 900 kW" in results.describe()


def test_the_headline_counts_only_dispatches_within_the_limits(tmp_path):
    scenario = make_scenario(tmp_path, RESISTIVE, storage=[battery(kw=900, kwh=9000)])
    results = validate(scenario, samples=40)
    rows = results.cases.query("experiment == 'dispatch' and model == 'fixed_point'")
    rows = rows[rows["cause"] == "total"]
    inside = rows["v_min_pu"].ge(0.95 - 2e-4) & rows["v_max_pu"].le(1.05 + 2e-4)
    assert rows["within_limits"].equals(inside) and 0 < inside.sum() < 40
    within, everywhere = rows["voltage_error_pct"][inside].max(), rows["voltage_error_pct"].max()
    assert everywhere > 1.5 * within
    first, second = results.describe().splitlines()[0].split(" With those outside")
    assert f"({inside.sum()} of 40)" in first and f"{number(within)}%" in first
    assert f"{number(everywhere)}%" in second


def test_the_headline_says_when_no_dispatch_keeps_the_limits(tmp_path):
    feeder = {"limits": "strict", "v_min_pu": 0.999}
    scenario = make_scenario(tmp_path, RESISTIVE, storage=[battery(kw=10)], feeder=feeder)
    said = validate(scenario, samples=3).describe()
    assert "no case is within the limits" in said and "Few random dispatches" in said


@pytest.fixture(scope="module", params=["between_steps", "live"])
def finished(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    scenario = make_scenario(
        folder,
        REGULATED,
        time={"steps": 4},
        feeder={"load": [0.2, 1, 0.5, 0.1, 1], "controls": request.param, "v_min_pu": 0.9},
        storage=[battery(kw=200, kwh=2000)],
        pv=[pv(kw=300)],
        controller={"method": "linear"},
        operator={"policy": "corners"},
    )
    return run_quietly(scenario, folder / "out")


def test_the_errors_over_a_run_are_those_that_its_controller_made(finished):
    results = validate(finished)
    nodes = finished.nodes.assign(pct=lambda n: 100 * abs(n["linear_pu"] / n["voltage_pu"] - 1))
    own = results.run_errors.query("model == 'fixed_point' and cause == 'total'")
    np.testing.assert_allclose(
        own["voltage_error_pct"], nodes.groupby("step")["pct"].max(), atol=1e-4
    )
    missed_kw = abs(finished.steps["linear_kw"] - finished.steps["actual_kw"])
    np.testing.assert_allclose(own["import_error_kw"], missed_kw, atol=1e-2)
    assert missed_kw.max() > 1 and list(own["time"]) == list(finished.steps["time"])
    by_node = results.nodes.query(
        "experiment == 'run' and model == 'fixed_point' and cause == 'total'"
    )
    expected = nodes.groupby("node", observed=True)["pct"].max()[by_node["node"]]
    np.testing.assert_allclose(by_node["voltage_error_pct"], expected, atol=1e-4)
    taps = results.run_errors.query("cause == 'taps'")["voltage_error_pct"].max()
    assert (taps > 0.5) == ('"live"' in (finished.folder / "scenario.toml").read_text())
    assert results.summary["import_kw"] == pytest.approx(finished.steps["actual_kw"][1], abs=0.01)
    assert "over the run's dispatches" in results.describe()


@pytest.mark.slow
def test_the_command_takes_a_runs_folder(finished, tmp_path, capsys):
    options = ["--step", "3", "--samples", "0", "-q", "-o", str(tmp_path), "--run"]
    assert main(["validate", str(finished.folder), *options]) == 0
    assert "Over the run" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "around step 3 (the run's devices" in capsys.readouterr().out


def test_a_run_of_another_scenario_is_refused(finished):
    other = cosim.load_scenario(finished.folder, {"loads": [{"factor": 1.1}]})
    for scenario, reason in ((other, "step 0 imports"), ("tiny", "its devices")):
        with pytest.raises(cosim.InputError, match=f"is not a run of .*{reason}"):
            validate(scenario, run=finished.folder)
    with pytest.raises(cosim.InputError, match="passive: cannot go with a run"):
        validate(finished, passive=True)
