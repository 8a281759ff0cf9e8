"""A whole study as a user writes it: pandas data, a rule, a hook and a comparison."""

import cvxpy
import pandas as pd
from cases import STIFF, run_quietly
from pytest import approx

import cosim

LOAD_KW = 300


def night_charger(now):
    return {"depot": -100 if now.time.hour < 6 else 100}


def cap_the_peak(plan):
    plan.require(plan.upper.import_kw <= 350)
    plan.add_cost(0.001 * cvxpy.max(plan.base.import_kw))


def test_a_rule_and_a_capped_plan_are_compared_at_an_energy_price_alone(tmp_path):
    (master := tmp_path / "feeder.dss").write_text(STIFF)
    hours = pd.date_range("2023-07-17 04:00", periods=8, freq="h")
    tables = {
        "time": {"start": hours[0], "step_minutes": 60, "steps": 4},
        "feeder": {"master": master},
        "operator": {"policy": "base"},
        "market": {"energy_price": pd.Series([10, 10, 90, 90, 50, 50, 50, 50], hours)},
        "fleet": pd.DataFrame(
            [{"kind": "storage", "name": "depot", "bus": "b", "kw": 100, "kwh": 800}]
        ),
    }
    mine = run_quietly(cosim.load_scenario(tables, {"controller.method": night_charger}), None)
    capped = run_quietly(cosim.load_scenario(tables, {"controller.extend": cap_the_peak}), None)
    assert (mine.steps.actual_kw - LOAD_KW).tolist() == approx([100, 100, -100, -100], abs=0.1)
    assert (capped.steps.actual_kw - LOAD_KW).tolist() == approx([50, 50, -100, -100], abs=0.1)
    table = cosim.compare({"mine": mine, "capped": capped}).table("compare")
    assert table.benefit.tolist() == [mine.summary["benefit"], capped.summary["benefit"]]
    assert mine.summary["energy_saving"] == approx(0.2 * (90 - 10), abs=0.02)
    assert capped.summary["reserve_income"] == 0
