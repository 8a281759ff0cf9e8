"""A user's policy, and other people's mosaik simulators."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import battery, make_scenario, run_quietly
from pytest import approx

import cosim

DOCS = Path(__file__).parents[2] / "docs"
REBOUND = '''
import mosaik_api_v3

class Rebound(mosaik_api_v3.Simulator):
    """Its load rises by 0.1 for each MWh that the feeder has drawn."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["drawn", "load"]}
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {"Town": model}})
        self.kwh = 0

    def create(self, num, model):
        return [{"eid": "town", "type": model}]

    def step(self, time, inputs, max_advance):
        self.kwh += sum(kw or 0 for kw in inputs["town"]["drawn"].values())
        return time + 1

    def get_data(self, outputs):
        return {"town": {"load": 1 + 0.1 * self.kwh / 1000}}
'''


def with_policy(folder, body, **tables):
    (folder / "mine.py").write_text(f"def policy(offers, moment):\n    {body}\n")
    operator = {"policy": "mine.py:policy"}
    return make_scenario(folder, storage=[battery(kwh=2000)], operator=operator, **tables)


def with_csv(folder, rows, **keys):
    (folder / "load.csv").write_text("time,x\n" + "".join(f"2023-07-17 {r}\n" for r in rows))
    reader = {"python": "mosaik_csv:CSV", "model": "Data", "feeds": {"load": "x"}}
    reader |= {"parameters": {"sim_start": "2023-07-17 09:00"}, "files": {"datafile": "load.csv"}}
    return make_scenario(folder, storage=[battery()], simulators=[reader | keys])


def test_the_manual_shows_the_examples_as_they_are():
    manual = (DOCS / "transmission.md").read_text("utf-8")
    policy = (DOCS / "examples/import_cap.py").read_text("utf-8")
    scenario = (DOCS / "examples/csv_load.toml").read_text("utf-8")
    assert policy[policy.index("def ") :] in manual
    assert scenario[scenario.index("[[simulators]]") :] in manual


def test_the_example_policy_holds_its_cap(tmp_path):
    system = cosim.load_scenario(DOCS / "examples/import_cap.toml")
    totals = run_quietly(system, tmp_path).steps.groupby("step").sum(numeric_only=True)
    assert (totals["base_kw"] > 500).all()
    assert list(totals["actual_kw"]) == approx([100] * 3, abs=1)
    assert cosim.load_scenario(tmp_path).digest == system.digest


def test_a_policy_remembers_through_a_resume_and_its_code_is_in_the_digest(
    tmp_path, stop_and_resume
):
    body = 'moment.memory["kw"] = moment.memory.get("kw", 250) + 10; return moment.memory["kw"]'
    scenario = with_policy(tmp_path, body, time={"steps": 3})
    assert with_policy(tmp_path, body + " + 1", time={"steps": 3}).digest != scenario.digest
    results = stop_and_resume(scenario, tmp_path / "out", 2)
    assert list(results.steps["command_kw"]) == [260, 270, 280]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1 / 0", r"at step 0, failed in line 2 \(return 1 / 0\): ZeroDivisionError"),
        ("return None", "gave None. Return an import in kW, .* for each of case"),
        ("return {'other': 3}", "Return an import"),
        ("moment.memory['x'] = {1}; return 300", "cannot be saved"),
    ],
)
def test_a_faulty_policy_is_named(tmp_path, body, message):
    with pytest.raises(cosim.RunError, match=message):
        run_quietly(with_policy(tmp_path, body), None)


def test_a_command_outside_the_interval_is_cut_with_a_warning(tmp_path):
    with pytest.warns(cosim.CosimWarning, match="left an interval"):
        steps = run_quietly(with_policy(tmp_path, "return 1e6"), None).steps
    assert list(steps["command_kw"]) == list(steps["upper_kw"])


def test_mosaik_csv_feeds_a_load_that_the_controller_measures_and_corrects(
    tmp_path, stop_and_resume
):
    results = stop_and_resume(DOCS / "examples/csv_load.toml", tmp_path / "out", 2)
    assert list(results.steps["load_scale"]) == [0.60, 0.64, 0.57, 0.62]
    assert list(results.steps["load_forecast"]) == [0.6] * 4
    assert list(results.steps["status"]) == ["ok"] * 4


def test_a_simulator_that_feeds_and_reads_hears_the_step_before(tmp_path, stop_and_resume):
    (folder := tmp_path / "in").mkdir()
    (folder / "town.py").write_text(REBOUND)
    town = {"python": "town.py:Rebound", "model": "Town"}
    town |= {"feeds": {"load": "load"}, "reads": {"drawn": "actual_kw"}}
    scenario = make_scenario(folder, storage=[battery()], time={"steps": 4}, simulators=[town])
    shutil.rmtree(folder)
    steps = stop_and_resume(scenario, tmp_path / "out", 2).steps
    drawn_kwh = np.r_[0, steps["actual_kw"].cumsum()[:-1]]
    assert list(steps["load_scale"]) == approx(1 + 0.1 * drawn_kwh / 1000)


def test_the_writer_of_mosaik_csv_reads_each_step(tmp_path):
    parameters = {"start_date": "2023-07-17 09:00:00", "output_file": str(tmp_path / "kw.csv")}
    writer = {"python": "mosaik_csv_writer:CSVWriter", "model": "CSVWriter"}
    writer |= {"parameters": parameters, "reads": {"kw": "actual_kw"}}
    scenario = make_scenario(tmp_path, storage=[battery()], simulators=[writer])
    steps, written = run_quietly(scenario, None).steps, pd.read_csv(tmp_path / "kw.csv")
    assert list(pd.to_datetime(written.iloc[:, 0])) == list(steps["time"])
    assert list(written.iloc[:, 1]) == approx(list(steps["actual_kw"]))


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (["09:00,1", "09:15,1", "09:30,1"], {}, "One tick is one step"),
        (["09:00,300", "10:00,300"], {}, "load was fed 300 at step 0"),
        (["09:00,1"], {"model": "Dat"}, r'simulators\[0\].model: .*Did you mean "Data"'),
        (["09:00,1"], {"feeds": {"load": "y"}}, 'no attribute "y"'),
        (["09:00,1"], {"parameters": {}}, "CSV could not be started"),
        (["09:00,1"], {"files": {"datafile": "lost.csv"}}, 'there is no file "lost.csv"'),
    ],
)
def test_a_faulty_simulator_is_named(tmp_path, rows, keys, message):
    with pytest.raises(cosim.CosimError, match=message):
        run_quietly(with_csv(tmp_path, rows, **keys), None)
