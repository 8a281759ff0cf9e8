"""Where a worth is only an estimate, or is unknown, the results say so."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from cases import building, line_feeder, pv
from pytest import approx
from worth_cases import (
    ENERGY_ONLY,
    KW_PER_AMP,
    LOSSY,
    METHODS,
    RELIEFS,
    lossy_day,
    study,
)

import cosim
from cosim.optimize.central import Central
from cosim.store.worth import ESTIMATE, MISJUDGED, doubts_of

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def test_an_optimum_that_has_not_settled_says_so(tmp_path, monkeypatch):
    """Under the cap, each round finds more PV that is better lost in the lines than curtailed."""
    monkeypatch.setattr("cosim.control.optimum.SEARCH_ROUNDS", 3)
    with pytest.warns(cosim.CosimWarning, match="still changing after 3 rounds"):
        study(tmp_path, LOSSY, lossy_day("max_export", 500.0, True), METHODS["optimum"])


@pytest.mark.parametrize("limit, is_marked", [("v_max", True), ("current", False)])
def test_where_pd_uses_room_that_the_plan_did_not_see_it_is_an_estimate(tmp_path, limit, is_marked):
    """With reserve pay the plan keeps the tangent at idle, which overstates a voltage's rise."""
    results = study(tmp_path, LOSSY, lossy_day(limit, RELIEFS[limit][1], False))
    assert ("further from its plan" in results.describe()) == is_marked


@pytest.mark.parametrize(
    "tables, doubt",
    [
        (METHODS["ac"], None),
        (METHODS["lasting reserve"], "dispatched off the plan's base"),
        (METHODS["ac"] | {"forecast": {"pv_error": 0.1}}, "forecasts have errors"),
    ],
)
def test_the_verdict_says_when_it_is_only_an_estimate(tmp_path, tables, doubt):
    text = study(tmp_path, LOSSY, lossy_day("current", {"ab": 70.0}, True), tables).describe()
    assert ("only an estimate" in text) == bool(doubt) and (doubt or "") in text


@pytest.mark.parametrize(
    "controller, forecast", [({"offers": False}, {"pv_error": 0.05}), ({"reactive": True}, {})]
)
def test_a_plan_is_still_priced_after_other_solves(tmp_path, controller, forecast):
    tables = {"controller": controller | {"commit_steps": 2}, "forecast": forecast}
    results = study(tmp_path, line_feeder(amps=50), tables)
    assert results.worth.worth[0] > 0 and results.setpoints.price.notna().all()


@pytest.mark.slow
def test_in_flex_a_voltage_that_peaks_between_the_bounds_makes_it_an_estimate(tmp_path):
    tables = {"feeder": {"v_min_pu": 0.8, "v_max_pu": 1.01}, "pv": [pv(kw=2500, kva=2500)]}
    results = study(tmp_path, line_feeder(1.5, 3), tables, kind=cosim.flex)
    assert "That is only an estimate" in results.describe()


@pytest.mark.slow
def test_a_voltage_that_binds_only_between_the_bounds_is_listed_without_a_worth(tmp_path):
    tables = {"feeder": {"v_min_pu": 0.8, "v_max_pu": 1.03}, "pv": [pv(kw=2500, kva=2500)]}
    results = study(tmp_path, line_feeder(1, 3), tables, kind=cosim.flex)
    assert set(results.table("binding").limit) == {"v_max"}
    assert results.worth.worth.isna().all() and "only in the correction" in results.worth.reason[0]


def test_penalties_are_not_money(tmp_path):
    """The line is overloaded in the second step, and then keeps a building too warm."""
    tables = {"feeder": {"limits": "strict", "load": [1, 1.5]}, "controller": {"horizon_steps": 1}}
    mixed = study(
        tmp_path, line_feeder(amps=50), tables, {"weather": {"pv": [1, 0]}, "market": ENERGY_ONLY}
    )
    assert mixed.worth.worth[0] == approx(0.5 * KW_PER_AMP * 40 / 1e3, rel=0.01)
    assert "leaves out 1 step in which limits gave way" in mixed.describe()
    assert "to the benefit. That leaves out steps without a worth" in mixed.describe()
    assert mixed.setpoints.groupby("step").price.count().tolist() == [3, 0]

    hot = {"pv": [], "hvac": [building(initial_c=25)], "weather": {"outdoor_c": 40}}
    warm = study(tmp_path, line_feeder(amps=43), hot)
    assert warm.worth.worth.isna().all() and "limits gave way" in warm.describe()


def test_limits_that_are_priced_only_because_a_solver_failed_keep_their_worth(
    tmp_path, monkeypatch
):
    solve = Central.solve

    def failing(self, coupling):
        is_hard_plan = coupling.problem.recurs and coupling.rows and not coupling.violation_price
        return None if is_hard_plan else solve(self, coupling)

    monkeypatch.setattr(Central, "solve", failing)
    results = study(tmp_path, line_feeder(amps=50), {"market": ENERGY_ONLY})
    assert results.worth.worth[0] == approx(0.5 * KW_PER_AMP * 2 * 40 / 1e3, rel=0.01)
    assert results.worth.reason.isna().all()


def test_a_doubt_of_any_limit_that_matters_is_a_doubt_of_the_dearest():
    def doubts(second_worth):
        reasons = [None, ESTIMATE + MISJUDGED]
        return doubts_of(pd.DataFrame({"worth": [8.0, second_worth], "reason": reasons}))

    assert doubts(-3.0) == doubts(7.0) == [MISJUDGED] and not doubts(0.01)


@pytest.mark.parametrize("kind", [cosim.run, cosim.flex])
@pytest.mark.parametrize("key, value", [("coordination", "admm"), ("solver", "gurobi")])
def test_a_solver_without_duals_is_named(tmp_path, kind, key, value):
    if value == "gurobi" and not importlib.util.find_spec("gurobipy"):
        pytest.skip("needs gurobipy")
    tables = {"controller": {key: value, "horizon_steps": 1}, "weather": {"pv": [1, 0.1]}}
    results = study(tmp_path, line_feeder(amps=50), tables, kind=kind)
    assert results.worth.place.tolist() == ["ab"] and results.worth.worth.isna().all()
    assert f'controller.{key} = "{value}"' in results.describe()
    if kind is cosim.run:
        by_step = results.setpoints.groupby("step").price.mean()
        assert np.isnan(by_step[0]) and by_step[1] == approx(40, abs=0.01)
