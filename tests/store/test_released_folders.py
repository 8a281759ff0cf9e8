"""Result folders written by a release open, whole, in this one.

format1.zip holds what commit fb81062 wrote from the bundled `tiny` and `td`, without the reports.
"""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.cli import main

FINISHED = ("run", "system", "distributed", "flex", "validate", "sweep")


@pytest.fixture
def released(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format1.zip")) as archive:
        archive.extractall(tmp_path)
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


@pytest.mark.parametrize("kind", [*FINISHED, "unfinished_run", "unfinished_system"])
def test_a_verdict_and_a_report_are_written(released, kind):
    results = cosim.load_results(released / kind)
    assert results.summary["scenario"] in results.describe()
    assert main(["report", str(released / kind)]) == 0
    assert (released / kind / "report.html").stat().st_size > 10_000


@pytest.mark.parametrize("kind", ["run", "system"])
def test_an_unfinished_run_resumes_to_the_same_end(released, kind):
    folder = released / f"unfinished_{kind}"
    assert cosim.load_results(folder).summary["steps"] == 2
    resumed = cosim.run(folder / "scenario.toml", folder, resume=True, progress=False)
    unbroken = cosim.load_results(released / kind).steps
    assert resumed.complete
    pd.testing.assert_frame_equal(
        resumed.steps[list(unbroken)], unbroken, check_dtype=False, atol=0.01, rtol=0
    )
