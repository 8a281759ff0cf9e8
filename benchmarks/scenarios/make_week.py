"""Write synthetic_week.csv: nine made-up summer days of load and prices, hour by hour.

    python benchmarks/scenarios/make_week.py

Each day is the bundled synthetic day with a level of its own, an evening price peak of its own
height and hour, and noise. A week's run and its last horizon fit in it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 9
HERE = Path(__file__).resolve().parent


def week() -> pd.DataFrame:
    day = pd.read_csv(HERE.parents[1] / "scenarios/series/synthetic_day.csv", index_col="time")
    hourly, hours, random = day.iloc[:72:3], np.arange(24), np.random.default_rng(0)
    days = []
    for _ in range(DAYS):
        one = hourly.copy()
        one["load_scale"] *= random.uniform(0.88, 1) * random.normal(1, 0.01, 24)
        height, hour = random.lognormal(3.3, 1), random.uniform(15, 20)
        peak = height * np.exp(-(((hours - hour) / 1.5) ** 2))
        for name, share in (("energy_price", 1), ("reg_up_price", 0.5), ("reg_down_price", 0)):
            level = random.uniform(0.8, 1.2) * random.lognormal(0, 0.08, 24)
            one[name] = (one[name] * level + share * peak).round(1)
        days.append(one)
    times = pd.date_range("2023-07-10", periods=24 * DAYS, freq="h", name="time")
    return pd.concat(days).set_index(times).round(3)


if __name__ == "__main__":
    week().to_csv(HERE / "synthetic_week.csv", date_format="%Y-%m-%d %H:%M", lineterminator="\n")
