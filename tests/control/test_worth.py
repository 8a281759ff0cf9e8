"""The worth of limits and the prices at ports: against closed forms, and against second runs."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from cases import LOAD_KW, battery, building, flexible_load, line_feeder, make_scenario, pv
from pytest import approx

import cosim
from cosim.optimize.central import Central
from cosim.store.recorder import Recorder
from cosim.store.worth import ESTIMATE, MISJUDGED, doubts_of

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

KW_PER_AMP = 3**0.5 * 4.16
PLANT = pv(kw=1500, curtailment_cost_per_mwh=0)
ENERGY_ONLY = {"reg_up_price": 0, "reg_down_price": 0}
LOSSY = line_feeder(
    r_ohm=1.2,
    x_ohm=0.6,
    extra="""New Transformer.plant phases=3 buses=[b yard] conns=[wye wye] kvs=[4.16 0.48]
~ kvas=[2000 2000] XHL=4 %loadloss=1
New Load.lane bus1=b.2 phases=1 kv=2.4 kw=20 vminpu=0.5 vmaxpu=1.5""",
).replace("[4.16]", "[4.16 0.48]")
RELIEFS = {
    "current": ("line_amps", {"ab": 70.0}, {"ab": 70.7}),
    "transformer": ("transformer_kva", {"plant": 900.0}, {"plant": 909.0}),
    "v_max": ("v_max_pu", 1.01, 1.011),
    "max_export": ("max_export_kw", 500.0, 505.0),
}
METHODS = {
    "ac": {"market": ENERGY_ONLY},
    "linear": {"market": ENERGY_ONLY, "controller": {"method": "linear"}},
    "reserve": {},
    "lasting reserve": {"market": {"reserve_minutes": 60}},
    "passive baseline": {"market": {"baseline": "passive"}},
    "no offers": {"controller": {"offers": False}},
    "optimum": {"controller": {"method": "optimum"}},
    "two steps promised": {"controller": {"commit_steps": 2}},
}


def merged(*parts):
    tables = {}
    for part in parts:
        for name, table in part.items():
            tables[name] = tables.get(name, {}) | table if isinstance(table, dict) else table
    return tables


def study(folder, dss, *parts, kind=cosim.run):
    plain = {"format": 2, "operator": {"policy": "base"}, "pv": [PLANT]}
    return kind(make_scenario(folder, dss, **merged(plain, *parts)), progress=False, report=False)


def lossy_day(limit, value, has_storage):
    return {
        "time": {"steps": 4},
        "feeder": {"v_min_pu": 0.8, "v_max_pu": 1.2} | {RELIEFS[limit][0]: value},
        "weather": {"pv": [0.85, 1.0, 0.9, 0.1]},
        "market": {"energy_price": [35, 25, 40, 80], "reg_up_price": 8, "reg_down_price": 4},
        "controller": {"horizon_steps": 4},
        "pv": [pv(bus="yard", kw=1500)],
        "storage": [battery(bus="yard", kw=150, kwh=400)] * has_storage,
    }


def worth_and_gain(folder, limit, has_storage, *parts, kind=cosim.run):
    first, second = (
        study(folder, LOSSY, lossy_day(limit, value, has_storage), *parts, kind=kind)
        for value in RELIEFS[limit][1:]
    )
    figure = "benefit" if kind is cosim.run else "flexibility_mwh"
    assert first.worth.limit[0] == limit
    return first.worth.worth[0], second.summary[figure] - first.summary[figure]


@pytest.mark.parametrize("minutes, horizon", [(60, 1), (15, 3)])
def test_a_line_is_worth_the_energy_that_it_curtails_counted_once(tmp_path, minutes, horizon):
    tables = {
        "time": {"step_minutes": minutes, "steps": 3},
        "controller": {"horizon_steps": horizon},
    }
    results = study(tmp_path, line_feeder(amps=50), tables, {"market": ENERGY_ONLY})
    (row,) = results.worth.itertuples()
    assert (row.limit, row.place, row.steps, row.relief) == ("current", "ab", 3, 0.01)
    assert row.worth == approx(0.5 * KW_PER_AMP * 3 * minutes / 60 * 40 / 1e3, rel=2e-3)
    assert "The dearest limit is line ab: relieving it by 1% would add about" in results.describe()
    prices = results.setpoints[["price", "price_energy", "price_losses", "price_limits"]]
    assert prices.mean().tolist() == approx([0, 40, 0, -40], abs=0.05)


@pytest.mark.parametrize("has_storage", [False, True])
@pytest.mark.parametrize(
    "limit, method",
    [
        pytest.param(limit, method, marks=[pytest.mark.slow] * (method != quick))
        for limit, quick in zip(RELIEFS, ("reserve", "linear", "ac", "optimum"), strict=True)
        for method in METHODS
    ],
)
def test_worth_is_what_a_second_run_gains(tmp_path, request, limit, method, has_storage):
    if (limit, method, has_storage) == ("current", "lasting reserve", True):
        request.applymarker(
            pytest.mark.xfail(reason="16% high: PD charges more than the base", strict=True)
        )
    worth, gain = worth_and_gain(tmp_path, limit, has_storage, METHODS[method])
    assert worth == approx(gain, rel=0.1) and gain > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lower", "upper", "uniform", "gaussian", "corners"])
@pytest.mark.parametrize("limit", ["current", "v_max"])
def test_without_storage_it_follows_the_operators_commands(tmp_path, limit, policy):
    worth, gain = worth_and_gain(tmp_path, limit, False, {"operator": {"policy": policy}})
    assert worth == approx(gain, rel=0.1)


@pytest.mark.parametrize("has_storage", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("method", ["ac", pytest.param("linear", marks=pytest.mark.slow)])
@pytest.mark.parametrize("limit", RELIEFS)
def test_in_flex_it_is_the_area_that_a_second_study_gains(tmp_path, limit, method, has_storage):
    stated = {"controller": {"method": method}}
    worth, gain = worth_and_gain(tmp_path, limit, has_storage, stated, kind=cosim.flex)
    assert worth == approx(gain, rel=0.1) and gain > 0.005


@pytest.mark.parametrize("method", ["ac", "linear"])
@pytest.mark.parametrize(
    "key, tight, relieved",
    [("v_min_pu", 0.965, 0.964), ("max_import_kw", 600.0, 606.0)],
)
def test_limits_on_charging(tmp_path, key, tight, relieved, method):
    tables = {
        "market": ENERGY_ONLY | {"energy_price": [10, 90]},
        "controller": {"method": method},
        "pv": [],
        "storage": [battery(kw=600, kwh=1200, initial_soc=0, kva=600)],
    }
    dss = line_feeder(r_ohm=0.9, x_ohm=0.2)
    first, second = (study(tmp_path, dss, tables, {"feeder": {key: v}}) for v in (tight, relieved))
    gain = second.summary["benefit"] - first.summary["benefit"]
    assert first.worth.worth[0] == approx(gain, rel=0.1) and gain > 0.1


def test_a_limit_that_binds_only_in_ac_is_worth_what_its_correction_gave_up(tmp_path):
    """On the tangent at idle, 900 kW leave 0.889 pu. In AC they leave 0.874 pu."""
    tables = {
        "market": ENERGY_ONLY | {"energy_price": [10, 90]},
        "pv": [],
        "flexible_load": [
            flexible_load(
                min_kw=0, max_kw=900, preferred_kw=900, power_factor=1, deviation_cost_per_mwh=200
            )
        ],
    }
    dss = line_feeder(r_ohm=1.6)
    first, second = (
        study(tmp_path, dss, tables, {"feeder": {"v_min_pu": v}}) for v in (0.878, 0.877)
    )
    gain = second.summary["benefit"] - first.summary["benefit"]
    assert first.worth.worth[0] == approx(gain, rel=0.1) and gain > 0.1


@pytest.mark.slow
def test_the_structured_solver_and_clarabel_agree(tmp_path):
    fleet = {"pv": [pv(bus="yard", kw=100 + n) for n in range(14)]}
    day = lossy_day("v_max", 1.01, True)
    first, second = (
        study(tmp_path, LOSSY, day, fleet, {"controller": {"structured": on}})
        for on in (True, False)
    )
    assert first.worth.worth[0] == approx(second.worth.worth[0], rel=0.02)
    assert first.setpoints.price.tolist() == approx(second.setpoints.price.tolist(), abs=0.3)


@pytest.mark.parametrize(
    "limit, method, has_storage",
    [
        ("v_max", "reserve", False),
        ("current", "linear", False),
        *(
            pytest.param(limit, method, has_storage, marks=pytest.mark.slow)
            for limit in RELIEFS
            for method, has_storage in (("ac", False), ("ac", True), ("optimum", True))
        ),
    ],
)
def test_a_ports_price_is_what_a_little_less_load_saves(tmp_path, limit, method, has_storage):
    day = lossy_day(limit, RELIEFS[limit][1], has_storage)

    def run(port, kw):
        probe = flexible_load(name="probe", bus=port, min_kw=kw, max_kw=kw, power_factor=1)
        return study(tmp_path, LOSSY, day, METHODS[method], {"flexible_load": [probe]})

    for port in ("yard.3", "b.1"):
        first, second = run(port, 0.4), run(port, 0.2)
        costs = [r.summary["net_cost"] + r.summary["missing_energy_cost"] for r in (first, second)]
        prices = first.setpoints.query("device == 'probe'")
        assert prices.price.sum() == approx((costs[0] - costs[1]) / 0.2e-3, rel=0.02)
        assert prices.price_losses.abs().max() > 1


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


def test_a_fixed_load_far_smaller_than_the_fleet_does_not_spoil_the_slopes(tmp_path):
    probe = flexible_load(bus="yard.3", min_kw=0.1, max_kw=0.1, power_factor=1)
    worth, gain = worth_and_gain(tmp_path, "current", True, {"flexible_load": [probe]})
    assert worth == approx(gain, rel=0.1)


def in_series(amps):
    return (
        line_feeder(amps=50, extra=f"New Line.bc bus1=b bus2=c like=ab normamps={amps}")
        .replace("Load.town bus1=b", "Load.town bus1=c")
        .replace("bus1=b bus2=c like=ab", "like=ab bus1=b bus2=c")
    )


@pytest.mark.parametrize("kind", [cosim.run, cosim.flex])
@pytest.mark.parametrize("amps, places", [(50, {"ab", "bc"}), (50.2, {"ab", "bc"}), (51, {"ab"})])
def test_elements_in_series_are_shown_together_if_one_alone_gains_less(
    tmp_path, kind, amps, places
):
    tables = {"market": ENERGY_ONLY, "pv": [PLANT | {"bus": "c"}]}
    (row,) = study(tmp_path, in_series(amps), tables, kind=kind).worth.itertuples()
    assert set(row.place.split(" + ")) == places and row.limit == "current"
    assert row.worth == approx(
        0.5 * KW_PER_AMP * 2 / 1e3 * (40 if kind is cosim.run else 1), rel=0.01
    )


def test_a_line_and_a_cap_that_bind_together_gain_what_the_tighter_allows(tmp_path):
    tables = {"market": ENERGY_ONLY, "feeder": {"max_export_kw": 50 * KW_PER_AMP}}
    results = study(tmp_path, line_feeder(amps=50), tables)
    (row,) = results.worth.itertuples()
    assert set(row.limit.split(" + ")) == {"current", "max_export"}
    assert row.worth == approx(0.5 * KW_PER_AMP * 2 * 40 / 1e3, rel=0.01)
    assert "which bind together: relieving each by 1%" in results.describe()


@pytest.mark.parametrize("room, is_shared", [(0.002, True), (0.008, True), (0.02, False)])
def test_a_cap_just_behind_a_line_is_named_with_it(tmp_path, room, is_shared):
    """The load is small, so in pu this cap is far from binding."""
    dss = line_feeder(amps=100).replace(f"kw={LOAD_KW}", "kw=50")
    cap = {"max_export_kw": 100 * KW_PER_AMP * (1 + room)}
    (row,) = study(tmp_path, dss, {"market": ENERGY_ONLY, "feeder": cap}).worth.itertuples()
    assert row.limit == ("current + max_export" if is_shared else "current")


def solar_day(relief, kwh, last_sun):
    """The battery keeps just the room that the last hour of excess needs."""
    return {
        "time": {"steps": 6},
        "feeder": {"v_min_pu": 0.8, "v_max_pu": 1.2, "line_amps": {"ab": 90.0 * relief}},
        "weather": {"pv": [0.8, 1.0, 1.0, last_sun, 0.3, 0.0]},
        "market": ENERGY_ONLY | {"energy_price": [34, 27, 29, 45, 62, 85]},
        "controller": {"horizon_steps": 6},
        "pv": [pv(bus="yard", kw=1500)],
        "storage": [battery(bus="yard", kw=500, kwh=kwh, initial_soc=0)],
    }


@pytest.mark.parametrize(
    "kwh, last_sun", [(750, 0.7), pytest.param(1000, 0.65, marks=pytest.mark.slow)]
)
def test_a_limit_that_storage_made_room_for_counts_without_a_dual(tmp_path, kwh, last_sun):
    first, second = (study(tmp_path, LOSSY, solar_day(r, kwh, last_sun)) for r in (1, 1.01))
    gain, row = second.summary["benefit"] - first.summary["benefit"], first.worth.iloc[0]
    assert row.worth == approx(gain, rel=0.05) and "used storage for later steps" in row.reason
    assert "only an estimate here" in first.describe()


@pytest.mark.slow
def test_a_resumed_run_knows_what_its_earlier_plans_foresaw(tmp_path, monkeypatch):
    tables = {"format": 2, "operator": {"policy": "base"}} | solar_day(1, 750, 0.7)
    scenario = make_scenario(tmp_path, LOSSY, **tables)
    whole, record = cosim.run(scenario, progress=False, report=False), Recorder.record

    def stop_at_step_3(recorder, step, reports):
        if step == 3:
            raise KeyboardInterrupt
        return record(recorder, step, reports)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "record", stop_at_step_3)
        cosim.run(scenario, tmp_path / "out", progress=False, report=False)
    resumed = cosim.run(scenario, tmp_path / "out", resume=True, progress=False, report=False)
    assert resumed.worth.worth.tolist() == approx(whole.worth.worth.tolist(), rel=1e-4)


@pytest.mark.parametrize("max_rounds", [8, 1])
def test_a_plan_takes_the_room_that_its_first_tangent_hides(tmp_path, max_rounds):
    """At idle, this line's voltage seems to rise far faster than it does."""
    tables = {
        "time": {"steps": 1},
        "controller": {"offers": False, "max_rounds": max_rounds},
        "pv": [pv(kw=4000, kva=4000)],
    }
    first, second = (
        study(tmp_path, line_feeder(3, 3), tables, {"feeder": {"v_min_pu": 0.8, "v_max_pu": v}})
        for v in (1.08, 1.081)
    )
    gain, row = second.summary["benefit"] - first.summary["benefit"], first.worth.iloc[0]
    if max_rounds == 1:
        assert "further from its plan" in row.reason
    else:
        assert first.steps.v_max_pu[0] == approx(1.08, abs=5e-4)
        assert row.worth == approx(gain, rel=0.05) and first.worth.reason.isna().all()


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


