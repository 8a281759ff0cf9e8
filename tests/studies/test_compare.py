"""Runs side by side: what differs, what each earned, and where that cannot be compared."""

import gc
import json
import shutil
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from cases import battery, line_feeder, make_scenario, run_quietly

import cosim
from cosim.cli import main
from cosim.report.compare import overview

PRICES = [10.0, 90.0, 40.0, 40.0, 40.0, 40.0]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A short run in a temporary folder, by default of passive devices."""

    def run_with(method="passive", **tables):
        usual = {"storage": [battery()], "market": {"energy_price": PRICES}, "weather": None}
        tables["controller"] = {"method": method} | tables.get("controller", {})
        return run_quietly(make_scenario(tmp_path_factory.mktemp("s"), **usual | tables), None)

    return run_with


@pytest.fixture(scope="module")
def passive(run):
    return run()


@pytest.fixture(scope="module")
def mpc(run):
    return run("ac", controller={"horizon_steps": 4})


def quietly(runs, *out, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosim.CosimWarning)
        return cosim.compare(runs, *out, **{"report": False} | options)


@pytest.mark.filterwarnings("error::cosim.CosimWarning")
def test_each_row_holds_its_runs_keys_and_figures(passive, mpc):
    results = cosim.compare({"007": passive, "=mpc": mpc}, report=False)
    table = results.table("compare")
    assert table["run"].tolist() == ["007", "=mpc"]
    # The longer horizon stores more of the same prices, which is no difference.
    assert results.differences.to_dict("list") == {"007": ["passive", "2"], "=mpc": ["ac", "4"]}
    assert table["controller.method"].tolist() == ["passive", "ac"]
    for key in ("benefit", "moved_mwh", "net_cost"):
        assert table[key].tolist() == [passive.summary[key], mpc.summary[key]]
    assert table["delivered_share"].isna().tolist() == [True, False]
    drawn = [trace.y[:-1].tolist() for trace in results.plot_import().data if trace.yaxis == "y"]
    assert drawn == [one.steps["actual_kw"].tolist() for one in (passive, mpc)]
    assert mpc.summary["benefit"] > 0 and overview(results).verdict.text.startswith('"=mpc" has')


def test_a_comparison_outlives_its_runs(run, passive, tmp_path):
    other = run("volt_var")
    folder = other.folder
    quietly([passive, other], tmp_path / "out")
    del other
    gc.collect()
    assert not folder.exists() and main(["report", str(tmp_path / "out")]) == 0
    loaded = cosim.load_results(tmp_path / "out")
    assert loaded.runs["run"].tolist() == ["passive", "volt_var"]
    assert "share the highest benefit" in loaded._repr_html_()


@pytest.mark.parametrize(
    ("change", "key", "words"),
    [
        ({"time": {"start": "2023-07-18 09:00"}}, "time.start", "different periods"),
        ({"time": {"zone": "America/Chicago"}}, "time.zone", "different periods"),
        ({"time": {"steps": 4, "step_minutes": 30}}, "time.step_minutes", "different steps"),
        ({"dss": line_feeder(r_ohm=0.1)}, "feeder.master", "different feeders"),
        ({"feeder": {"load": 0.5}}, "feeder.load", "different loads"),
        ({"market": {"energy_price": [90, 10, 40]}}, "market.energy_price", "different prices"),
        ({"storage": [battery(kwh=50)]}, "storage.0.kwh", "different fleets"),
        ({"storage": [battery(count=9)]}, "storage.count", "different fleets"),
        ({"format": 2}, "format", "different scenario formats"),
    ],
)
def test_runs_that_were_given_different_tasks_are_not_ranked(run, passive, change, key, words):
    with pytest.warns(cosim.CosimWarning) as caught:
        results = cosim.compare({"a": passive, "b": run(**change)}, report=False)
    assert any(words in str(warning.message) for warning in caught)
    assert results.differences.loc[key].nunique() == 2
    assert "none is called the best" in overview(results).verdict.text
    assert len(results.plot_import().data) == 2


def test_long_series_and_fleets_are_summarized_but_still_told_apart(run):
    sizes = [100, 200, 300, 400, 500]
    runs = [
        run(
            time={"steps": 5},
            market={"energy_price": prices},
            storage=[battery(kwh=kwh) for kwh in kwhs],
        )
        for prices, kwhs in ((PRICES, sizes), (PRICES[::-1], [*sizes[:4], 600]))
    ]
    keys = quietly(runs).differences
    assert list(keys.index) == ["market.energy_price", "storage.*.kwh"]
    assert keys.iloc[0, 1] == "6 values from 10 to 90, mean 43.33 (variant 2)"
    assert keys.iloc[1, 1] == "5 values from 100 to 600, mean 320"


def test_a_run_that_missed_commands_is_not_the_best(run):
    weak = {"dss": line_feeder(r_ohm=1.0, x_ohm=1.0), "operator": {"policy": "lower"}}
    with pytest.warns(cosim.CosimWarning, match='"linear" missed'):
        results = cosim.compare([run("linear", **weak), run(**weak)], report=False)
    assert results.runs["benefit"][0] > results.runs["benefit"][1]
    assert overview(results).verdict.text.startswith('"passive" has the highest')


def relabelled(results, folder, **summary):
    path = results.save(folder) / "summary.json"
    path.write_text(json.dumps(results.summary | summary))
    return path.parent


def test_each_run_with_the_optimums_task_has_its_share(run, passive, mpc, tmp_path):
    best = relabelled(mpc, tmp_path / "best", method="optimum", benefit=4 * mpc.summary["benefit"])
    results = quietly({"passive": passive, "mpc": mpc, "best": best}, report=True)
    assert results.runs["share_of_optimum"].tolist() == pytest.approx([0, 0.25, 1], abs=1e-4)
    assert results.runs["rank"].tolist() == [3, 2, 1]
    assert '"mpc" has the highest benefit among the controllers' in results.describe()
    assert "25.0% of the optimum's" in overview(results).verdict.text
    runs = quietly([mpc, best, run(feeder={"load": 0.5})]).runs
    assert runs["share_of_optimum"].notna().tolist() == [True, True, False]
    assert runs["rank"].isna().all() and "share_of_optimum" not in quietly([passive, mpc]).runs
    idle = relabelled(passive, tmp_path / "idle", method="optimum")
    assert quietly([idle, mpc]).runs["share_of_optimum"].isna().all()


def test_a_short_horizon_gets_its_share_of_the_real_optimum(run):
    """A full battery can sell 100 kWh at 90 and at 80, but one step ahead it sells at 50 and 90."""
    tables = {
        "time": {"steps": 3}, "storage": [battery(initial_soc=1, wear_cost_per_mwh=0)],
        "market": {"energy_price": [50, 90, 80], "reg_up_price": 0, "reg_down_price": 0},
        "operator": {"refill_cost_per_mwh": 0, "policy": "base"},
    }  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosim.CosimWarning)  # of keys that the optimum ignores
        runs = [run("ac", controller={"horizon_steps": 1}, **tables), run("optimum", **tables)]
    results = cosim.compare(runs, report=False)
    assert results.runs["share_of_optimum"].tolist() == pytest.approx([140 / 170, 1], abs=2e-3)


def test_a_systems_runs_are_ranked_by_their_value_to_it(mpc, tmp_path):
    figures = {"rich": ("ac", 9, 1), "useful": ("ac", 1, 3), "best": ("optimum", 2, 4)}
    results = quietly(
        [
            relabelled(mpc, tmp_path / name, method=method, benefit=own, flexibility_value=value)
            for name, (method, own, value) in figures.items()
        ]
    )
    assert results.runs["rank"].tolist() == [3, 2, 1]
    assert results.runs["share_of_optimum"].tolist() == [0.25, 0.75, 1]
    assert '"useful" has the highest value to the system' in results.describe()


def test_released_folders_and_systems_are_compared(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "store/format1.zip") as archive:
        archive.extractall(tmp_path)
    again = run_quietly(tmp_path / "run/scenario.toml", None)
    runs = {"old": tmp_path / "run", "again": again, "part": tmp_path / "unfinished_run"}
    results = quietly(runs, report=True)
    assert results.differences.empty  # though the older release wrote fewer keys
    assert results.runs["benefit"].notna().tolist() == [False, True, False]
    assert results.runs["offered_mwh"].notna().tolist() == [True, True, False]
    assert "older format" in results.warnings[0] and "2 of 4 steps" in results.warnings[-1]

    changed = shutil.copytree(tmp_path / "system", tmp_path / "changed")
    member = changed / "feeders/1/scenario.toml"
    member.write_text(member.read_text().replace('method = "ac"', 'method = "linear"'))
    results = quietly([tmp_path / "system", changed], report=True)
    assert list(results.differences.index) == ["feeders.offices.controller.method"]
    total_kw = cosim.load_results(changed).steps.groupby("step")["actual_kw"].sum()
    assert results.table("steps").query("run == 'changed'")["actual_kw"].tolist() == list(total_kw)
    with pytest.raises(cosim.InputError, match="holds the results of flex"):
        cosim.compare([changed, tmp_path / "flex"])


def test_the_command_writes_a_folder_and_replaces_no_run(passive, mpc, tmp_path, capsys):
    def execute(*words):
        return main(["compare", *map(str, words)])

    first, second = passive.save(tmp_path / "a/out"), mpc.save(tmp_path / "b/out")
    assert execute(first, second, "-o", tmp_path / "both") == 0
    assert "controller.method" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "both/compare.csv")["run"].tolist() == ["a/out", "b/out"]
    assert (tmp_path / "both/report.html").is_file()
    assert execute(first, second, "-o", tmp_path / "both") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert execute(first, second, "-o", first, "--overwrite") == 2
    assert "holds the run" in capsys.readouterr().err
    assert json.loads((first / "summary.json").read_bytes())["study"] == "run"


def test_bad_input_is_named(passive, tmp_path):
    for runs, words in (
        ([passive], "two runs or more"),
        (passive, "two runs or more"),
        ([passive, passive.steps], "not a DataFrame"),
        ([passive, tmp_path], "not a result folder"),
        ({1: passive, "1": passive}, "a name of its own"),
    ):
        with pytest.raises(cosim.InputError, match=words):
            cosim.compare(runs)
