"""The DC dispatch of cases, copies of feeders, and menus of schedules."""

import numpy as np
import pandas as pd
import pytest
from cases import battery, run_quietly
from matpower_cases import case_text, dc_tables, scenario_on
from pypower.api import case9, case118, ppoption, rundcopf
from pytest import approx

import cosim
from cosim.messages import Offer
from cosim.scenario.document import read_document
from cosim.scenario.system_files import resolve_system
from cosim.store.system_summary import summarize_dispatch
from cosim.transmission import economic_dispatch
from cosim.transmission.schedules import ScheduleSet


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("case5_pjm", 17_479.90),
        ("case14_ieee", 2_051.53),
        ("case24_ieee_rts", 61_001.24),
        ("case30_ieee", 7_504.44),
        ("case118_ieee", 93_132.68),
    ],
)
def test_published_cases_cost_what_pypower_found(pglib, tmp_path, name, cost):
    assert dc_tables(scenario_on(tmp_path, name))["system"]["system_cost"] == approx(
        [cost], abs=0.01
    )


def congested(rating_mw):
    case = case118()
    case["branch"][:, 5] = rating_mw
    case["branch"][[30, 95], 9] = 4, -3
    case["bus"][[10, 50], 4] = 12, 7
    return case


def test_taps_shifts_shunts_and_limits_agree_with_pypower(tmp_path):
    case = congested(150)
    tables = dc_tables(scenario_on(tmp_path, case))
    theirs = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert theirs["success"] and np.ptp(theirs["bus"][:, 13]) > 1
    assert tables["system"]["system_cost"] == approx([theirs["f"]], rel=1e-7)
    assert tables["flows"]["flow_mw"] == approx(theirs["branch"][:, 13], abs=1e-2)
    assert tables["prices"]["price"] == approx(theirs["bus"][:, 13], abs=1e-2)


@pytest.mark.parametrize(("rating_mw", "demand"), [(25, 1), (150, 2.5), (60, 1.2)])
def test_adding_only_what_binds_loses_nothing(tmp_path, monkeypatch, rating_mw, demand):
    trip = {"line": "12-117", "start": "2023-07-17 09:00"}
    scenario = scenario_on(tmp_path, congested(rating_mw), 1, 1, demand=demand, events=[trip])
    partial = dc_tables(scenario)["system"]
    monkeypatch.setattr(economic_dispatch, "_SMALL_BUSES", 1000)
    assert partial["shortfall_mw"][0] >= 20 * demand - 1e-6
    assert partial["system_cost"] == approx(dc_tables(scenario)["system"]["system_cost"], rel=1e-8)


def test_schedules_are_mixed_at_least_cost_and_priced_exactly(tmp_path):
    scenario = scenario_on(tmp_path, congested(150), 2, 3, demand=[0.8, 1, 0.9, 1])
    none = np.zeros((3, 118))
    dispatch = cosim.Operator(scenario).balancing.dispatch_from(0, none)
    random = np.random.default_rng(0)
    imports = random.uniform(-150, 150, (2, 6, 3))
    menus = [
        ScheduleSet(bus, mw, -39 * mw.sum(axis=1)) for bus, mw in zip((8, 58), imports, strict=True)
    ]
    best, fixed_mw, own_cost = dispatch.solve(none, sets=menus), none.copy(), 0
    for menu, weights in zip(menus, best.weights, strict=True):
        fixed_mw[:, menu.bus] += weights @ menu.import_mw
        own_cost += weights @ menu.cost
        at_prices = menu.cost + menu.import_mw @ best.price[:, menu.bus]
        assert weights @ at_prices == approx(at_prices.min(), abs=1e-5)
    assert any((weights > 1e-3).sum() > 1 for weights in best.weights)
    plain = dispatch.solve(fixed_mw)
    assert best.cost == approx(plain.cost + own_cost, abs=1e-4)
    fixed_mw[1, 58] += 1e-3
    assert (dispatch.solve(fixed_mw).cost - plain.cost) / 1e-3 == approx(
        best.price[1, 58], abs=1e-2
    )


def on_nine_buses(folder, write_system, feeders, **operator):
    (folder / "nine.m").write_text(case_text(case9()))
    operator = {"policy": "dispatch", "case": "nine.m", "demand": [1, 2, 1, 1, 1, 1]} | operator
    members = [{"scenario": "member/case.toml", "bus": 5} | keys for keys in feeders]
    return write_system(folder, steps=3, operator=operator, feeders=members)


def test_copies_count_like_separate_feeders(tmp_path, write_system, stop_and_resume):
    apart = [{"name": "a", "replaces_demand": True}, {"name": "b"}]
    two = run_quietly(on_nine_buses(tmp_path, write_system, apart), None)
    path = on_nine_buses(tmp_path, write_system, [apart[0] | {"copies": 2}])
    one = stop_and_resume(path, tmp_path / "out", 1)
    assert list(one.table("system")["demand_mw"]) == approx([225, 450, 225])
    assert list(one.steps["actual_kw"]) == approx([300, 200, 300], abs=0.1)
    pd.testing.assert_frame_equal(one.table("system"), two.table("system"), atol=1e-3)
    figures = summarize_dispatch(one.table("system"), one.steps, 1, None, {"a": 2})
    assert figures == approx({key: two.summary[key] for key in figures}, abs=1e-3)


def test_another_policy_is_balanced_too_and_keeps_its_memory(tmp_path):
    code = "def count(offers, moment):\n    moment.memory['n'] = moment.memory.get('n', 0) + 1\n"
    (tmp_path / "own.py").write_text(code + "    return moment.memory['n']\n")
    scenario, memory = scenario_on(tmp_path, case9(), policy="own.py:count", copies=1000), None
    for step in range(2):
        operator = cosim.Operator(scenario, memory)
        kw = operator.command(Offer(step, *np.array([[0.0], [0], [9]]))).import_kw[0]
        report = operator.close_step(step, {"case": {"actual_kw": kw, "passive_kw": 0}})
        memory, system = report.memory, report.tables["system"]
        assert system["generation_mw"] + system["passive_generation_mw"] == approx(
            [316 + step, 315]
        )


def test_a_feeder_can_be_written_in_the_system(tmp_path, write_system):
    inline = {"feeder": {"master": "member/feeder.dss"}, "storage": [battery()]}
    path = write_system(tmp_path, format=2, feeders=[{"name": "a", "scenario": inline}])
    feeder = resolve_system(read_document(path), path, {"storage.0.kwh": 77}).feeders["a"]
    assert (feeder.settings.format, feeder.fleet.devices[0].spec.kwh) == (2, 77)
