"""The share of batteries' arbitrage value that `flex` keeps, with schedules and with the envelope.

    python benchmarks/schedules.py [PRICES.csv] [--schedules 576] [--step-minutes 60]

Eight unlike synthetic batteries stand on a stiff feeder. One menu is made without any prices, and
then tried on each day of the file's `energy_price`, against a linear program that knows that day.
The file begins at midnight. By default it is the synthetic scenarios/synthetic_week.csv.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import SCENARIOS, print_table
from scipy.optimize import linprog

import cosim

LOAD_KW = 1000
FEEDER = f"""Clear
New Circuit.synthetic bus1=a basekv=12.47 r1=0 x1=1e-5 r0=0 x0=1e-5
New Line.ab bus1=a bus2=b r1=1e-5 r0=1e-5 x1=1e-5 x0=1e-5 c1=0 c0=0 normamps=9000
New Load.town bus1=b kv=12.47 kw={LOAD_KW} kvar=0
Set VoltageBases=[12.47]
CalcVoltageBases
"""
BATTERIES = [
    {"kw": kw, "kwh": kw * hours, "initial_soc": soc, "min_soc": 0.1}
    | {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    for kw, hours, soc, efficiency in [
        (250, 0.5, 0.5, 0.97), (120, 1, 0.3, 0.95), (200, 1.5, 0.7, 0.92), (60, 2, 0.2, 1.0),
        (150, 3, 0.6, 0.9), (100, 4, 0.4, 0.95), (40, 6, 0.8, 0.88), (80, 8, 0.5, 0.85),
    ]
]  # fmt: skip


def best_value(battery: dict[str, float], prices: np.ndarray, step_h: float) -> float:
    """What one battery earns with perfect foresight. The variables are charge and discharge."""
    summed, kwh = step_h * np.tri(len(prices)), battery["kwh"]
    gain = np.hstack(
        [summed * battery["charge_efficiency"], -summed / battery["discharge_efficiency"]]
    )
    least = np.full(len(prices), battery["min_soc"])
    least[-1] = battery.get("final_soc", least[-1])
    room = np.append(np.ones(len(prices)) - battery["initial_soc"], battery["initial_soc"] - least)
    cost = np.append(prices, -prices) * step_h / 1e3
    best = linprog(cost, np.vstack([gain, -gain]), room * kwh, bounds=(0, battery["kw"]))
    return -float(best.fun)


def measure(arguments: argparse.Namespace, days: np.ndarray, refilled: bool) -> list[str]:
    batteries = [b | {"final_soc": b["initial_soc"]} if refilled else b for b in BATTERIES]
    step_minutes = arguments.step_minutes
    document = {
        "format": 2,
        "seed": arguments.seed,
        "time": {"start": "2023-01-01 00:00", "step_minutes": step_minutes, "steps": days.shape[1]},
        "feeder": {"master": "feeder.dss"},
        "controller": {"method": arguments.method},
        "storage": [battery | {"bus": "b"} for battery in batteries],
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "feeder.dss").write_text(FEEDER, encoding="utf-8")
        (path := Path(folder, "case.toml")).write_text(tomli_w.dumps(document), encoding="utf-8")
        results = cosim.flex(path, schedules=arguments.schedules, progress=False, report=False)
    step_h = step_minutes / 60
    best = np.array([sum(best_value(b, day, step_h) for b in batteries) for day in days])
    idle = days.sum(axis=1) * LOAD_KW * step_h / 1e3
    kept = idle - [results.cheapest_mix(day).cost for day in days]
    bounds_kw = results.envelope[["lower_kw", "upper_kw"]].to_numpy()
    boxed = idle - (days[..., None] * bounds_kw).min(axis=-1).sum(axis=1) * step_h / 1e3
    shares = (kept.sum() / best.sum(), (kept / best).min(), boxed.sum() / best.sum())
    return [f"{share:.1%}" for share in shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", nargs="?", type=Path, default=SCENARIOS / "synthetic_week.csv")
    parser.add_argument("--schedules", type=int, default=576)
    parser.add_argument("--step-minutes", type=int, default=60)
    parser.add_argument("--method", default="ac")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.prices.is_file():
        parser.error(f"{arguments.prices} is missing. Give a CSV with time and energy_price.")
    prices = pd.read_csv(arguments.prices, index_col="time", parse_dates=True)["energy_price"]
    by_step = prices.resample(f"{arguments.step_minutes}min").mean().ffill().to_numpy()
    steps = 24 * 60 // arguments.step_minutes
    days = by_step[: len(by_step) // steps * steps].reshape(-1, steps)
    endings = {"anywhere": False, "as full as they began": True}
    print_table(
        ("The batteries end", f"Schedules, {len(days)} days", "Schedules, worst day", "Envelope"),
        ([label, *measure(arguments, days, refilled)] for label, refilled in endings.items()),
    )


if __name__ == "__main__":
    main()
