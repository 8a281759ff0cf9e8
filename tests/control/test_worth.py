"""The worth of limits: against closed forms, and against second runs."""

import pytest
from cases import LOAD_KW, battery, flexible_load, line_feeder, make_scenario, pv
from pytest import approx
from worth_cases import ENERGY_ONLY, KW_PER_AMP, LOSSY, METHODS, PLANT, RELIEFS, lossy_day, study

import cosim
from cosim.store.recorder import Recorder

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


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
            pytest.mark.xfail(reason="14% high: PD charges more than the base", strict=True)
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