def test_the_dearest_is_not_the_one_that_binds_most_often(tmp_path):
    spur = "New Line.spur like=ab bus1=a bus2=c normamps=2"
    tables = {
        "time": {"steps": 3},
        "weather": {"pv": [0.2, 1.0, 0.2]},
        "pv": [PLANT, pv(bus="c", kw=200)],
    }
    results = study(tmp_path, line_feeder(amps=50, extra=spur), tables, kind=cosim.flex)
    assert results.worth[["place", "steps"]].to_numpy().tolist() == [["ab", 1], ["spur", 3]]
    assert "The dearest limit is line ab" in results.describe()


def test_a_cap_of_zero_is_relieved_by_a_kw(tmp_path):
    results = study(
        tmp_path, line_feeder(), {"market": ENERGY_ONLY, "feeder": {"max_export_kw": 0}}
    )
    (row,) = results.worth.itertuples()
    assert (row.relief, row.unit, row.worth) == (1, "kW", approx(2 * 40 / 1e3, rel=1e-3))


def test_relief_of_a_limit_that_was_widened_further_adds_nothing(tmp_path):
    amps = 0.9 * LOAD_KW / KW_PER_AMP
    first, second = (
        study(tmp_path, line_feeder(amps=a), {"market": ENERGY_ONLY}) for a in (amps, 1.01 * amps)
    )
    assert second.summary["benefit"] == approx(first.summary["benefit"], abs=0.01)
    assert first.worth.worth[0] == 0 and "no_worse" in first.worth.reason[0]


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


def test_a_rule_has_no_prices(tmp_path):
    results = study(tmp_path, line_feeder(amps=50), {"controller": {"method": "passive"}})
    assert results.worth.empty and results.setpoints.price.isna().all()
    with pytest.raises(cosim.InputError, match="no port of this feeder has a price"):
        results.plot_port_prices()


def test_the_map_shows_each_buss_price_and_its_parts(tmp_path):
    spur = "New Line.spur like=ab bus1=a bus2=c normamps=500"
    tables = {"market": ENERGY_ONLY, "pv": [PLANT, pv(bus="c")]}
    buses = study(tmp_path, line_feeder(amps=50, extra=spur), tables).plot_port_prices().data[-1]
    assert list(buses.text) == ["b", "c"]
    assert np.ravel(buses.customdata) == approx([0, 40, 0, -40, 40, 40, 0, 0], abs=0.05)
    assert list(buses.marker.color) == approx([-40, 0], abs=0.05)
