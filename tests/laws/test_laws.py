"""The laws of money, on seeded scenarios that cross the features. None needs a known answer.

COSIM_LAW_SEEDS=1000:3000 runs those seeds in place of the slow ones.
"""

import os

import numpy as np
import pytest
from crossed_cases import KINDS, STEPS, Draw, crossed_case, idle_limits, threshold_rule
from pytest import approx

ROUNDING, NEAR = 1e-4, 5e-3  # shares of `Case.money`


def keeps_limits(results):
    summary, steps = results.summary, results.steps
    broken = steps.status.str.contains("relaxed|broken").any() or summary["comfort_violations"]
    return steps.within_limits.all() and not broken


def feeders_that_cannot_move_are_worth_nothing(seed, folder):
    case, draw = crossed_case(seed, system=seed % 3 > 0), Draw(seed + 1)
    money, case.code = case.money, {}
    if draw.chance(0.4):
        results = case.run(folder, controller__method="passive")
    else:
        fixed = [{"bus": case.tables["storage"][0]["bus"], "min_kw": 10, "max_kw": 10}]
        results = case.changed(**{kind: [] for kind in KINDS} | {"flexible_load": fixed}).run(
            folder
        )
    for figure in {"benefit", case.figure}:
        assert results.summary[figure] == approx(0, abs=ROUNDING * money)
    if case.is_system:
        system = results.table("system")
        assert system.price.tolist() == approx(system.passive_price.tolist(), abs=0.05)


def with_foresight_the_mpc_gets_the_optimum(seed, folder):
    case = crossed_case(seed, foresight=True)
    case.tables["controller"]["offers"] = case.is_system or seed % 2 == 0  # or it would take prices
    mpc, best = (case.run(folder, controller__method=method) for method in ("ac", "optimum"))
    if keeps_limits(mpc) and keeps_limits(best):
        found, most = mpc.summary[case.figure], best.summary[case.figure]
        assert found == approx(most, abs=NEAR * case.money + 0.02 * abs(most))
        is_free = not case.code and not any("final_soc" in one for one in case.tables["storage"])
        if is_free and not mpc.steps.passive_breaks_limits.any():
            assert found >= -NEAR * case.money


def no_run_within_its_limits_beats_the_optimum(seed, folder):
    case = crossed_case(seed).changed(market={"reg_up_price": 0, "reg_down_price": 0})
    case.tables["market"].pop("reactive_price", None)
    method = "ac" if case.code else Draw(seed + 1).one_of("ac", "ac", "volt_var", threshold_rule)
    other, best = (case.run(folder, controller__method=one) for one in (method, "optimum"))
    if keeps_limits(other) and keeps_limits(best) and not other.summary["cut_mwh"] > 1e-6:
        found, most = (_gain(case, one) for one in (other, best))
        assert found <= most + NEAR * case.money


def _gain(case, results):
    """Under ramps, the optimum's twin sees further than a run's, so their totals are compared."""
    if not case.is_system:
        return results.summary["benefit"]
    system_cost, device_cost = (results.summary[f"{key}_cost"] for key in ("system", "device"))
    return -(system_cost + device_cost + results.summary["refill_cost"])


def the_level_and_the_unit_of_prices_change_no_dispatch(seed, folder):
    case, draw = crossed_case(seed, exact=True, lossless=True, system=False), Draw(seed + 1)
    ideal = {"charge_efficiency": 1, "discharge_efficiency": 1, "self_discharge_per_hour": 0}
    storage = [one | ideal | {"wear_cost_per_mwh": 10} for one in case.tables["storage"]]
    case = case.changed(
        storage=storage, hvac=[], flexible_load=[], ev=[], operator={"policy": "base"},
        controller={"evenness_tie_break": 0, "reactive": False},
    )  # fmt: skip
    factor, added = draw.one_of((1, 100), (1, -70), (1000, 0), (0.05, 0))
    market = {
        key: (factor * np.array(values) + added * (key == "energy_price")).tolist()
        for key, values in case.tables["market"].items()
        if key.endswith("_price")
    }
    costs = {"generation_cost_per_mwh": added, "curtailment_cost_per_mwh": 10 * factor}
    other = case.changed(
        market=market,
        storage=[one | {"wear_cost_per_mwh": 10 * factor} for one in storage],
        pv=[one | costs for one in case.tables["pv"]],
    )
    first, second = (one.run(folder).steps.actual_kw for one in (case, other))
    assert second.tolist() == approx(first.tolist(), abs=0.01 * sum(d["kw"] for d in storage))


