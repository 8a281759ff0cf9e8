"""How often the bounds of the interval are delivered when the forecasts are wrong.

    python benchmarks/forecast_errors.py [SCENARIO] [--steps 252] [--seeds 2] [-o DIR]

The load forecast errs by 5% and the PV forecast by 15%, and each command is one of the bounds.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import load, print_table

import cosim

SETTINGS = {"forecast.load_error": 0.05, "forecast.pv_error": 0.15, "operator.policy": "corners"}
CONFIDENCES = {"0.95": 0.95, "0.5, which keeps no margin": 0.5}
COLUMNS = (
    "`confidence`", "Steps", "Delivered within limits", "At the lower bound", "At the upper bound",
    "Offered, MWh", "Withheld, MWh",
)  # fmt: skip


def measure(arguments: argparse.Namespace, confidence: float) -> list[str]:
    tables, offered_mwh, withheld_mwh = [], 0.0, 0.0
    for seed in range(1, arguments.seeds + 1):
        varied = {"seed": seed, "time.steps": arguments.steps, "controller.confidence": confidence}
        scenario = load(arguments.scenario, SETTINGS | varied)
        out = arguments.out and arguments.out / f"confidence_{confidence}_seed_{seed}"
        results = cosim.run(scenario, out, progress=False, report=False)
        tables.append(results.steps)
        offered_mwh += results.summary["offered_mwh"]
        withheld_mwh += results.summary["withheld_mwh"]
    steps = pd.concat(tables)
    kept = steps["delivered"] & steps["within_limits"]
    at_upper = steps["command_kw"] == steps["upper_kw"]
    return [
        str(len(steps)),
        *(f"{part.mean():.1%}" for part in (kept, kept[~at_upper], kept[at_upper])),
        f"{offered_mwh:.1f}",
        f"{withheld_mwh:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="ieee13")
    parser.add_argument("--steps", type=int, default=252, help="in each run")
    parser.add_argument("--seeds", type=int, default=2, help="runs at each confidence")
    parser.add_argument("-o", "--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    print_table(COLUMNS, ([k, *measure(arguments, value)] for k, value in CONFIDENCES.items()))


if __name__ == "__main__":
    main()
