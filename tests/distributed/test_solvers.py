"""Both algorithms against the central solver and against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cases import NO_TIE_BREAKS, battery, line_feeder, make_scenario, pv

import cosim
from cosim.distributed.coordinator import Distributed
from cosim.distributed.facilities import Facilities, share_out
from cosim.distributed.local import local_coordinator
from cosim.optimize.central import Central
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.grid_model import GridModel
from cosim.optimize.problem import BASE
from cosim.optimize.row_generation import TOLERANCE_PU, on_trajectories, solve_on_network
from cosim.optimize.terms import Horizon, QuadraticPenalty
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import tie_breaks
from cosim.problems.epa import epa
from cosim.problems.mpa import mpa
from cosim.problems.pd import pd

ALGORITHMS = ("admm", "pcpm")


def pose(scenario, problem, command_kw=None):
    """A problem, its models and its first rows, as the closed loop would state them at step 0."""
    steps = 1 if problem == "PD" else scenario.horizon_at(0)
    prices, step_h = cosim.Operator(scenario).prices(0).during(0, steps), scenario.timeline.step_h
    weights = Weights.of(prices, step_h)
    if problem == "MPA":
        posed = replace(mpa(Horizon(0, steps), weights.reserve), penalty=weights.penalty)
        posed = posed.adding_costs(
            tie_breaks(posed.trajectories, weights, scenario.settings.controller)
        )
    elif problem == "EPA":
        posed = epa(prices, scenario.settings)
    else:
        posed = pd(np.full((steps, 1), command_kw), prices, scenario.settings, 0.01)
    grids = GridModel(scenario).steps(0, [scenario.loading(step) for step in range(steps)])
    return posed, on_trajectories(grids, len(posed.trajectories), [TOLERANCE_PU] * steps), {}


def central(scenario):
    return Central(FleetModel(scenario.fleet, scenario.outlook), "clarabel")


def worst_excess_pu(found, sites):
    return max(sites[s].limits.excess_pu(reading).max() for s, reading in found.readings.items())


def value_in_the_plant(scenario, problem, found):
    """The objective of the facilities' own answers, from the devices' physics and no solver."""
    kva, count, fleet = found.solution.kva, len(problem.trajectories), scenario.fleet
    import_kw = np.reshape([found.readings[site].import_kw for site in found.chosen], (count, -1))
    prices = cosim.Operator(scenario).prices(0).during(0, problem.horizon.steps)
    mwh_per_kw, lower, base, upper = scenario.timeline.step_h / 1e3, *import_kw[[0, count // 2, -1]]
    if count == 2:
        value = -problem.unit_price * (upper - lower).sum()
    else:
        reserves = prices.reg_up @ (base - lower) + prices.reg_down @ (upper - base)
        value = mwh_per_kw * (prices.energy @ base - reserves)
    (ties,) = problem.terms(QuadraticPenalty)
    for name, ports in fleet.port_slices.items():
        kind = fleet.as_built(name)
        for k, label in enumerate(problem.trajectories):
            state = kind.initial_state()
            for step, own in enumerate(kva[k, :, ports]):
                outcome = kind.apply(state, own.real, own.imag, scenario.outlook(step, 1))
                assert outcome.p_kw + 1j * outcome.q_kvar == pytest.approx(own, abs=0.01)
                squares = ties.active_price[k] * own.real**2
                squares += ties.reactive_price[k] * own.imag**2 * kind.free_reactive_power
                value += (squares / kind.port_kva).sum() + outcome.cost * (label == BASE)
                state = outcome.state
    return value


def weak_line(tmp_path, **controller):
    """The line's rating binds on export and on import, with devices of very different sizes."""
    return make_scenario(
        tmp_path,
        line_feeder(r_ohm=0.5, x_ohm=0.5, amps=70),
        pv=[pv(kw=900), pv(kw=150, bus="b.2")],
        storage=[battery(kw=400, kwh=900, charge_efficiency=0.9), battery(kw=3, kwh=9, bus="b.1")],
        controller=controller,
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("problem", ["MPA", "EPA", "PD"])
@pytest.mark.parametrize("case", ["tiny", "weak line"])
def test_reaches_the_central_optimum_where_limits_bind(case, problem, algorithm, tiny, tmp_path):
    if case == "tiny":
        scenario, command_kw = tiny(coordination=algorithm, **{"feeder.v_max_pu": 1.03}), -300.0
    else:
        scenario, command_kw = weak_line(tmp_path, coordination=algorithm), -470.0
    posed = pose(scenario, problem, command_kw)
    best = solve_on_network(central(scenario), *posed)
    coordinator = local_coordinator(scenario)
    found = solve_on_network(coordinator, *posed)
    assert any(best.chosen.values()) and worst_excess_pu(best, posed[1]) > -1e-6
    assert found.solution.converged and not found.soft
    assert found.solution.objective == pytest.approx(best.solution.objective, rel=0.005)
    assert worst_excess_pu(found, posed[1]) <= 0.0002
    worth = value_in_the_plant(scenario, posed[0], found)
    assert worth == pytest.approx(best.solution.objective, rel=0.005)
    history = coordinator.history()
    assert history["iteration"] == list(range(1, coordinator.iterations + 1))
    assert set(history["problem"]) == {problem}
    assert history["objective"][-1] == found.solution.objective
    assert max(history["primal_residual"][-1], history["dual_residual"][-1]) <= 1e-3


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_two_batteries_share_a_command_inversely_to_their_wear(algorithm, tmp_path):
    scenario = make_scenario(
        tmp_path,
        storage=[battery(wear_cost_per_mwh=10), battery(wear_cost_per_mwh=30)],
        controller={"coordination": algorithm, "tolerance": 1e-5, **NO_TIE_BREAKS},
    )
    found = solve_on_network(local_coordinator(scenario), *pose(scenario, "PD", 220.0))
    assert found.solution.kva.real.reshape(2, 3).sum(axis=1) == pytest.approx([60, 20], abs=0.05)


@pytest.mark.slow
def test_limits_that_cannot_hold_give_way_as_they_do_centrally(tiny):
    scenario = tiny(coordination="admm", **{"feeder.limits": "strict", "feeder.v_min_pu": 1.045})
    posed = pose(scenario, "EPA")
    best, found = (solve_on_network(c(scenario), *posed) for c in (central, local_coordinator))
    assert best.soft and found.soft
    assert found.solution.objective == pytest.approx(best.solution.objective, rel=0.005)


def test_the_iteration_limit_covers_every_round_of_rows(tiny):
    scenario = tiny(coordination="admm", max_iterations=4)
    coordinator = local_coordinator(scenario)
    assert not solve_on_network(coordinator, *pose(scenario, "EPA")).solution.converged
    assert coordinator.iterations == 4


def test_the_warm_start_saves_iterations_and_survives_json_exactly(tiny):
    scenario = tiny(coordination="admm")
    ask = Facilities(scenario.fleet, scenario.outlook, "clarabel").answer
    first = Distributed(scenario, ask)
    rows = solve_on_network(first, *pose(scenario, "EPA")).chosen
    cold, resumed = (
        len(first.rows),
        Distributed(scenario, ask, json.loads(json.dumps(first.memory))),
    )
    first.clear_record()
    for coordinator in (first, resumed):
        solve_on_network(coordinator, *pose(scenario, "EPA")[:2], rows)
    assert len(first.rows) < cold / 3
    assert resumed.rows == first.rows


def test_a_facility_is_never_split_between_processes(tmp_path):
    scenario = make_scenario(
        tmp_path,
        pv=[pv(name="roof", facility="farm"), pv(name="farm")],
        storage=[battery(name="shed", facility="farm"), battery(name="lone", bus="b.1")],
    )
    shares = share_out(scenario.fleet, 8)
    assert {tuple(d.name for d in s.fleet.devices): s.ports.tolist() for s in shares} == {
        ("roof", "shed"): [0, 1, 2, 6, 7, 8],
        ("farm",): [3, 4, 5],
        ("lone",): [9],
    }
