"""The operator alone, on offers that are written by hand."""

from dataclasses import replace

import numpy as np
import pytest
from cases import battery, make_scenario
from pytest import approx
from scipy.optimize import linprog

import cosim
from cosim.messages import Offer
from cosim.readers.series import ResolvedSeries
from cosim.scenario.schema.operator import OperatorSection


@pytest.fixture(scope="module")
def operator_with(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeder")
    feeder = make_scenario(folder, storage=[battery()], controller={"horizon_steps": 3})

    def build(demand_mw, *generators, **keys):
        stated = OperatorSection(
            policy="dispatch", demand_mw=demand_mw, generators=generators, **keys
        )
        demand = {"operator.demand_mw": ResolvedSeries(np.array(demand_mw, float), "")}
        settings = feeder.settings.model_copy(update={"operator": stated})
        return cosim.Operator(replace(feeder, settings=settings, series=feeder.series | demand))

    return build


def unit(name, max_mw, cost_per_mwh, **keys):
    return {"name": name, "max_mw": max_mw, "cost_per_mwh": cost_per_mwh} | keys


def line(ends, **keys):
    return {"name": ends, "from_bus": ends[0], "to_bus": ends[1]} | keys


def step(operator, number, interval_kw=(0, 0, 0), miss_kw=0):
    """The command, and the tables after it was delivered."""
    offer = Offer(number, *np.array(interval_kw, float)[:, None])
    command_kw = operator.command(offer).import_kw[0]
    meter = {"actual_kw": command_kw + miss_kw, "passive_kw": interval_kw[1]}
    return command_kw, operator.close_step(number, {"case": meter}).tables


def test_quadratic_costs_meet_at_one_marginal_cost(operator_with):
    # 10 + 2 a = 20 + b, and a + b = 20.
    units = unit("a", 50, 10, cost_per_mw2h=1), unit("b", 50, 20, cost_per_mw2h=0.5)
    _, tables = step(operator_with([20], *units), 0)
    assert tables["generators"]["output_mw"] == approx([10, 10])
    assert tables["system"]["price"] == approx([30])
    assert tables["system"]["system_cost"] == approx([200 + 250])


def test_a_full_line_in_a_loop_parts_the_prices(operator_with):
    # Line ac carries 2/3 of a and 1/3 of b, so a = 60 and b = 30. One more MW at c: 2 b - a.
    operator = operator_with(
        [90],
        unit("cheap", 200, 10, bus="a"),
        unit("dear", 200, 30, bus="b"),
        lines=[line("ab"), line("bc"), line("ac", max_mw=50)],
        demand_shares={"c": 1},
        bus="c",
    )
    _, tables = step(operator, 0)
    assert tables["generators"]["output_mw"] == approx([60, 30])
    assert tables["flows"]["flow_mw"] == approx([10, 40, 50])
    assert tables["prices"]["price"] == approx([10, 30, 50])


def test_an_open_line_leaves_an_island_short(operator_with):
    operator = operator_with(
        [10, 10, 10],
        unit("far", 50, 20, bus="a"),
        unit("near", 3, 90, bus="b"),
        lines=[line("ab")],
        demand_shares={"a": 0.5, "b": 0.5},
        bus="b",
        events=[{"line": "ab", "start": "2023-07-17 10:10", "end": "2023-07-17 10:20"}],
    )
    before, during, after = (step(operator, k, (0, 500, 900)) for k in range(3))
    assert (before[0], during[0]) == approx((500, 0), abs=1e-3)
    assert during[1]["prices"]["shortfall_mw"] == approx([0, 2])
    assert during[1]["prices"]["passive_shortfall_mw"] == approx([0, 2.5])
    assert during[1]["prices"]["price"] == approx([20, 5000])
    assert after[1]["system"]["shortfall_mw"] == [0]


@pytest.mark.parametrize(("bus", "min_mw", "price"), [("b", 0, 5000), ("a", 0, 20), ("a", 1, -100)])
def test_an_island_without_load_has_the_price_of_its_first_mwh(operator_with, bus, min_mw, price):
    operator = operator_with(
        [10],
        unit("only", 50, 20, bus=bus, min_mw=min_mw),
        lines=[line("ab")],
        demand_shares={"b": 1},
        bus="b",
        events=[{"line": "ab", "start": "2023-07-17 09:00"}],
    )
    assert step(operator, 0)[1]["prices"]["price"][0] == price


@pytest.mark.parametrize(("planned", "slow_mw", "shortfall_mw"), [(False, 0, 3), (True, 3, 0)])
def test_a_slow_unit_prepares_only_for_a_planned_outage(
    operator_with, planned, slow_mw, shortfall_mw
):
    operator = operator_with(
        [5, 5, 5],
        unit("cheap", 10, 10, min_mw=1, ramp_mw_per_hour=2),
        unit("slow", 10, 50, ramp_mw_per_hour=2),
        events=[{"generator": "cheap", "start": "2023-07-17 10:00", "planned": planned}],
    )
    (_, first), (_, second) = step(operator, 0), step(operator, 1)
    assert first["generators"]["output_mw"] == approx([5 - slow_mw, slow_mw])
    assert second["generators"]["output_mw"] == approx([0, 5 - shortfall_mw])
    assert second["system"]["shortfall_mw"] == approx([shortfall_mw])


def test_a_feeder_is_kept_for_the_dearest_step_and_never_raised_for_nothing(operator_with):
    units = unit("a", 5, 20), unit("b", 5, 60), unit("c", 5, 200)
    operator = operator_with([2, 7, 12, 12, 7, 7, 7], *units)
    commands = [step(operator, k, (100, 300, 500))[0] for k in range(5)]
    assert commands == approx([300, 300, 100, 100, 300], abs=1e-3)


@pytest.mark.parametrize(
    ("miss_kw", "price", "output_mw"),
    [(0, 20 + 10, [5, 0]), (40, 200, [5, 0.04]), (-40, 20, [4.96, 0])],
)
def test_a_marginal_feeder_sets_the_price_unless_it_misses(
    operator_with, miss_kw, price, output_mw
):
    operator = operator_with([4.8, 1], unit("a", 5, 20), unit("b", 5, 200))
    command_kw, tables = step(operator, 0, (100, 300, 500), miss_kw)
    assert command_kw == approx(200, abs=1e-3)
    assert tables["system"]["price"] == approx([price])
    assert tables["system"]["passive_price"] == approx([200])
    assert tables["generators"]["output_mw"] == approx(output_mw, abs=1e-6)


def test_a_feeder_takes_surplus(operator_with):
    command_kw, tables = step(operator_with([3], unit("a", 9, 20, min_mw=4)), 0, (0, 300, 500))
    assert command_kw == approx(500, abs=1e-3)
    assert tables["system"]["surplus_mw"] == approx([0.5])
    assert tables["system"]["price"] == approx([-100])
    assert tables["system"]["passive_system_cost"] == approx([80 + 70])


def test_a_dear_activation_keeps_a_feeder_at_its_base(operator_with):
    units = unit("a", 5, 20), unit("b", 5, 200)
    operator = operator_with([6, 1], *units, activation_cost_per_mwh=190)
    assert step(operator, 0, (100, 300, 500))[0] == approx(300, abs=1e-3)


def test_the_cost_of_surplus_is_its_price(operator_with):
    operator = operator_with([3], unit("a", 9, 20, min_mw=4), surplus_cost_per_mwh=7)
    system = step(operator, 0)[1]["system"]
    assert (system["price"], system["system_cost"]) == (approx([-7]), approx([80 + 7]))


def test_a_small_feeder_is_resolved_in_a_large_system(operator_with):
    operator = operator_with([49_999.8, 1e4], unit("a", 5e4, 20), unit("b", 2e4, 200))
    assert step(operator, 0, (100, 300, 500))[0] == approx(200, abs=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_meshed_network_agrees_with_shift_factors_in_highs(operator_with, seed):
    random, pairs = np.random.default_rng(seed), ["ab", "bc", "cd", "da", "ac"]
    costs, limits = random.uniform(10, 90, 4), random.uniform(1, 6, 5)
    reactance, shares = random.uniform(0.05, 0.5, 5), random.dirichlet(np.ones(4))
    operator = operator_with(
        [30],
        *(unit(bus, 30, cost, bus=bus) for bus, cost in zip("abcd", costs, strict=True)),
        lines=[line(p, max_mw=limits[k], reactance_pu=reactance[k]) for k, p in enumerate(pairs)],
        demand_shares=dict(zip("abcd", shares, strict=True)),
        bus="a",
    )
    ends = np.array([[(bus == a) - (bus == b) for bus in "abcd"] for a, b in pairs])
    shift = (ends / reactance[:, None]) @ np.linalg.pinv(ends.T @ (ends / reactance[:, None]))

    def cost_of(load):
        room = np.r_[limits + shift @ load, limits - shift @ load]
        return linprog(costs, np.r_[shift, -shift], room, [[1] * 4], [load.sum()], (0, 30)).fun

    tables, cost = step(operator, 0)[1], cost_of(30 * shares)
    marginal = [(cost_of(30 * shares + 1e-4 * extra) - cost) / 1e-4 for extra in np.eye(4)]
    assert tables["system"]["system_cost"] == approx([cost])
    assert tables["prices"]["price"] == approx(marginal, abs=1e-3)
