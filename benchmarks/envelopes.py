"""The largest envelope of `cosim flex`, and how many trajectories drawn in it cannot be delivered.

python benchmarks/envelopes.py [SCENARIO ...] [--verify 5000]
"""

import argparse

from common import load, print_table

import cosim

COLUMNS = ("Scenario", "Envelope, MWh", "Devices alone, MWh", "Trajectories drawn", "Infeasible")


def measure(name: str, draws: int) -> list[object]:
    results = cosim.flex(load(name), verify=draws, progress=False, report=False)
    summary = results.summary
    return [
        f"`{name}`", f"{results.flexibility_mwh:.2f}", f"{summary['no_network_mwh']:.2f}",
        f"{summary['verified']:,}", summary["infeasible"],
    ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["paper", "ieee123"])
    parser.add_argument("--verify", type=int, default=5000)
    arguments = parser.parse_args()
    print_table(COLUMNS, (measure(name, arguments.verify) for name in arguments.scenarios))


if __name__ == "__main__":
    main()
