"""Result folders written by a release open, whole, in this one.

format1.zip holds what commit fb81062 wrote from the bundled `tiny` and `td`, without the reports.
format2.zip holds what 99f67de wrote for `write_folders.py`.
"""

import json
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.cli import main

STUDIES = ("run", "system", "distributed", "flex", "validate", "sweep")
FINISHED = [
    *(f"format1/{kind}" for kind in STUDIES),
    *(f"format2/{kind}" for kind in (*STUDIES, "schedules", "td_ac", "volt_var", "compare")),
]
UNFINISHED = [
    *(f"format1/unfinished_{kind}" for kind in ("run", "system")),
    *(f"format2/unfinished_{kind}" for kind in ("run", "system", "distributed", "schedules")),
    "format2/unfinished_td_ac",
]
QUICK_TO_RESUME = [f"format2/unfinished_{kind}" for kind in ("run", "schedules", "distributed")]
QUIET = {"progress": False, "report": False}
CORRECTED_SINCE = ["firm_reserve_income"]
pytestmark = pytest.mark.filterwarnings("ignore:operator.events.* lies outside the run")


@pytest.fixture
def released(tmp_path):
    for name in ("format1", "format2"):
        with zipfile.ZipFile(Path(__file__).with_name(f"{name}.zip")) as archive:
            archive.extractall(tmp_path / name)
    return tmp_path


@pytest.mark.parametrize("kind", FINISHED)
def test_every_table_is_unchanged(released, kind):
    folder = released / kind
    results = cosim.load_results(folder)
    assert results.summary == json.loads((folder / "summary.json").read_bytes())
    files = [*folder.glob("*.csv"), *folder.glob("*.parquet")]
    assert results.table_names == sorted(file.stem for file in files) != []
    for file in files:
        found = results.table(file.stem)
        if file.suffix == ".parquet":
            pd.testing.assert_frame_equal(found, pd.read_parquet(file))
            continue
        cells = pd.read_csv(file, dtype=str, keep_default_na=False)
        assert list(found) == list(cells) and len(found) == len(cells)
        for name, column in found.items():
            if pd.api.types.is_float_dtype(column):
                assert column.equals(cells[name].replace("", "nan").map(float)), name
            else:
                texts = ["" if pd.isna(cell) else str(cell) for cell in column]
                assert texts == cells[name].tolist(), name


def slow_unless(kinds, *quick):
    return [k if k.startswith(quick) else pytest.param(k, marks=pytest.mark.slow) for k in kinds]


@pytest.mark.parametrize(
    "kind", slow_unless([*FINISHED, *UNFINISHED], "format1", "format2/td_ac", "format2/compare")
)
def test_a_verdict_and_a_report_are_written(released, kind):
    results = cosim.load_results(released / kind)
    assert ("volt_var" if "compare" in kind else results.summary["scenario"]) in results.describe()
    assert main(["report", str(released / kind)]) == 0
    assert (released / kind / "report.html").stat().st_size > 10_000


@pytest.mark.parametrize("kind", slow_unless(UNFINISHED, "format1", *QUICK_TO_RESUME))
def test_an_unfinished_run_resumes_to_the_same_end(released, kind):
    folder = released / kind
    stopped = cosim.load_results(folder)
    assert stopped.summary["steps"] == 2
    kept = stopped.steps
    resumed = cosim.run(folder / "scenario.toml", folder, resume=True, progress=False, report=False)
    unbroken = cosim.load_results(released / kind.replace("unfinished_", ""))
    withdrawn = {"cost_bound"}  # it was no bound
    assert resumed.complete and set(unbroken.summary) - withdrawn <= set(resumed.summary)
    pd.testing.assert_frame_equal(resumed.steps[: len(kept)], kept, check_dtype=False)
    for name in unbroken.table_names:
        assert list(resumed.table(name)) == list(unbroken.table(name)), name
    columns = unbroken.steps.columns.drop(CORRECTED_SINCE, errors="ignore")
    if kind.endswith(("schedules", "td_ac")):  # later schedules count losses better, and so differ
        columns = ["step", "feeder", "passive_kw", "delivered", "within_limits", "status"]
    pd.testing.assert_frame_equal(
        resumed.steps[columns], unbroken.steps[columns], check_dtype=False, atol=0.01, rtol=0
    )


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_an_unfinished_run_does_not_resume_with_another_scenario(released, version):
    folder = released / version / "unfinished_run"
    other = cosim.load_scenario(folder / "scenario.toml", {"storage.0.kwh": 500})
    with pytest.raises(cosim.InputError, match="cannot resume"):
        cosim.run(other, folder, resume=True, progress=False)


def test_format_1_is_filled_in_with_what_todays_run_records(released):
    old = cosim.load_results(released / "format1/run")
    filled, new = old._upgraded, cosim.run(old.folder / "scenario.toml", **QUIET)
    assert "extremes" not in old.table_names and "benefit" not in old.summary
    assert set(new.summary) - set(filled.summary) == {"revision"}
    assert pd.isna(filled.summary["benefit"]) and pd.isna(filled.summary["losses_mwh"])
    found = filled.table("extremes").merge(new.table("extremes"), on=["step", "quantity"])
    assert len(found) == 3 * 4 and found["limit_x"].equals(found["limit_y"])
    assert found["value_x"].tolist() == pytest.approx(found["value_y"].tolist(), abs=1e-4)
    assert not re.search(
        r"\bnan\b|n/a", old.describe() + old._repr_html_().partition("</style>")[2]
    )


def test_a_released_benefit_that_paid_reserve_twice_is_pointed_out(released):
    old = cosim.load_results(released / "format2/run")
    new = cosim.run(old.folder / "scenario.toml", **QUIET)
    assert f"without that is {new.summary['benefit']:.2f}." in old.describe()
    with pytest.warns(cosim.CosimWarning, match="also traded as energy"):
        cosim.compare([old, new], report=False)
