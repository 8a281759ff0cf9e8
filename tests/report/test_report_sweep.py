"""A sweep ranks by benefit, and only what kept its promises."""

import pandas as pd
import pytest

import cosim
from cosim.report.sweep import overview, page
from cosim.store.folder import ResultFolder

CLEAN = {
    "complete": True, "reason": "", "folder": "", "moved_mwh": 1.0, "offered_mwh": 2.0,
    "delivered_share": 1.0, "missed_commands": 0, "exceeded_steps": 0, "worsened_steps": 0,
    "relaxed_steps": 0, "comfort_violations": 0,
}  # fmt: skip


def sweep_of(tmp_path, varied, *rows):
    """A folder with these synthetic rows."""
    folder = ResultFolder.create(tmp_path / "sweep")
    table = pd.DataFrame([CLEAN | row | {"case": case} for case, row in enumerate(rows)])
    folder.write_table("sweep.csv", table)
    counts = {"finished": int(table["complete"].sum()), "failed": 0, "runs": 0}
    complete = bool(table["complete"].all())
    folder.write_summary(
        "sweep", {"complete": complete, "scenario": "s", "varied": varied} | counts
    )
    return cosim.load_results(folder.path)


@pytest.mark.parametrize(
    "fault",
    [
        {"missed_commands": 1, "delivered_share": 0.9},
        {"exceeded_steps": 2, "worsened_steps": 2},
        {"relaxed_steps": 1},
        {"comfort_violations": 1},
    ],
)
def test_a_case_with_a_fault_is_never_the_best(tmp_path, fault):
    rows = {"benefit": 99.0, "moved_mwh": 9.0} | fault, {"benefit": 5.0}, {"benefit": 7.0}
    results = sweep_of(tmp_path, {"size": [1, 2, 3]}, *rows)
    assert results.ranking["case"].tolist() == [2, 1, 0]
    assert results.ranking["rank"].isna().tolist() == [False, False, True]
    shown = overview(results)
    assert [tile.value for tile in shown.headlines[:2]] == ["7.00", "1"]
    assert "size=3" in shown.verdict.text and shown.verdict.level == "warning"
    assert "size=3" in results.describe().splitlines()[2]


def test_seeds_are_averaged_and_one_bad_seed_costs_the_rank(tmp_path):
    rows = [{"benefit": value} for value in (9.0, 1.0, 6.0, 6.0, 8.0, 8.0, 20.0, None)]
    rows[5] |= {"missed_commands": 1}
    rows[7] |= {"complete": False, "reason": "failed."}
    ranking = sweep_of(tmp_path, {"size": [1, 2, 3, 4], "seed": [0, 1]}, *rows).ranking
    assert ranking["label"].tolist() == ["size=2", "size=1", "size=3", "size=4"]
    assert ranking["benefit"].tolist() == pytest.approx([6, 5, 8, float("nan")], nan_ok=True)
    assert ranking["faults"].tolist()[2:] == ["seed 1: missed 1 command", "seed 1: unfinished"]


def test_where_all_have_faults_none_is_the_best(tmp_path):
    results = sweep_of(tmp_path, {"size": [1, 2]}, *[{"benefit": 1.0, "relaxed_steps": 1}] * 2)
    assert "no case is the best" in overview(results).verdict.text
    assert not [tile for tile in overview(results).headlines if "benefit" in tile.label]


def test_a_feeder_that_is_overloaded_anyway_is_ranked_but_not_green(tmp_path):
    rows = [{"benefit": value, "exceeded_steps": 3} for value in (1.0, 2.0)]
    shown = overview(sweep_of(tmp_path, {"size": [1, 2]}, *rows))
    assert shown.verdict.level == "warning" and shown.headlines[0].value == "2.00"
    assert "beyond a limit or rating in 3 steps" in shown.headlines[0].detail


def test_a_sweep_without_a_finished_case_has_a_page(tmp_path):
    folder = ResultFolder.create(tmp_path / "sweep")
    rows = {"case": [0, 1], "complete": False, "reason": "failed.", "folder": ""}
    folder.write_table("sweep.csv", pd.DataFrame(rows))
    facts = {"complete": False, "scenario": "s", "finished": 0, "failed": 2, "runs": 2}
    folder.write_summary("sweep", facts | {"varied": {"size": [1, 2]}})
    results = cosim.load_results(folder.path)
    assert page(results).verdict.level == "bad" and "2 FAILED" in results.describe()


def test_a_mean_over_seeds_has_its_confidence_interval(tmp_path):
    results = sweep_of(tmp_path, {"seed": [0, 1, 2]}, *({"benefit": v} for v in (9.0, 10.0, 11.0)))
    half = 4.3027 / 3**0.5  # Student's t for two degrees of freedom, from a table
    ends = results.ranking.loc[0, ["benefit_low", "benefit_high"]].tolist()
    assert ends == pytest.approx([10 - half, 10 + half], abs=1e-3)
    assert "7.51586" in results.describe()


def test_under_forecast_errors_the_stated_confidence_is_the_promise(tmp_path):
    def row(missed, **others):
        figures = {"missed_commands": missed, "delivered_share": 1 - missed / 20, "steps": 20}
        return figures | {"benefit": 1.0, "confidence": 0.95} | others

    rows = row(2), row(0), row(2), row(1), row(1, worsened_steps=9), row(0)
    ranking = sweep_of(tmp_path, {"size": [1, 2, 3], "seed": [0, 1]}, *rows).ranking
    assert ranking["rank"].notna().tolist() == [True, False, False]
    assert "92.5%, below its confidence of 95%" in ranking["faults"][1]


def test_in_a_power_system_the_value_to_it_decides(tmp_path):
    rows = {"benefit": 9.0, "flexibility_value": -4.0}, {"benefit": 2.0, "flexibility_value": 3.0}
    results = sweep_of(tmp_path, {"scheme": ["a", "b"]}, *rows)
    assert "scheme=b, and a value of 3.00 to the system" in overview(results).verdict.text
