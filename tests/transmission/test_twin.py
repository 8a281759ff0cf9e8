"""The system and its passive twin differ only by what devices do."""

import numpy as np
import pytest
from cases import battery, make_scenario, run_quietly
from matpower_cases import case_text
from pypower.api import case9
from pytest import approx

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect")
STEAM = {"name": "steam", "max_mw": 10, "cost_per_mwh": 20, "ramp_mw_per_hour": 0.4}
PEAKER = {"name": "peaker", "max_mw": 0.2, "cost_per_mwh": 90}
STUCK = [{"bus": "farm", "min_kw": 150, "max_kw": 150}]


def on_tiny(changes, steps=4):
    """A lossy feeder whose load rises faster than the system can follow."""
    tiny = cosim.load_scenario("tiny")
    scenario = {
        "time": {"start": "2023-07-17 09:00", "step_minutes": 60, "steps": steps},
        "feeder": {"master": str(tiny.path.parent / "feeders/tiny.dss")},
        "market": {"energy_price": 20},
        "controller": {"horizon_steps": 3},
        "operator": {"policy": "dispatch", "demand_mw": 5, "generators": [STEAM, PEAKER]},
        "flexible_load": STUCK,
    }
    return cosim.load_scenario(scenario, {"feeder.load": [0.2, 0.2, 0.9, 0.3, 0.8, 0.2]} | changes)


def assert_worth_nothing(results):
    system = results.table("system")
    assert results.summary["flexibility_value"] == approx(0, abs=0.02)
    assert system["price"].tolist() == system["passive_price"].tolist()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"forecast.load_error": 0.2, "controller.commit_steps": 2},
        {"operator.offers": "interval", "forecast.load_error": 0.2, "controller.commit_steps": 2},
        {"controller.method": "passive", "storage": [battery(bus="farm")]},
        pytest.param({"controller.method": "linear"}, marks=pytest.mark.slow),
        pytest.param({"operator.policy": "base"}, marks=pytest.mark.slow),
        pytest.param({"operator.reserve_up_mw": 0.3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_feeder_that_cannot_move_is_worth_nothing(changes):
    results = run_quietly(on_tiny({"operator.copies": 2} | changes), None)
    assert results.table("system")["price"].nunique() > 1  # the ramp binds
    assert_worth_nothing(results)


@pytest.mark.slow
@pytest.mark.parametrize("offers", ["interval", "schedules"])
def test_nor_is_it_in_ac(tmp_path, offers):
    case = case9()
    case["gen"][:, 18] = 5
    (tmp_path / "nine.m").write_text(case_text(case))
    operator = {"policy": "dispatch", "case": str(tmp_path / "nine.m"), "power_flow": "ac"}
    operator |= {"bus": "5", "copies": 40, "offers": offers}
    changes = {"operator": operator, "controller.commit_steps": 2, "forecast.load_error": 0.1}
    assert_worth_nothing(run_quietly(on_tiny(changes), None))


def test_every_scheme_has_the_same_twin_which_ramps_ahead_of_its_feeder(tmp_path):
    def passive_mw(**operator):
        scenario = make_scenario(
            tmp_path,
            time={"steps": 3, "step_minutes": 60},
            feeder={"load": [1, 1, 3]},
            controller={"horizon_steps": 3},
            storage=[battery()],
            operator={"demand_mw": 5, "generators": [STEAM, PEAKER]} | operator,
        )
        return run_quietly(scenario, None).table("generators")["passive_output_mw"].tolist()

    for keys in ({"policy": "base"}, {"policy": "dispatch", "offers": "schedules"}):
        assert passive_mw(**keys) == approx([5.3, 0, 5.3, 0, 5.7, 0.2], abs=1e-3)


@pytest.mark.parametrize("offers", ["interval", "schedules"])
def test_load_that_is_shed_after_a_wrong_forecast_sets_the_price(tmp_path, offers):
    unit = {"name": "steam", "max_mw": 5.5, "cost_per_mwh": 20}
    scenario = make_scenario(
        tmp_path,
        time={"steps": 2},
        feeder={"load": [1, 3]},
        forecast={"load": [1, 1]},
        storage=[battery(kw=50)],
        operator={"policy": "dispatch", "demand_mw": 5, "generators": [unit], "offers": offers},
    )
    system = run_quietly(scenario, None).table("system")
    assert system["shortfall_mw"][1] > 0.3
    assert system[["price", "passive_price"]].to_numpy() == approx(np.array([[20] * 2, [5000] * 2]))


@pytest.mark.slow
@pytest.mark.parametrize("offers", ["interval", "schedules"])
def test_neither_order_nor_copies_change_the_totals(tmp_path, write_system, offers):
    unit = STEAM | {"cost_per_mw2h": 10, "ramp_mw_per_hour": 1.5}
    operator = {"policy": "dispatch", "demand_mw": [1, 3, 1, 3], "offers": offers}
    operator["refill_cost_per_mwh"] = 0
    operator["generators"] = [unit, PEAKER | {"max_mw": 5}]
    small = {"scenario": "member/case.toml"}
    large = small | {"set": {"storage.0.kw": 300, "controller.horizon_steps": 4}}
    totals = []
    for feeders in (
        [small | {"name": "a"}, small | {"name": "b"}, large | {"name": "c"}],
        [large | {"name": "c"}, small | {"name": "b"}, small | {"name": "a"}],
        [large | {"name": "c"}, small | {"name": "a", "copies": 2}],
    ):
        path = write_system(tmp_path, operator=operator, feeders=feeders)
        summary = run_quietly(path, None).summary
        totals.append([summary[key] for key in ("flexibility_value", "system_cost", "missing_mwh")])
    assert totals[0][0] > 1
    assert np.array(totals[1:]) == approx(np.array(totals[:1] * 2), abs=0.01)