def copies_and_the_order_of_feeders_change_no_total(seed, folder):
    case = crossed_case(seed, exact=True, system=True)
    equal = [{"name": "a"}, {"name": "b"}]
    unequal = [{"name": "a"}, {"name": "b", "set": {"feeder.load": 0.5}}]
    pair = Draw(seed + 1).one_of((equal, [{"name": "a", "copies": 2}]), (unequal, unequal[::-1]))
    first, second = (case.run_feeders(folder, feeders).summary for feeders in pair)
    tolerance = NEAR * (case.money + abs(first["flexibility_value"]))
    for figure in ("flexibility_value", "passive_system_cost"):
        assert second[figure] == approx(first[figure], abs=tolerance)


def a_wider_limit_makes_the_optimum_no_worse(seed, folder):
    case = crossed_case(seed)
    wider = Draw(seed + 1).one_of({"line_limits": False}, {"v_min_pu": 0.92, "v_max_pu": 1.08})
    before, after = (
        one.run(folder, controller__method="optimum") for one in (case, case.changed(feeder=wider))
    )
    if keeps_limits(before) and keeps_limits(after):
        assert after.summary[case.figure] >= before.summary[case.figure] - NEAR * case.money


def an_idle_feature_changes_nothing(seed, folder):
    case = crossed_case(seed, exact=True)
    case.code = {}
    idle = Draw(seed + 1).one_of(
        {"controller__extend": idle_limits},
        {"controller__extend": idle_limits, "feeder__max_import_kw": 50_000},
        {"forecast__load_error": 0, "forecast__price_error": 0, "measurement__soc_error": 0},
    )
    plain, other = case.run(folder).summary, case.run(folder, **idle).summary
    tolerance = NEAR * (case.money + abs(plain[case.figure]))
    assert other[case.figure] == approx(plain[case.figure], abs=tolerance)
    assert other["offered_mwh"] == approx(plain["offered_mwh"], abs=NEAR * case.money / 50)


def a_kw_sold_as_energy_is_not_firm_reserve(seed, folder):
    case = crossed_case(seed).changed(market={"reg_up_price": 20, "reg_down_price": 8})
    case.tables["market"].pop("reactive_price", None)
    results = case.run(folder)
    steps, hours = results.steps, case.tables["time"]["step_minutes"] / 60
    up_kw = np.minimum(steps.base_kw, steps.passive_kw) - steps.lower_kw
    down_kw = steps.upper_kw - np.maximum(steps.base_kw, steps.passive_kw)
    room = (20 * up_kw.clip(lower=0) + 8 * down_kw.clip(lower=0)) * hours / 1e3
    assert (steps.firm_reserve_income <= room + 1e-9).all()
    assert results.summary["firm_reserve_income"] <= results.summary["reserve_income"] + 1e-9


def shed_load_costs_the_value_of_lost_load(seed, folder):
    case = crossed_case(seed, system=True)
    operator = case.tables["operator"]
    if "generators" in operator:
        operator["generators"][1]["max_mw"] = 0.3
        operator["demand_mw"][Draw(seed + 1).rng.integers(STEPS)] = 7.2
    system = case.changed(operator={"lost_load_cost_per_mwh": 4000}).run(folder).table("system")
    for twin in ("", "passive_"):
        shed = system[f"{twin}shortfall_mw"] > 1e-4
        assert system.loc[shed, f"{twin}price"].tolist() == approx([4000] * shed.sum(), abs=1)


def every_limit_that_bound_has_a_worth_or_a_reason(seed, folder):
    results = crossed_case(seed).run(folder)
    worth, binding, ports = results.worth, results.table("binding"), results.setpoints
    assert set(binding.limit) <= {kind for kinds in worth.limit for kind in kinds.split(" + ")}
    assert (worth.worth.notna() | worth.reason.notna()).all()
    priced = ports.dropna(subset="price")
    parts = priced.price_energy + priced.price_losses + priced.price_limits
    assert priced.price.tolist() == approx(parts.tolist(), abs=1e-3)
    # A penalty is at least 2,000 per MWh, and must never pass for a price.
    assert (priced.price_limits.abs() < 1000).all()


LAWS = [
    feeders_that_cannot_move_are_worth_nothing,
    with_foresight_the_mpc_gets_the_optimum,
    no_run_within_its_limits_beats_the_optimum,
    the_level_and_the_unit_of_prices_change_no_dispatch,
    copies_and_the_order_of_feeders_change_no_total,
    a_wider_limit_makes_the_optimum_no_worse,
    an_idle_feature_changes_nothing,
    a_kw_sold_as_energy_is_not_firm_reserve,
    shed_load_costs_the_value_of_lost_load,
]
QUICK, SLOW = range(27), range(*map(int, os.environ.get("COSIM_LAW_SEEDS", "27:207").split(":")))


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 60))]
)
def test_worth(seed, tmp_path):
    every_limit_that_bound_has_a_worth_or_a_reason(seed, tmp_path)


def _name(seed):
    return f"{seed}-{LAWS[seed % len(LAWS)].__name__}"


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)], ids=_name
)
def test_law(seed, tmp_path):
    LAWS[seed % len(LAWS)](seed, tmp_path)
