"""MPA, EPA and PD solved centrally, by facilities in turn, and by facilities in parallel.

python benchmarks/distributed_solvers.py [SCENARIO ...] [--algorithms admm pcpm] [--processes N]

Each problem is the scenario's first, from a cold start, with its network rows still to be found.
`--processes 0` leaves out the parallel column.
"""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from multiprocessing import get_context
from time import perf_counter
from typing import Any

import numpy as np
from common import load, print_table
from threadpoolctl import threadpool_limits

import cosim
from cosim.arrays import Floats
from cosim.control.disaggregation import AIM
from cosim.distributed.coordinator import Distributed
from cosim.distributed.facilities import Facilities, Request, share_out
from cosim.distributed.local import local_coordinator
from cosim.optimize.central import Central
from cosim.optimize.coupling import Coordinator
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.grid_model import GridModel
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.row_generation import (
    TOLERANCE_PU,
    LinearOptimum,
    PointModel,
    on_trajectories,
    solve_on_network,
)
from cosim.optimize.terms import Horizon
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import tie_breaks
from cosim.problems.epa import epa
from cosim.problems.mpa import mpa
from cosim.problems.pd import pd
from cosim.scenario.resolved import Scenario
from cosim.status import DELIVERY_FLOOR_KW

COLUMNS = (
    "Scenario", "Problem", "Algorithm", "Iterations to 1%", "To stop", "Objective error",
    "Excess, pu", "Central, s", "In turn, s", "In parallel, s",
)  # fmt: skip
COMMAND_SHARE = 0.1  # of the way from the lowest import to the highest
Posed = tuple[Problem, dict[CheckPoint, PointModel]]
_hosted: list[Facilities] = []


def host(scenario: Scenario) -> None:
    threadpool_limits(1)
    _hosted.append(Facilities(scenario.fleet, scenario.outlook, "clarabel"))


def answer(request: Request) -> Floats:
    return _hosted[0].answer(request)


def in_parallel(
    scenario: Scenario, processes: int, stack: ExitStack
) -> Callable[[Request], Floats]:
    shares = share_out(scenario.fleet, processes)
    pools = [stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for _ in shares]
    pairs = list(zip(pools, shares, strict=True))
    for started in [pool.submit(host, replace(scenario, fleet=own.fleet)) for pool, own in pairs]:
        started.result()

    def ask(request: Request) -> Floats:
        replies = [pool.submit(answer, request.at(own.ports)) for pool, own in pairs]
        answer_kw = np.empty_like(request.signal.price)
        for own, reply in zip(shares, replies, strict=True):
            answer_kw[..., own.ports] = reply.result()
        return answer_kw

    return ask


def pose(scenario: Scenario, name: str, command_kw: float) -> Posed:
    steps, step_h = 1 if name == "PD" else scenario.horizon_at(0), scenario.timeline.step_h
    prices = cosim.Operator(scenario).prices(0).during(0, steps)
    weights = Weights.of(prices, step_h)
    problem = epa(prices, scenario.settings)
    if name == "MPA":
        problem = replace(mpa(Horizon(0, steps), weights.reserve), penalty=weights.penalty)
        stated = scenario.settings.controller
        problem = problem.adding_costs(tie_breaks(problem.trajectories, weights, stated))
    elif name == "PD":
        command = np.full((steps, 1), command_kw)
        problem = pd(command, prices, scenario.settings, AIM * DELIVERY_FLOOR_KW)
    grids = GridModel(scenario).steps(0, [scenario.loading(step) for step in range(steps)])
    return problem, on_trajectories(grids, len(problem.trajectories), [TOLERANCE_PU] * steps)


def clocked(coordinator: Coordinator, problem: Posed) -> tuple[LinearOptimum, str]:
    started = perf_counter()
    return solve_on_network(coordinator, *problem, {}), f"{perf_counter() - started:.2f}"


def rows(source: str, algorithms: list[str], processes: int) -> Iterator[list[Any]]:
    scenario, command_kw = load(source), 0.0
    for name in ("MPA", "EPA", "PD"):
        problem = pose(scenario, name, command_kw)
        central = Central(FleetModel(scenario.fleet, scenario.outlook), "clarabel")
        best, central_s = clocked(central, problem)
        if name == "EPA":
            lower, upper = (best.readings[CheckPoint.on(k, 3, 0)].import_kw for k in (0, 2))
            command_kw = lower + COMMAND_SHARE * (upper - lower)
        for algorithm in algorithms:
            stated = load(source, {"controller.coordination": algorithm})
            local, parallel_s = local_coordinator(stated), ""
            found, in_turn_s = clocked(local, problem)
            if processes:
                with ExitStack() as stack:
                    ask = in_parallel(stated, processes, stack)
                    parallel_s = clocked(Distributed(stated, ask), problem)[1]
            errors = np.abs(np.array(local.history()["objective"]) / best.solution.objective - 1)
            excess_pu = max(
                at.limits.excess_pu(found.readings[site]).max() for site, at in problem[1].items()
            )
            yield [
                f"`{scenario.name}`", name, f"`{algorithm}`",
                np.flatnonzero(errors > 0.01).max(initial=-1) + 2,
                f"{local.iterations}{'' if found.solution.converged else ' (the limit)'}",
                f"{errors[-1]:.3%}",
                f"{max(excess_pu, 0):.5f}", central_s, in_turn_s, parallel_s,
            ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["paper"])
    parser.add_argument("--algorithms", nargs="+", default=["admm", "pcpm"])
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    found = (rows(name, arguments.algorithms, arguments.processes) for name in arguments.scenarios)
    with threadpool_limits(1):
        print_table(COLUMNS, chain.from_iterable(found), 3)


if __name__ == "__main__":
    main()
