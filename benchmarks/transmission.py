"""What an exchange of schedules gains and costs, and the time of a step on large AC systems.

    python benchmarks/transmission.py [offers ac] [--steps N]

Use a quiet machine.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from time import perf_counter
from typing import Any
from unittest.mock import patch

from common import SCENARIOS, parse_with_parts, print_table, tally
from threadpoolctl import threadpool_limits

import cosim
from cosim.store.system_summary import total_cost
from cosim.studies.verify import verify

SIMULATORS = {"dispatch": "operator:OperatorSimulator", "power flow": "grid:GridSimulator"}
AC_STEPS = 4
AC_CASES = {
    "case118_ieee": (0.9, (2, 11, 20, 29, 44, 52, 60, 78, 95, 106)),
    "case2000_goc": (1.0, (14,)),
}
"""The multiple of each case's demand, and the buses that get a feeder."""


def offers(steps: int | None) -> Iterator[list[object]]:
    """The bundled `td`, with its trip known beforehand."""
    planned: dict[str, Any] = {"operator.events.0.planned": True}
    warm_up = cosim.load_scenario("td", {"time.steps": 1, "operator.events": []})
    cosim.run(warm_up, progress=False, report=False)  # so that the first row pays no imports
    interval_s = 0.0
    for kind in ("interval", "schedules"):
        overrides = planned | {"operator.offers": kind} | ({"time.steps": steps} if steps else {})
        results = cosim.run(cosim.load_scenario("td", overrides), progress=False, report=False)
        summary, seconds = results.summary, results.summary["seconds_per_step"]
        if not interval_s:
            interval_s = seconds
            yield ["none: the passive twin", f"{total_cost(summary, 'passive_'):,.0f}", *[""] * 5]
        verdicts = list(verify(results.folder))
        yield [
            f"`{kind}`", f"{total_cost(summary):,.0f}", f"{summary['flexibility_value']:,.0f}",
            f"{summary['mean_exchange_rounds']:.1f}" if kind == "schedules" else "",
            f"{sum(not verdict.failed for verdict in verdicts)} of {len(verdicts)}",
            f"{seconds:.2f}", f"{seconds / interval_s:.1f}",
        ]  # fmt: skip


@contextmanager
def transmission_clock(clock: Callable[[], float] = perf_counter) -> Iterator[dict[str, float]]:
    """The seconds that the operator's and the power flow's simulators spend on their messages."""
    seconds: dict[str, float] = defaultdict(float)

    def clocked(label: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = clock()
            try:
                return method(*arguments)
            finally:
                seconds[label] += clock() - started

        return call

    with ExitStack() as stack:
        for label, path in SIMULATORS.items():
            owner = resolve_name(f"cosim.simulators.{path}")
            for name in ("open", "answer"):
                stack.enter_context(patch.object(owner, name, clocked(label, getattr(owner, name))))
        yield seconds


def system(case: str, steps: int) -> dict[str, Any]:
    demand, buses = AC_CASES[case]
    feeder = {"scenario": str(SCENARIOS / "ieee13.toml"), "copies": 3, "set": {"format": 2}}
    return {
        "format": 2,
        "time": {"start": "2023-07-10 12:00", "zone": "Etc/GMT+5", "steps": steps},
        "market": {"energy_price": 30, "reg_up_price": 12, "reg_down_price": 10},
        "operator": {"policy": "dispatch", "case": case, "power_flow": "ac", "demand": demand},
        "feeders": [feeder | {"name": f"at_{bus}", "bus": str(bus)} for bus in buses],
    }


def ac(steps: int | None) -> Iterator[list[object]]:
    steps = steps or AC_STEPS
    for case, (_, buses) in AC_CASES.items():
        with transmission_clock() as seconds:
            results = cosim.run(system(case, steps), progress=False, report=False)
        step_s = results.summary["seconds_per_step"]
        dispatch_s, flow_s = seconds["dispatch"] / steps, seconds["power flow"] / steps
        yield [
            f"`{case}`", len(buses), f"{step_s:.1f}", f"{dispatch_s:.2f}", f"{flow_s:.2f}",
            f"{(dispatch_s + flow_s) / step_s:.0%}", tally(results.steps["status"]),
        ]  # fmt: skip


TABLES = {
    "offers": (offers, [
        "Offers", "Total cost", "`flexibility_value`", "Rounds a step", "Feeders that pass",
        "s a step", "Ratio",
    ]),
    "ac": (ac, [
        "Case", "Feeders", "s a step", "Dispatch, s", "AC power flows, s", "Transmission's share",
        "Feeders' steps",
    ]),
}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, help="the length of each run")
    arguments = parse_with_parts(parser, TABLES)
    with threadpool_limits(1):
        for part in arguments.parts:
            rows, columns = TABLES[part]
            print_table(columns, rows(arguments.steps))


if __name__ == "__main__":
    main()
