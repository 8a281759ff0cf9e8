"""The verdict hides nothing, and the page is written for whatever a folder holds."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import battery, line_feeder, make_scenario, pv, run_case, run_quietly

import cosim
from cosim import status
from cosim.cli import main
from cosim.plant.feeder import FeederPlant
from cosim.report.run import overview
from cosim.report.writing import write_report
from cosim.wording import number


def findings(results, level):
    return " ".join(f.text for f in overview(results).verdict.findings if f.level == level)


def at_step(step, **cells):
    return lambda steps: steps.assign(
        **{name: steps[name].mask(steps["step"] == step, value) for name, value in cells.items()}
    )


def test_a_clean_run_is_called_good(tiny):
    page = overview(tiny)
    assert page.verdict.level == "good"
    assert "Every command was delivered, and no limit was broken" in page.verdict.text
    steps = tiny.steps
    expected = [
        tiny.summary["benefit"],
        steps.eval("abs(actual_kw - passive_kw)").sum() * 0.5 / 1e3,
        steps.eval("base_kw - lower_kw").mean(),
        steps.eval("upper_kw - base_kw").mean(),
        steps["curtailed_kw"].sum() * 0.5 / 1e3,
    ]
    assert [float(tile.value) for tile in page.headlines[:5]] == pytest.approx(expected, rel=5e-3)


def test_misses_of_the_linear_method_count_though_its_status_is_ok(linear):
    missed = (~linear.steps["delivered"]).sum()
    assert missed and (linear.steps["status"] == "ok").all()
    assert overview(linear).verdict.level == "bad"
    assert f"{missed} of 4 commands" in overview(linear).verdict.text


@pytest.mark.parametrize(
    ("cells", "level", "words"),
    [
        (
            {"within_limits": False, "voltage_excess_pu": 0.003},
            "bad",
            "by up to 0.003 pu at step 5",
        ),
        ({"within_limits": False, "current_excess": 0.04}, "bad", "by up to 4% at step 5"),
        ({"delivered": False}, "bad", "1 command was missed"),
        ({"status": "comfort_broken"}, "bad", "outside its comfort limits"),
        ({"status": "narrowed+network_relaxed"}, "warning", "(network_relaxed), first at step 5"),
        ({"status": "unconverged"}, "warning", "iteration limit"),
        ({"status": "something_new"}, "warning", "(something_new)"),
    ],
)
def test_one_bad_step_changes_the_verdict(tiny, altered, cells, level, words):
    results = altered(tiny, steps=at_step(5, **cells))
    assert overview(results).verdict.level == level
    assert overview(results).verdict.text != overview(tiny).verdict.text
    assert words in findings(results, level)


def test_widened_limits_are_not_called_held(tmp_path):
    results = run_case(tmp_path, line_feeder(source_pu=1.06), pv=[pv()], time={"steps": 1})
    assert overview(results).verdict.level == "warning"
    assert (
        "beyond a limit or rating in 1 step, as it is with idle" in overview(results).verdict.text
    )
    assert "up to 6 limits" in findings(results, "warning")
    assert 'id="states"' not in write_report(results).read_text(encoding="utf-8")


@pytest.mark.parametrize("finished", [0, 2])
def test_a_stopped_run_gets_a_report_that_says_so(tmp_path, monkeypatch, capsys, finished):
    measure = FeederPlant.measure

    def failing(plant, step, *more):
        if step == finished:
            raise cosim.RunError("made to fail.")
        return measure(plant, step, *more)

    monkeypatch.setattr(FeederPlant, "measure", failing)
    with pytest.raises(cosim.RunError):
        run_quietly(
            make_scenario(tmp_path, storage=[battery()], time={"steps": 4}), tmp_path / "out"
        )
    if finished:
        with (tmp_path / "out/setpoints.csv").open("a") as table:
            table.write("2,case,half a ro")
    assert main(["report", str(tmp_path / "out")]) == 0
    assert "report.html" in capsys.readouterr().out
    text = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert f"Incomplete: {finished} of 4 steps finished." in text
    assert ('id="map"' in text) == bool(finished)


def test_a_folder_without_results_is_refused(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "not a result folder" in capsys.readouterr().err


def test_the_notebook_display_is_small_and_escaped(tiny, altered, hostile):
    html = altered(tiny, {"scenario": hostile})._repr_html_()
    assert "Every command was delivered" in html and ".plot_interval()" in html
    assert "<img" not in html and "<script" not in html and len(html) < 20_000


def test_a_long_run_is_thinned_without_losing_its_worst_step(tiny, altered):
    repeats, spike = 750, 3777

    def lengthened(table):
        shift = np.repeat(8 * np.arange(repeats), len(table))
        long = table.iloc[np.tile(np.arange(len(table)), repeats)].reset_index(drop=True)
        long[long.columns.intersection(["step", "for_step"])] += shift[:, None]
        if "time" in long:
            long["time"] += pd.to_timedelta(30 * shift, "min")
            return at_step(spike, actual_kw=4321.0, delivered=False)(long)
        return long

    tables = ("steps", "setpoints", "states", "kinds", "nodes", "lines", "plans")
    results = altered(tiny, {"steps": 8 * repeats}, **dict.fromkeys(tables, lengthened))
    path = write_report(results)
    assert path.stat().st_size < 10e6
    delivered = next(t for t in results.plot_interval().data if t.name == "Delivered")
    assert len(delivered.y) < 2500 and max(delivered.y) == 4321
    page = path.read_text(encoding="utf-8")
    horizon = json.loads(re.search(r'id="horizon".*?json">(.*?)</script>', page, re.S)[1])
    assert any(f"step {spike}," in s["label"] for s in horizon["layout"]["sliders"][0]["steps"])


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (100, "100"), (1234567.8, "1,234,568"), (-0.012345, "-0.0123"), (3e-9, "3e-09")],
)
def test_numbers_read_plainly(value, text):
    assert number(value) == text


def test_the_manual_names_every_table_column_key_status_and_chart(tiny):
    manual = (Path(__file__).parents[2] / "docs/results.md").read_text(encoding="utf-8")
    columns = [tiny.table(name).columns for name in tiny.table_names if name != "devices"]
    statuses = [word for name, word in vars(status).items() if word == name.lower()]
    plots = [f"plot_{name}" for name in tiny.plot_names]
    names = {*tiny.table_names, *np.concatenate(columns), *tiny.summary, *statuses, *plots}
    assert sorted(names - set(re.findall(r"`(\w+)", manual))) == []
