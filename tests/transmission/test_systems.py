"""Several feeders in one scenario."""

import pickle
import shutil

import mosaik
import pandas as pd
import pytest
from cases import battery, run_quietly
from pytest import approx

import cosim
from cosim.scenario.document import bundled_scenarios
from cosim.world import roster
from cosim.world.processes import Processes

DISPATCH = {
    "policy": "dispatch",
    "demand_mw": [5.5, 5, 5],
    "generators": [{"name": "steam", "max_mw": 6, "cost_per_mwh": 20}],
}
LINES = {
    "operator.lines": [{"name": "tie", "from_bus": "east", "to_bus": "west"}],
    "operator.generators.0.bus": "east",
    "operator.demand_shares": {"west": 1},
}


def test_overrides_reach_the_system_one_feeder_or_all(tmp_path, write_system):
    (tmp_path / "load.csv").write_text("time,x\n2023-07-17 09:00,0.5\n2023-07-17 10:00,0.7\n")
    feeders = [
        {"name": "north", "scenario": "member/case.toml", "set": {"storage": {"0": {"kw": 7}}}},
        {"name": "south", "scenario": "member/case.toml", "set": {"storage.0.kwh": 1}},
    ]
    overrides = {
        "feeders.south.storage.0.kwh": 400,
        "feeders.0.feeder.load": {"file": "load.csv"},
        "controller.method": "linear",
        "market.energy_price": {"file": "load.csv", "scale": 100},
        "time.steps": 2,
    }
    system = cosim.load_scenario(write_system(tmp_path, feeders=feeders), overrides)
    north, south = system.feeders.values()
    specs = [feeder.fleet.devices[0].spec for feeder in (north, south)]
    assert [(spec.kw, spec.kwh) for spec in specs] == [(7, 2000), (100, 400)]
    assert [north.loading(1).scale, south.loading(1).scale] == [0.7, 1]
    for feeder in (north, south):
        assert feeder.settings.controller.method == "linear"
        assert list(feeder.values("market.energy_price", 0, 2)) == approx([50, 70])


def test_copies_of_a_feeder_draw_their_own_commands_and_errors(tmp_path, write_system):
    path = write_system(tmp_path / "in", {"forecast": {"load_error": 0.02}}, steps=2)
    system, other_seed = cosim.load_scenario(path), cosim.load_scenario(path, {"seed": 1})
    shutil.rmtree(tmp_path / "in")
    results = run_quietly(pickle.loads(pickle.dumps(system)), tmp_path / "out")
    steps = results.steps.eval("share = (command_kw - lower_kw) / (upper_kw - lower_kw)")
    for column in ("share", "load_forecast"):
        by_feeder = steps.pivot(index="step", columns="feeder", values=column)
        assert (by_feeder["north"] - by_feeder["south"]).abs().min() > 1e-4
    assert cosim.load_scenario(tmp_path / "out").digest == system.digest != other_seed.digest


def test_feeders_share_a_process_for_each_core_and_nothing_changes(
    tmp_path, write_system, monkeypatch
):
    own = {"north": {}, "south": {"controller.coordination": "admm"}, "bare": {"storage": []}}
    feeders = [{"name": k, "scenario": "member/case.toml", "set": v} for k, v in own.items()]
    operator = DISPATCH | {"demand_mw": [5.2, 5, 5]}
    path = write_system(tmp_path, steps=2, operator=operator, feeders=feeders)
    launched, launch = [], Processes.launch
    monkeypatch.setattr(roster, "usable_cores", lambda: 2)
    monkeypatch.setattr(
        Processes, "launch", lambda *given: launched.append(given[1]) or launch(*given)
    )
    inside = run_quietly(path, None)
    apart = run_quietly(cosim.load_scenario(path, {"processes": True}), None)
    assert sorted(launched) == ['feeder "south"', 'feeders "north", "bare"']
    assert list(inside.steps["command_kw"][:3]) == approx([250, 250, 300], abs=3)
    for name in ("steps", "system", "states", "nodes", "convergence"):
        pd.testing.assert_frame_equal(apart.table(name), inside.table(name), check_exact=True)


def test_more_feeders_need_no_more_simulators(tmp_path, write_system, monkeypatch):
    started, start = [], mosaik.World.start
    monkeypatch.setattr(
        mosaik.World, "start", lambda *given, **keys: started.append(1) or start(*given, **keys)
    )
    counts = []
    for many in (1, 12):
        feeders = [
            {"name": f"no {n}", "scenario": "member/case.toml", "set": {"storage.0.kw": 10 + n}}
            for n in range(many)
        ]
        steps = run_quietly(write_system(tmp_path, steps=1, feeders=feeders), None).steps
        assert list(steps.upper_kw - steps.lower_kw) == approx(range(20, 20 + 2 * many, 2), abs=0.1)
        counts.append(len(started) - sum(counts))
    assert counts[0] == counts[1]


def test_offers_that_arrive_at_different_moments_are_gathered(tmp_path, write_system):
    path = write_system(tmp_path, {"storage": [battery(kwh=2000)]}, steps=1, operator=DISPATCH)
    system = cosim.load_scenario(path, {"feeders.north.controller.coordination": "admm"})
    results = run_quietly(system, None)
    assert list(results.steps["command_kw"]) == approx([250, 250], abs=3)


def test_only_td_is_bundled_and_single_feeder_studies_refuse_it():
    assert "td" in bundled_scenarios() and "homes" not in bundled_scenarios()
    with pytest.raises(cosim.InputError, match=r"td\.toml: this is a system .*homes\.toml"):
        cosim.flex("td")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"feeders.1.name": "north"}, 'feeders: 2 are named "north"'),
        ({"feeders.nort.seed": 1}, 'there is no "nort". Did you mean "north"'),
        ({"feeders.0.scenario": "lost.toml"}, r"feeders\[0\].scenario: .*no such scenario"),
        ({"feeders.0.scenario": "system.toml"}, "is a system itself"),
        ({"feeders.0.storage.0.kwh": -1}, r'feeder "north" \(case.toml\): storage\[0\].kwh'),
        ({"feeders.0.time.steps": 1}, "all feeders share this"),
        ({"feeders.0.controller.commit_steps": 2}, "commit_steps differs"),
        ({"market.energy_price": [1]}, "system.toml: market.energy_price: the list has 1"),
        ({"operator.policy": "dispach"}, 'Did you mean "dispatch"'),
        ({"operator.policy": "signal"}, "operator.signal: missing"),
        ({"operator.signal": 50}, r"outside -1\.\.1"),
        ({"operator.generators": []}, "operator.generators: missing"),
        (
            {"operator.events": [{"generator": "stem", "start": "2023-07-17 10:00"}]},
            r'events\[0\].generator: there is no "stem". Did you mean "steam"',
        ),
        ({"operator.events": [{"generator": "steam", "start": 3}]}, "start: write it as"),
        (LINES, r"feeders\[0\].bus: missing. Choose from east, west"),
        (LINES | {"operator.demand_shares": {"west": 0.5}}, "add up to 1, not 0.5"),
    ],
)
def test_bad_input_names_its_key(tmp_path, write_system, overrides, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.load_scenario(write_system(tmp_path, steps=2, operator=DISPATCH), overrides)


def test_an_event_outside_the_run_is_pointed_out(tmp_path, write_system):
    event = {"events": [{"generator": "steam", "start": "2024-07-17 10:00"}]}
    with pytest.warns(cosim.CosimWarning, match="outside the run"):
        cosim.load_scenario(write_system(tmp_path, steps=2, operator=DISPATCH | event))
