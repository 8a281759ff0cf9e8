"""The exchange of trial prices and schedules."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from cases import battery, run_quietly
from pytest import approx

import cosim
from cosim.simulators.operator import OperatorSimulator

UNIT = {"name": "unit", "max_mw": 10, "cost_per_mwh": 20, "cost_per_mw2h": 10}
OPERATOR = {"policy": "dispatch", "demand_mw": [1, 3, 1, 3], "generators": [UNIT]}
MEMBER = {
    "format": 2,
    "weather": None,
    "storage": [battery(kw=700, kwh=2000, initial_soc=0, wear_cost_per_mwh=0)],
    "controller": {"horizon_steps": 4, "end_energy": "free"},
}


@pytest.fixture
def system(write_system, tmp_path):
    path = write_system(tmp_path, MEMBER, format=2, operator=OPERATOR)
    return lambda **changes: cosim.load_scenario(
        path, {k.replace("__", "."): v for k, v in changes.items()}
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"controller__commit_steps": 2},
        {"market__reserve_minutes": 120},
        {"controller__method": "linear"},
        {"processes": True},
    ],
    ids=str,
)
def test_large_batteries_level_the_generation(system, changes):
    """Each alone could overturn the peak, so neither may chase a price."""
    results = run_quietly(system(**changes), None)
    assert results.table("generators").output_mw.tolist() == approx([2.6] * 4, abs=0.02)
    least = 4 * (20 * 2.6 + 10 * 2.6**2)
    summary, steps = results.summary, results.steps
    assert least + 1e-3 <= summary["system_cost"] + 2e-3 <= least + 0.05
    assert steps.command_kw.between(steps.lower_kw, steps.upper_kw).all()
    assert set(steps.status) == {"ok"}


def test_the_operator_hears_imports_and_costs_but_no_device(system, monkeypatch):
    heard, step = {}, OperatorSimulator.step

    def listening(self, time, inputs, max_advance):
        for mail in inputs.values():
            for attribute, by_sender in mail.items():
                heard.setdefault(attribute, []).extend(by_sender.values())
        return step(self, time, inputs, max_advance)

    monkeypatch.setattr(OperatorSimulator, "step", listening)
    run_quietly(system(**{"storage__0__name": "secret"}), None)
    totals = {"import_kw", "cost", "device_kw", "reserve_kw"}
    assert all(sent.keys() <= totals for sent in heard.pop("passive_forecast", ()))
    assert heard.keys() == {"schedules", "offer", "meter", "passive_meter"}
    assert all(answer.keys() == totals for answer in heard["schedules"])
    meters = [*heard["meter"], *heard["passive_meter"]]
    assert {key for meter in meters for key in meter} == {"kw", "kvar"}
    assert "secret" not in json.dumps(heard)


def test_when_the_rounds_run_out_the_best_mix_is_used_and_named(system):
    results = run_quietly(
        system(**{"operator.max_rounds": 2, "operator.gap_tolerance": 1e-7}), None
    )
    first = results.table("system").iloc[0]
    assert first.exchange_rounds == 2 and first.exchange_gap > 0.01 and first.rounds_exhausted
    assert results.steps.status[0] == "rounds_exhausted" and results.steps.delivered.all()
    assert "rounds ran out" in results.describe()


def test_a_congested_line_and_an_unforeseen_trip(system):
    dear = {"name": "dear", "bus": "city", "max_mw": 0.9, "cost_per_mwh": 200}
    results = run_quietly(
        system(
            operator__generators=[UNIT | {"bus": "coast"}, dear],
            operator__lines=[{"name": "tie", "from_bus": "coast", "to_bus": "city", "max_mw": 2.5}],
            operator__demand_shares={"city": 1},
            operator__events=[{"generator": "dear", "start": "2023-07-17 12:00"}],
            **{"feeders__*__bus": "city"},
        ),
        None,
    )
    # The tie leaves 0.9 MW to store in each light hour, and each peak lacks 1.1 MW.
    summary = results.summary
    assert results.table("flows").flow_mw.tolist() == approx([2.5] * 4, abs=1e-3)
    assert summary["passive_shortfall_mwh"] == approx(0.2 + 1.1, abs=1e-3)
    assert summary["shortfall_mwh"] <= 0.2 + 1e-3


@pytest.mark.slow
def test_forecast_errors_and_a_resume_change_nothing(system, stop_and_resume, tmp_path):
    scenario = system(forecast__load_error=0.02)
    whole = run_quietly(scenario, None)
    assert whole.steps.command_kw.between(whole.steps.lower_kw, whole.steps.upper_kw).all()
    assert whole.summary["flexibility_value"] > 30
    resumed = stop_and_resume(scenario, tmp_path / "out", 2)
    for name in ("steps", "system"):
        pd.testing.assert_frame_equal(resumed.table(name), whole.table(name), check_exact=True)


def test_a_feeder_with_a_rule_or_a_shorter_horizon_takes_part(system):
    changes = {"feeders__north__controller__method": "passive"}
    results = run_quietly(system(**changes, feeders__south__controller__horizon_steps=2), None)
    south = results.steps.query("feeder == 'south'")
    assert (south.actual_kw - 300).tolist() == approx([700, -700] * 2, abs=1)


def test_a_distributed_feeder_is_refused_by_name(system):
    with pytest.raises(cosim.InputError, match=r'"admm" keeps the costs.*offers = "interval"'):
        system(controller__coordination="admm")


@pytest.mark.slow
def test_td_with_its_trip_planned_beats_intervals_and_passive_feeders():
    costs = {
        offers: run_quietly(
            cosim.load_scenario(
                "td", {"operator.events.0.planned": True, "operator.offers": offers}
            ),
            None,
        ).summary
        for offers in ("schedules", "interval")
    }
    ours, theirs = costs["schedules"], costs["interval"]
    assert ours["system_cost"] < min(theirs["system_cost"], ours["passive_system_cost"])
    assert ours["flexibility_value"] > theirs["flexibility_value"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "size"), [(2, 1), (3, 3), (0, 6)])
def test_it_gets_nearly_all_that_one_planner_would(shared, tmp_path, seed, size):
    tool = [
        sys.executable,
        shared / "tools/cooptimum.py",
        tmp_path,
        f"--seed={seed}",
        f"--size={size}",
    ]
    passive, least = map(float, subprocess.check_output(tool).split())
    cost = run_quietly(tmp_path / "system.toml", None).summary["system_cost"]
    assert (passive - cost) / (passive - least) >= 0.95
