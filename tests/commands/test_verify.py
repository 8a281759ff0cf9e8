"""`cosim verify` passes true runs of every kind of model, and fails edited ones."""

import shutil
from argparse import Namespace

import pandas as pd
import pytest
import tomli_w
from cases import battery, line_feeder, pv, run_case, run_quietly, write_scenario
from odd_models import AT_C, HELD, SNAPSHOTS, TIME_SERIES, model

import cosim
from cosim.commands.verify import execute
from cosim.studies.export import export
from cosim.studies.verify import verify

pytestmark = pytest.mark.filterwarnings("ignore::cosim.errors.CosimWarning")
SERVICE = line_feeder(
    r_ohm=0.4,
    x_ohm=0.8,
    amps=120,
    extra="New Transformer.t buses=[b c] kvs=[4.16 4.16] kvas=[150 150] xhl=2",
)


@pytest.fixture(autouse=True)
def no_probe(monkeypatch):
    monkeypatch.setattr("cosim.scenario.resolving.probe_model", lambda model: None)


@pytest.fixture(scope="module")
def true_run(tmp_path_factory):
    devices = [battery(bus="c", kw=400, kwh=4000), battery(bus="b.1", kw=200, kwh=2000)]
    feeder = {"max_import_kw": [700, 650, 700], "max_export_kw": 900, "source_pu": [1, 1.01, 1]}
    folder = tmp_path_factory.mktemp("true")
    tables = {"format": 2, "feeder": feeder, "operator": {"policy": "upper"}}
    return run_case(folder, SERVICE, storage=devices, **tables).folder


def failed(folder):
    return [name for verdict in verify(folder) for name in verdict.failed]


def test_a_true_run_passes_and_its_worst_figures_are_printed(true_run, capsys):
    assert execute(Namespace(folder=true_run)) == 0
    said = capsys.readouterr().out
    for line in ("losses_kw", "command_kw missed", "transformer over its limit", "max_import_kw"):
        assert line in said


@pytest.mark.parametrize(
    ("table", "column", "change", "failure"),
    [
        ("setpoints", "p_kw", 0.5, "actual_kw"),
        ("setpoints", "q_kvar", 1, "actual_kvar"),
        ("steps", "losses_kw", 0.5, "losses_kw"),
        ("steps", "actual_kw", float("nan"), "actual_kw"),
        ("steps", "max_line_loading", 0.01, "max_line_loading"),
        ("steps", "max_transformer_loading", 0.01, "max_transformer_loading"),
        ("steps", "max_unbalance", 0.001, "max_unbalance"),
        ("steps", "source_pu", 0.001, "each voltage"),
        ("steps", "command_kw", -5, "command_kw missed"),
        ("steps", "upper_kw", -5, "command_kw outside its interval"),
        ("steps", "status", "+network_relaxed", "network_relaxed"),
    ],
)
def test_an_edited_table_fails(true_run, tmp_path, capsys, table, column, change, failure):
    path = shutil.copytree(true_run, tmp_path / "edited") / f"{table}.csv"
    rows = pd.read_csv(path)
    rows.loc[len(rows) - 1, column] += change
    rows.to_csv(path, index=False)
    assert execute(Namespace(folder=path.parent)) == 1
    assert failure in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.parametrize(
    ("old", "new", "failure"),
    [
        ("v_min_pu = 0.95", "v_min_pu = 0.999", "below v_min_pu"),
        ("max_unbalance = 0.02", "max_unbalance = 0.0001", "above max_unbalance"),
        ("650.0", "600.0", "beyond max_import_kw"),
        ("normamps=120", "normamps=60", "line over its limit"),
        ("xhl=2", "xhl=2 normhkva=20", "transformer over its limit"),
    ],
)
def test_a_tighter_limit_than_the_run_kept_fails(true_run, tmp_path, old, new, failure):
    folder = shutil.copytree(true_run, tmp_path / "edited")
    for path in (folder / "scenario.toml", folder / "feeder/feeder.dss"):
        path.write_text(path.read_text().replace(old, new))
    assert failure in failed(folder)


def test_a_system_is_replayed_feeder_by_feeder(tmp_path):
    write_scenario(tmp_path, SERVICE, pv=[pv()])
    members = [{"name": name, "scenario": "case.toml"} for name in ("north", "south")]
    members[1]["set"] = {"feeder.load": 0.5}
    time = {"start": "2023-07-17 09:00", "steps": 2}
    market = {"energy_price": 30, "reg_up_price": 5, "reg_down_price": 5}
    document = {"feeders": members, "time": time, "market": market}
    (tmp_path / "both.toml").write_text(tomli_w.dumps(document))
    results = run_quietly(cosim.load_scenario(tmp_path / "both.toml"), tmp_path / "out")
    assert [(v.feeder, v.failed) for v in verify(results.folder)] == [("north", []), ("south", [])]


def test_shapes_and_series_for_single_loads_are_replayed(tmp_path):
    script = model(
        f"New Load.x {AT_C} kw=10 pf=0.9 daily=kw; New Load.y {AT_C} kw=9 daily=kw status=exempt; "
        f"New Load.z {AT_C} kw=30 kvar=20 model=6; New Load.w {AT_C} kw=20 daily=p"
        "|Set LoadMult=0.8 %Growth=10 Year=3"
    )
    loads = [{"name": "z", "factor": [0.5, 2, 1]}, {"name": "w", "kw": [70, 0, 5]}]
    feeder = {"load_shapes": "daily", "load": [1, 0.7, 1.1]}
    time = {"start": "2023-03-12 00:30", "zone": "America/Chicago", "step_minutes": 90, "steps": 3}
    results = run_case(tmp_path, script, feeder=feeder, loads=loads, time=time, pv=[pv()])
    assert failed(results.folder) == []


EVERY_KIND = [
    *((name, text, "none") for name, text in (SNAPSHOTS | HELD).items()),
    *((name, text, mode) for name, text in TIME_SERIES.items() for mode in ("daily", "yearly")),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text", "mode"), EVERY_KIND, ids=[f"{k[0]}, {k[2]}" for k in EVERY_KIND]
)
def test_a_run_on_each_kind_of_model_is_replayed_and_exported(tmp_path, name, text, mode):
    feeder = {"load_shapes": mode, "load": [1, 0.7, 1.1]}
    time = {"start": "2023-01-01 00:00", "steps": 3}
    tables = {"format": 2, "feeder": feeder, "time": time, "operator": {"policy": "corners"}}
    results = run_case(tmp_path, model(text), storage=[battery(kw=900, kwh=4000)], **tables)
    assert failed(results.folder) == []
    assert export(results.folder, 1).import_kw == pytest.approx(
        results.steps.actual_kw[1], abs=0.02
    )
    assert cosim.load_scenario(results.folder).digest == results.summary["inputs_digest"]
