"""Bad input gets one line that names the file, the key and the remedy."""

import io

import numpy as np
import pytest
from cases import battery, building, flexible_load, make_scenario, pv, step_by_hand, write_scenario

import cosim
from cosim.cli import main
from cosim.messages import Injections

MISTAKES = [
    ({"storage": [battery(kwhh=5)]}, "kwhh", '"kwh"'),
    ({"storage": [battery(bus="bb")]}, "bus", '"b"'),
    ({"storage": [battery(bus="b.1", conn="delta")]}, "storage[0]", "two"),
    ({"storage": [battery(kwh=-1)]}, "kwh", "0"),
    ({"storage": [battery(kw=float("nan"))]}, "kw", "finite"),
    ({"storage": [battery(initial_soc=50)]}, "initial_soc", "1"),
    ({"storage": [battery(max_soc=0.4)]}, "initial_soc", "max_soc"),
    ({"storage": [battery(plant={"kwhh": 5})]}, "plant", "kwh"),
    ({"storage": [battery(plant={"kwh": -5})]}, "plant", "0"),
    ({"storage": [battery(name="x"), battery(name="x")]}, "name", '"x"'),
    ({"hvac": [building(min_c=30)]}, "min_c", "Swap"),
    ({"hvac": [building(mode="cool")]}, "mode", "cooling"),
    ({"flexible_load": [flexible_load(min_kw=50)]}, "min_kw", "Swap"),
    ({"hvac": [building()], "weather": {"outdoor_c": None}}, "weather.outdoor_c", "hvac"),
    ({"feeder": {"master": "feder.dss"}}, "feeder.master", "feeder.dss"),
    ({"feeder": {"load": [1]}}, "feeder.load", "2"),
    ({"feeder": {"v_min_pu": 1.1}}, "feeder.v_min_pu", "below"),
    ({"time": {"start": "noon"}}, "time.start", "2023-07-17 09:00"),
    ({"time": {"steps": 0}}, "time.steps", "1"),
    ({"controller": {"commit_steps": 3}}, "controller.commit_steps", "horizon_steps"),
    ({"controller": {"method": "AC "}}, "controller.method", "ac"),
    ({"forecast": {"pv_error": 15}}, "forecast.pv_error", "0.5"),
    ({"operator": {"policy": "corner"}}, "operator.policy", "corners"),
    ({"market": None}, "market", "energy_price"),
    ({"format": 99}, "format", "grade"),
]


@pytest.mark.parametrize(("tables", "key", "remedy"), MISTAKES, ids=[m[1] for m in MISTAKES])
def test_mistake_in_the_scenario(tmp_path, capsys, tables, key, remedy):
    path = write_scenario(tmp_path, **({"pv": [pv()]} | tables))
    assert main(["run", str(path), "-o", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert line.startswith("error: case.toml: ")
    assert remedy in line.partition(key)[2], line
    assert not printed.out
    assert not (tmp_path / "out").exists()


def test_set_reaches_the_run(tmp_path):
    path = write_scenario(tmp_path, flexible_load=[flexible_load()])
    settings = ["--set", "flexible_load.0.max_kw=70", "--set", "operator.policy=upper"]
    assert main(["run", str(path), "-o", str(tmp_path / "out"), *settings]) == 0
    np.testing.assert_allclose(cosim.load_results(tmp_path / "out").steps.actual_kw, 370, atol=0.05)


@pytest.fixture
def scenario(tmp_path):
    return make_scenario(tmp_path, feeder={"load": [1, 1]}, storage=[battery()])


def test_controller_says_what_to_call_first(scenario):
    controller = cosim.Controller(scenario)
    with pytest.raises(cosim.InputError, match="observe"):
        controller.aggregate(cosim.Operator(scenario).prices(0))
    with pytest.raises(cosim.InputError, match="aggregate"):
        controller.disaggregate(cosim.Command(0, np.array([300.0])))


def test_command_must_be_a_number(scenario):
    with pytest.raises(cosim.InputError):
        step_by_hand(scenario, [np.nan, 300])


@pytest.mark.parametrize("p_kw", [[10.0], [10.0] * 4, [np.nan] * 3])
def test_set_points_must_be_one_number_a_port(scenario, p_kw):
    with pytest.raises(cosim.InputError):
        cosim.Plant(scenario).apply(Injections(np.array(p_kw), np.zeros(len(p_kw))))


def test_plant_cannot_step_past_its_series(scenario):
    plant, idle = cosim.Plant(scenario), Injections(np.zeros(3), np.zeros(3))
    plant.apply(idle)
    plant.apply(idle)
    with pytest.raises(cosim.InputError):
        plant.apply(idle)


def test_a_controller_stepped_by_hand_does_not_pass_for_a_distributed_one():
    scenario = cosim.load_scenario("tiny", {"controller.coordination": "admm"})
    with pytest.raises(cosim.InputError, match=r'coordination: .* cosim\.run for "admm"'):
        cosim.Controller(scenario)


@pytest.mark.parametrize("part", ["Plant", "Controller"])
def test_the_parts_take_one_loaded_feeder(part):
    system = cosim.load_scenario("td")
    for wrong in ("tiny", system):
        with pytest.raises(cosim.InputError, match=f"{part} takes a scenario of one feeder"):
            getattr(cosim, part)(wrong)
    getattr(cosim, part)(system.feeders["homes"])


def test_a_name_outside_the_consoles_code_page(tmp_path, monkeypatch):
    path = write_scenario(tmp_path, name="Łódź", storage=[battery()])
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert main(["check", str(path)]) == 0
    console.seek(0)
    assert console.read().startswith("\\u0141ód\\u017a: ")
