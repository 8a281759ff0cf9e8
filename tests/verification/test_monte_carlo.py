"""The checker must fail whenever it should."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import STIFF, battery, building, flexible_load, line_feeder, make_scenario, pv

import cosim.verification
from cosim.devices.storage import Batteries
from cosim.flexibility.envelope import Maximizer
from cosim.optimize.central import Central
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.period import PeriodModel
from cosim.studies.flex.verification import verify_envelope
from cosim.verification.devices import device_checks
from cosim.verification.monte_carlo import draw


def verified(scenario, joint=True, change=lambda envelope: envelope, planned=None):
    """The failures by test and limit. `planned` is the scenario that the envelope is made for."""

    def parts(of):
        return of, PeriodModel(of), Central(FleetModel(of.fleet, of.outlook), "clarabel", False)

    envelope = change(Maximizer(*parts(planned or scenario), joint).widest())
    draws, checks = verify_envelope(*parts(scenario), envelope, 100)
    failed = checks[checks["failed"] > 0]
    assert draws["feasible"].all() == (not failed["counts"].any())
    return set(zip(failed["test"], failed["limit"], strict=True))


def broken(scenario, *kva):
    checks = device_checks(scenario, np.array(kva, complex).reshape(1, -1, 1))
    return {check.name for check in checks if check.excess.max() > check.tolerance}


def test_the_check_fails_without_the_joint_constraints(tmp_path):
    # A battery that cycles against the other trajectory earns the difference in marginal losses.
    scenario = make_scenario(
        tmp_path,
        line_feeder(r_ohm=1.5),
        time={"steps": 6},
        feeder={"load": [0.2, 1.5] * 3, "v_min_pu": 0.8, "v_max_pu": 1.2},
        controller={"method": "linear"},
        storage=[battery(kwh=100)],
        pv=[pv(kw=300)],
    )
    assert not {test for test, _ in verified(scenario)} - {"replay"}
    failures = verified(scenario, joint=False)
    assert ("proof", "storage energy") in failures


@pytest.mark.parametrize("method", ["linear", "ac"])
def test_an_envelope_that_claims_too_much_fails_every_test(tmp_path, method):
    scenario = make_scenario(tmp_path, storage=[battery()], controller={"method": method})

    def wider(envelope):
        return replace(envelope, import_kw=envelope.import_kw + np.array([[0], [2]]))

    tests = ("proof", "feasibility problem", "replay")
    assert verified(scenario, change=wider) == {(test, "import") for test in tests}


@pytest.mark.parametrize("method", ["linear", "ac"])
@pytest.mark.parametrize(
    ("limit", "tight", "loose"),
    [
        ("voltage", {"v_max_pu": 1.002}, {"v_max_pu": 1.1}),
        ("voltage", {"v_min_pu": 0.98}, {"v_min_pu": 0.9}),
        ("current", {"line_limits": True}, {"line_limits": False}),
    ],
)
def test_a_network_limit_that_the_plan_ignored_is_caught(tmp_path, method, limit, tight, loose):
    dss = line_feeder(r_ohm=1, amps=60 if limit == "current" else 1000)
    tables = {"storage": [battery(kw=400, kwh=9000)], "controller": {"method": method}}
    strict, lax = (make_scenario(tmp_path, dss, feeder=keys, **tables) for keys in (tight, loose))
    assert {("proof", limit), ("replay", limit)} <= verified(strict, planned=lax)


SERVICE = "New Transformer.t buses=[b c] kvs=[4.16 4.16] kvas=[200 200] xhl=1"


@pytest.mark.parametrize("method", ["linear", "ac"])
@pytest.mark.parametrize(
    ("limit", "keys"),
    [
        ("transformer", {"transformer_limits": True}),
        ("unbalance", {"max_unbalance": 0.002}),
        ("connection", {"max_import_kw": 400}),
        ("connection", {"max_export_kw": -200}),
    ],
)
def test_a_utility_limit_that_the_plan_ignored_is_caught(tmp_path, method, limit, keys):
    dss = line_feeder(r_ohm=0.2, extra=SERVICE)
    tables = {"storage": [battery(bus="c.1", kw=150, kwh=9000)], "controller": {"method": method}}
    strict, lax = (make_scenario(tmp_path, dss, feeder=own, **tables) for own in (keys, {}))
    assert {("proof", limit), ("replay", limit)} <= verified(strict, planned=lax)
    assert not {test for test, _ in verified(strict)} - {"replay"}


LOW = battery(kwh=100, initial_soc=0.1, min_soc=0.3)
LOSSY = battery(kwh=100, charge_efficiency=0.8, discharge_efficiency=0.5)
LAGGING = flexible_load(power_factor=0.8)
DAILY = flexible_load(power_factor=1, daily_kwh=880)  # 550 kWh are owed after 09:00
LEAKY = battery(kwh=100, min_soc=0.125, self_discharge_per_hour=0.5)


@pytest.mark.parametrize(
    ("kind", "device", "allowed", "forbidden", "limit"),
    [
        ("pv", pv(), [80, 0], [80.1, 0], "power"),
        ("pv", pv(), [0, 0], [0, -0.1], "power"),
        ("pv", pv(), [80 + 60j, 0], [80 + 60.1j, 0], "apparent power"),
        ("storage", battery(kva=150), [100, -100], [100, -100.1], "power"),
        ("storage", battery(), [100j, 0], [100.1j, 0], "apparent power"),
        ("storage", LOSSY, [25, 0], [25.1, 0], "energy"),
        ("storage", LOSSY, [-62.5, 50], [-62.6, 50], "energy"),
        ("storage", LOSSY, [-62.5, 50], [-62.5, 50.1], "energy"),
        ("storage", LEAKY, [0, 0], [0.2, 0], "energy"),
        ("storage", LOW, [0, -5], [0, 0.1], "energy"),
        ("storage", LOW, [-50, 30], [-50, 30.1], "energy"),
        ("storage", battery(final_soc=0.6), [50, -70], [50, -69.9], "final energy"),
        ("flexible_load", DAILY, [-10, -20], [-10, -19.8], "daily energy"),
        ("flexible_load", flexible_load(power_factor=1), [-10, -40], [-9.9, -40], "power"),
        ("flexible_load", LAGGING, [-20 - 15j] * 2, [-20] * 2, "power factor"),
        ("hvac", building(power_factor=1, initial_c=25), [-10, -10], [-10, -9.7], "temperature"),
        ("hvac", building(power_factor=1, initial_c=21), [-18, -18], [-18, -18.3], "temperature"),
    ],
)  # fmt: skip
def test_each_device_limit_is_checked_at_its_edge(
    tmp_path, kind, device, allowed, forbidden, limit
):
    scenario = make_scenario(tmp_path, **{kind: [device | {"bus": "b.1"}]})
    assert broken(scenario, *allowed) == set()
    assert broken(scenario, *forbidden) == {f"{kind} {limit}"}


def test_an_unknown_kind_is_checked_by_its_own_physics_and_named(tmp_path):
    class Flywheels(Batteries):
        pass

    scenario = make_scenario(tmp_path, STIFF, storage=[battery(bus="b.1")])
    scenario = replace(scenario, fleet=replace(scenario.fleet, kinds={"storage": Flywheels}))
    assert broken(scenario, 60, 40) == set()
    assert broken(scenario, 60, 41) == {"storage set-points followed"}
    results = cosim.flex(scenario, verify=10, progress=False, report=False)
    assert results.summary["infeasible"] == 0
    assert "own physics, not independently: storage" in results.describe()


def test_draws_are_uniform_or_jump_between_the_bounds():
    places, shapes = draw(2000, 10, seed=3)
    jumping, uniform = (places[np.array(shapes) == shape] for shape in ("jumping", "uniform"))
    assert set(jumping.ravel()) == {0, 1}
    assert set(np.abs(np.diff(jumping)).sum(axis=1)) == set(range(10))
    np.testing.assert_allclose(np.quantile(uniform, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.02)
    np.testing.assert_array_equal(draw(5, 10, seed=3)[0], places[:5])


def test_the_checker_imports_nothing_of_the_optimization():
    files = Path(cosim.verification.__file__).parent.glob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    forbidden = (
        "cosim.control",
        "cosim.optimize",
        "cosim.problems",
        "cosim.flexibility",
        "cosim.devices",
        "cosim.grid.limits",
        "cosim.grid.linear",
        "cvxpy",
    )
    assert "cosim.verification.checks" in modules
    assert not [module for module in modules if module.startswith(forbidden)]
