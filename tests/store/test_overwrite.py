"""An old result stays whole until a new one can take its place."""

from pathlib import Path

import pytest
from cases import battery, make_scenario

import cosim
from cosim.store.recorder import Recorder

QUIET = {"progress": False, "report": False}


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def old(tmp_path):
    scenario = make_scenario(tmp_path, storage=[battery()])
    return scenario, cosim.run(scenario, tmp_path / "out", **QUIET).folder


def test_a_file_that_is_open_elsewhere_stops_it_and_nothing_is_lost(old, monkeypatch):
    (scenario, folder), rename = old, Path.rename
    before = contents(folder)

    def as_on_windows(path, target):
        if path.name == "steps.csv":
            raise PermissionError(13, "in use", str(path))
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    with pytest.raises(cosim.InputError, match=r"steps\.csv cannot be replaced.*close it"):
        cosim.run(scenario, folder, overwrite=True, **QUIET)
    assert contents(folder) == before


@pytest.mark.parametrize("failing_step", [0, 1])
def test_a_new_run_that_fails_keeps_the_old_result(old, monkeypatch, failing_step):
    (scenario, folder), record = old, Recorder.record
    before = contents(folder)

    def failing(self, step, reports):
        if step == failing_step:
            raise cosim.RunError("no.")
        return record(self, step, reports)

    with monkeypatch.context() as patch, pytest.raises(cosim.RunError, match="earlier result"):
        patch.setattr(Recorder, "record", failing)
        cosim.run(scenario, folder, overwrite=True, **QUIET)
    assert contents(folder / ".replaced" if failing_step else folder) == before
    assert cosim.run(scenario, folder, resume=True, **QUIET).complete
    assert not (folder / ".replaced").exists()
