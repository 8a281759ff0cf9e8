"""RTS-GMLC beside PLEXOS's published solution, and the time of a day with ten feeders.

python benchmarks/rts_gmlc.py [plexos time]
"""

import argparse
import tomllib
import warnings
from collections.abc import Iterator
from time import process_time

import numpy as np
import pandas as pd
from common import SCENARIOS, parse_with_parts, print_table, tally
from threadpoolctl import threadpool_limits
from transmission import transmission_clock

import cosim
from cosim.scenario.published_cases import find_rts_series
from cosim.scenario.system import System

STUDY = SCENARIOS / "rts_gmlc.toml"
FIRST_DAY, DAYS = "2020-07-05", 14
BUSES = (103, 110, 118, 203, 210, 218, 303, 310, 313, 318)


def published(name: str) -> pd.DataFrame:
    path = find_rts_series(f"PLEXOS_DA_solution_{name}.csv")
    return pd.read_csv(path, index_col=0, parse_dates=True)


def plexos() -> Iterator[list[object]]:
    """The operator alone, with a feeder that draws nothing."""
    period = {"time.start": f"{FIRST_DAY} 00:00", "time.steps": 24 * DAYS, "feeder.load": 1}
    system = System.of(cosim.load_scenario(STUDY, period))
    operator, case = cosim.Operator(system), system.farthest.parts.case
    assert case
    their_mw, their_on = (
        published(name).reindex(columns=case.generators.own, fill_value=0).to_numpy(float)
        for name in ("generation", "commitment")
    )
    their_prices = published("price")[case.buses.own].to_numpy()
    nothing = {"north": {"actual_kw": 0.0, "passive_kw": 0.0}}
    for first in range(0, 24 * DAYS, 24):
        hours = range(first, first + 24)
        tables = [operator.close_step(hour, nothing).tables for hour in hours]
        ours = sum(one["system"]["system_cost"][0] for one in tables)
        theirs = sum(case.costs.per_hour(their_mw[k], their_on[k]) @ their_on[k] for k in hours)
        off = abs(np.array([one["prices"]["price"] for one in tables]) - their_prices[hours])
        yield [
            f"{system.timeline.time_of(first):%d %B}", f"{ours:,.0f}", f"{theirs:,.0f}",
            f"{ours / theirs - 1:+.3%}", f"{(off < 1).mean():.1%}",
        ]  # fmt: skip


def time() -> Iterator[list[object]]:
    (feeder,) = tomllib.loads(STUDY.read_text(encoding="utf-8"))["feeders"]
    feeders = [feeder | {"name": f"at_{bus}", "bus": str(bus)} for bus in BUSES]
    for reserve_mw in (0, 400):
        system = cosim.load_scenario(
            STUDY, {"feeders": feeders, "operator.reserve_up_mw": reserve_mw}
        )
        with transmission_clock(process_time) as seconds:
            started = process_time()
            results = cosim.run(system, progress=False, report=False)
            all_s, transmission_s = process_time() - started, sum(seconds.values())
        yield [
            reserve_mw, f"{transmission_s:.1f}", f"{all_s - transmission_s:.1f}",
            f"{results.summary['mean_exchange_rounds']:.1f}", tally(results.steps["status"]),
        ]  # fmt: skip


TABLES = {
    "plexos": (plexos, ["Day", "cosim's cost", "PLEXOS's", "Difference", "Bus prices within 1"]),
    "time": (time, [
        "Reserve, MW", "Transmission, CPU s", "Feeders, CPU s", "Rounds a step", "Feeders' steps",
    ]),
}  # fmt: skip


def main() -> None:
    arguments = parse_with_parts(argparse.ArgumentParser(description=__doc__), TABLES)
    warnings.filterwarnings("ignore", ".*read as MW per minute", cosim.CosimWarning)
    with threadpool_limits(1):
        for part in arguments.parts:
            rows, columns = TABLES[part]
            print_table(columns, rows())


if __name__ == "__main__":
    main()
