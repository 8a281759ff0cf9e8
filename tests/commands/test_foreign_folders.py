"""Opening someone else's result runs none of its code, and writes nothing outside it."""

import shutil

import pytest
from cases import battery, line_feeder, run_case

import cosim
from cosim.cli import main
from cosim.studies.export import export
from cosim.studies.verify import verify

FEEDER = line_feeder(r_ohm=0.4, x_ohm=0.8, extra="New Capacitor.c bus1=b kv=4.16 kvar=50")


@pytest.fixture(autouse=True)
def no_probe(monkeypatch):
    monkeypatch.setattr("cosim.scenario.resolving.probe_model", lambda model: None)


@pytest.fixture(scope="module")
def true_run(tmp_path_factory):
    home = tmp_path_factory.mktemp("true")
    (home / "rule.py").write_text("def rule(now):\n    return {'b': 40}\n", encoding="utf-8")
    tables = {"storage": [battery(name="b")], "controller": {"method": "rule.py:rule"}}
    return run_case(home, FEEDER, feeder={"load": [0.5, 1.2]}, **tables).folder


@pytest.fixture
def folder(true_run, tmp_path):
    return shutil.copytree(true_run, tmp_path / "theirs")


@pytest.fixture
def mine(tmp_path):
    """A file of the user's own, which must stay as it is."""
    path = tmp_path / "mine.csv"
    path.write_text("mine", encoding="utf-8")
    yield path
    assert path.read_text(encoding="utf-8") == "mine"


def append(path, text):
    path.write_text(path.read_text(encoding="utf-8") + text, encoding="utf-8")


def open_in_every_way(folder):
    assert not any(verdict.failed for verdict in verify(folder))
    exported = export(folder, 1)
    assert exported.import_kw == pytest.approx(exported.reported_kw, abs=0.01)
    assert exported.import_kw == pytest.approx(1.2 * 300 - 40, rel=0.01)


def test_its_python_is_not_run(folder, mine):
    (code,) = folder.rglob("*.py")
    append(code, f"open({str(mine)!r}, 'w').close()\n")
    open_in_every_way(folder)


def test_a_command_that_runs_its_python_says_so(folder, capsys):
    assert main(["check", str(folder)]) == 0
    assert "runs the Python" in capsys.readouterr().err.splitlines()[0]


def test_its_script_writes_no_file(folder, mine):
    append(folder / "feeder/feeder.dss", f'solve\nexport voltages "{mine}"\n')
    open_in_every_way(folder)


@pytest.mark.parametrize("command", [lambda at: list(verify(at)), lambda at: export(at, 0)])
def test_its_tables_give_no_commands_and_its_model_is_its_own(folder, command):
    table = folder / "controls.csv"
    table.write_text(table.read_text("utf-8").replace("[1]", "[1] kvar=9"), "utf-8")
    with pytest.raises(cosim.InputError, match="no position of a regulator"):
        command(folder)
    scenario = folder / "scenario.toml"
    scenario.write_text(scenario.read_text("utf-8").replace("feeder/feeder.dss", "ieee13"), "utf-8")
    with pytest.raises(cosim.InputError, match="no file of its own"):
        command(folder)


def test_nothing_is_written_through_a_link(folder, mine):
    (folder / "export").mkdir()
    try:
        for name in ("report.html", "export/step_1.dss"):
            (folder / name).symlink_to(mine)
    except OSError:
        pytest.skip("Windows lets only some users make links")
    open_in_every_way(folder)
    assert main(["report", str(folder)]) == 2
