"""`cosim init`, `check` and `export` as a user types them."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import STIFF, battery, line_feeder, run_case, run_quietly, write_scenario

import cosim
from cosim.cli import main
from cosim.grid.opendss.model import read_model, write_script


def cli(*arguments):
    return main([str(argument) for argument in arguments])


def test_init_names_its_file_after_the_feeder_and_never_overwrites(tmp_path, monkeypatch, capsys):
    (tmp_path / "North").mkdir()
    (tmp_path / "North/Master.dss").write_text(STIFF)
    monkeypatch.chdir(tmp_path)
    assert cli("init", "north\\master.dss") == 0
    assert 'master = "North/Master.dss"' in (tmp_path / "North.toml").read_text()
    (tmp_path / "North.toml").write_text("mine")
    assert cli("init", "North/Master.dss") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert cli("init", "North/Master.dss", "-o", "North/Master.dss", "--overwrite") == 2
    assert (tmp_path / "North.toml").read_text() == "mine"
    assert (tmp_path / "North/Master.dss").read_text() == STIFF


def test_check_says_what_was_understood_and_what_is_broken(tmp_path, capsys):
    (tmp_path / "load.csv").write_text("time,load\n2023-07-17 09:00,1\n2023-07-17 10:00,2\n")
    extra = "Show voltages\nNew Load.pump bus1=b kv=4.16 kw=0 status=fixed"
    script = line_feeder(amps=60, source_pu=0.94, extra=extra)
    path = write_scenario(
        tmp_path, script, storage=[battery(count=7)], feeder={"load": {"file": "load.csv"}}
    )
    assert cli("check", path) == 0
    said = capsys.readouterr().out
    amps = 600 / (3**0.5 * 4.16 * 0.94)
    for fact in (
        "2 buses, 6 nodes, 60 Hz",
        "4.16 kV (2 buses)",
        'line 5: skipped "show"',
        '1 load that feeder.load cannot scale: "pump"',
        "7 storage, 700 kW, 1,400 kWh",
        "feeder.load: load.csv",
        "range 1 to 2",
        "the horizon shrinks from step 1",
        "step 1, heavy load, devices at zero: import 600.0 kW",
        "6 below v_min_pu",
        "3 over their rating",
        f"{amps:.0f} A of 60",
    ):
        assert fact in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file_opens_as_windows_saves_it(tmp_path, encoding):
    path = write_scenario(tmp_path, storage=[battery(name="Café")])
    digest = cosim.load_scenario(path).digest
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert cosim.load_scenario(path).digest == digest


def test_export_refuses_what_it_cannot_do_and_its_script_is_a_model(tmp_path, capsys):
    results, script = run_case(tmp_path, storage=[battery()]), tmp_path / "one.dss"
    assert cli("export", results.folder, "--step", 1, "-o", script) == 0
    for arguments, message in (
        (("--step", 2), "Its steps are 0 to 1"),
        (("--step", -1), "no such step"),
        (("--step", 0, "--feeder", "other"), 'no feeder "other"'),
        (("--step", 0, "-o", script), "--overwrite"),
    ):
        assert cli("export", results.folder, *arguments) == 2
        assert message in capsys.readouterr().err
    again = cosim.load_scenario(tmp_path / "case.toml", {"feeder.master": script})
    reading = again.open_feeder().solve(again.loading(0), np.full(3, 10 + 0j)).reading
    assert reading.import_kw == pytest.approx(results.steps.actual_kw[1] - 30, abs=0.01)


def test_odd_names_stay_text_in_an_export(tmp_path, assert_exports):
    extra = "New Line.odd bus1=b bus2='-1 x=2' length=0.001"
    device = battery(bus="-1 x=2", name="=1+1 /* solve")
    assert_exports(run_case(tmp_path, line_feeder(extra=extra), storage=[device], name="=007"))


def test_several_feeders_are_checked_and_exported_by_name(tmp_path, capsys, assert_exports):
    write_scenario(tmp_path, storage=[battery()])
    path = tmp_path / "system.toml"
    path.write_text("""
        time = { start = "2023-07-17 09:00", steps = 1 }
        market = { energy_price = 40, reg_up_price = 10, reg_down_price = 10 }
        feeders = [
            { name = "north", scenario = "case.toml" },
            { name = "south", scenario = "case.toml", set = { "feeder.load" = 2 } },
        ]""")
    assert cli("check", path) == 0
    north, south = capsys.readouterr().out.split("feeder south")
    assert "import 300.0 kW" in north
    assert "import 600.0 kW" in south
    results = run_quietly(path, tmp_path / "out")
    assert cli("export", results.folder, "--step", 0) == 2
    assert "Choose from north, south" in capsys.readouterr().err
    assert_exports(results, feeder="south")


@pytest.mark.parametrize(
    ("name", "across"), [("ieee34", "ground"), ("ieee37", "phases"), ("european_lv", "ground")]
)
def test_a_published_feeder_keeps_its_promises(tmp_path, monkeypatch, shared, name, across):
    monkeypatch.setenv("COSIM_DATA", str(shared / "data/feeders"))
    assert cli("init", name, "-o", tmp_path / "first.toml") == 0
    short = {"time.steps": 2, "controller.horizon_steps": 2, "operator.policy": "corners"}
    scenario = cosim.load_scenario(tmp_path / "first.toml", short)
    out = run_quietly(scenario, tmp_path / "out").folder
    assert cosim.load_scenario(out).digest == scenario.digest
    replay = [sys.executable, shared / "tools/replay.py", out / "scenario.toml", out]
    done = subprocess.run([*replay, "--promise", "--across", across], capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_public_model_keeps_its_digest_when_saved(tmp_path, shared, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/feeders.py"))
    for name, master in benchmark["MASTERS"].items():
        model = read_model(shared / "data/feeders" / master)
        assert read_model(write_script(model, tmp_path / name)).digest == model.digest, name


def test_prices_as_published_are_the_same_inputs_as_the_tidy_ones(shared):
    tidy, raw = (
        cosim.load_scenario(shared / f"scenarios/{name}.toml", {"name": "same"})
        for name in ("ieee123", "ieee123_raw_prices")
    )
    assert raw.digest == tidy.digest


def test_check_tells_of_default_ratings_the_census_and_the_guard_without_a_device(tmp_path, capsys):
    extra = """New Line.bare bus1=b bus2=c
New Transformer.bare buses=[c d] kvs=[4.16 0.48]
New Transformer.rated buses=[c e] kvs=[4.16 0.48] kvas=[75 75]
New Fault.f bus1=c.1 phases=1 r=1e5
Set ControlMode=Off"""
    assert cli("check", write_scenario(tmp_path, line_feeder(extra=extra))) == 0
    said = capsys.readouterr().out
    for fact in (
        '1 line with only OpenDSS\'s default rating of 400 A: "bare"\n',
        '1 transformer with only OpenDSS\'s default rating of 1,000 kVA: "bare"\n',
        '"Fault.f": a fault is in the circuit',
        "agrees with the script as written, which imports 300.1 kW",
        "0 capacitors; off",
        "devices    none",
    ):
        assert fact in said


def test_check_tells_what_it_read_of_a_transmission_case(capsys):
    assert cli("check", "td_ac") == 0
    said = capsys.readouterr().out
    assert "td_ac.m, in service: 5 buses, 3 generators, 7 branches; 146.0 MW" in said
    assert "offices at bus 4, 10 times" in said
