"""A range of kvar that holds together with any kW."""

from itertools import product

import numpy as np
import pytest
from cases import LOAD_KW, battery, line_feeder, make_scenario, pv, run_case, run_quietly
from pytest import approx

import cosim

REACTIVE = {"controller": {"reactive": True}, "format": 2}


@pytest.mark.parametrize("controller", [{}, {"method": "linear"}, {"coordination": "admm"}])
@pytest.mark.parametrize("price", [10, 30])
def test_the_box_in_an_inverters_circle_follows_the_prices(tmp_path, price, controller):
    results = run_case(
        tmp_path, format=2, time={"steps": 1}, storage=[battery(kwh=2000)],
        market={"reactive_price": price}, controller={"reactive": True} | controller,
        operator={"policy": "corners"},
    )  # fmt: skip
    step, (kw, kvar) = results.steps.iloc[0], 100 * np.array([10, price]) / np.hypot(10, price)
    assert (step.lower_kw - LOAD_KW, step.upper_kw - LOAD_KW) == approx((-kw, kw), abs=0.7)
    assert (step.lower_kvar, step.upper_kvar) == approx((-kvar, kvar), abs=0.7)
    assert step.status == "ok" and step.actual_kvar == approx(step.command_kvar, abs=0.1)
    assert step.reserve_income == approx(2 * (10 * kw + price * kvar) / 1e3, rel=0.01)


def test_every_command_in_the_box_is_delivered_within_limits(tmp_path):
    scenario = make_scenario(
        tmp_path, line_feeder(1.2, 1.5, amps=110), market={"reactive_price": 10}, **REACTIVE,
        storage=[battery(kw=700, kwh=3000)], pv=[pv(bus="b.2")],
    )  # fmt: skip
    controller = cosim.Controller(scenario)
    controller.observe(*cosim.Plant(scenario).measure())
    offer = controller.aggregate(cosim.Operator(scenario).prices(0))
    assert offer.upper_kvar - offer.lower_kvar > 100 < offer.upper_kw - offer.lower_kw
    tolerance = 1e-3 * (offer.upper_kw[0] - offer.lower_kw[0])
    for kw, kvar in product(
        np.linspace(offer.lower_kw, offer.upper_kw, 3),
        np.linspace(offer.lower_kvar, offer.upper_kvar, 3),
    ):
        found = cosim.Plant(scenario).apply(controller.disaggregate(cosim.Command(0, kw, kvar)))
        assert (found.actual_kw, found.actual_kvar) == approx((kw[0], kvar[0]), abs=tolerance)
        assert found.voltage_excess_pu < 2e-4 and found.current_excess < 2e-3


def test_a_users_policy_commands_both(tmp_path):
    def both(offers, moment):
        return offers.upper_kw + 1j * offers.lower_kvar if moment.step else offers.lower_kw

    scenario = make_scenario(tmp_path, storage=[battery(kva=150)], **REACTIVE)
    steps = run_quietly(cosim.load_scenario(scenario.path, {"operator.policy": both}), None).steps
    assert steps.command_kvar.tolist() == [steps.base_kvar[0], steps.lower_kvar[1]]
    assert steps.lower_kvar[1] < -100 and steps.delivered.all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "policy"), [("ieee13", "uniform"), ("ieee123", "corners")])
def test_published_feeders_deliver_both(replay, name, policy):
    def edit(case):
        case["controller"]["reactive"], case["market"]["reactive_price"] = True, 3
        case["operator"]["policy"], case["time"]["steps"] = policy, 8

    steps = replay(name, edit).steps
    assert (steps.upper_kvar - steps.lower_kvar).min() > 200
