"""A synthetic power system of any number of small feeders, for `speed.py feeders`.

Its demand and generators grow with the feeders, so each of them meets about the same prices.
"""

from typing import Any

import numpy as np

SPREAD = 0.2  # of the feeders' load and batteries, either way, so that no two are alike
KINDS = {
    "under `base`": {"policy": "base"},
    "with schedules": {"policy": "dispatch", "offers": "schedules"},
}
_DEMAND_MW = (3.9, 4.3, 4.7, 5.1, 5.4, 5.6, 5.6, 5.4, 5.0, 4.5, 4.1, 3.7, 3.4, 3.2, 3.1, 3.0, 2.9)
"""For each feeder, and each half hour of `tiny`."""


def system(feeders: int, kind: str, steps: int) -> dict[str, Any]:
    def generator(name: str, mw: float, cost: float, slope: float) -> dict[str, Any]:
        costs = {"cost_per_mwh": cost, "cost_per_mw2h": slope / feeders}
        return {"name": name, "max_mw": mw * feeders, "ramp_mw_per_hour": 2 * feeders} | costs

    def feeder(number: int) -> dict[str, Any]:
        size = 1 + SPREAD * ((2 * number + 1) / feeders - 1)
        own = {"feeder.load": 0.7 / size, "storage.0.kw": 200 * size, "storage.0.kwh": 600 * size}
        return {"name": f"feeder {number}", "scenario": "tiny", "set": own}

    grid = {
        "demand_mw": (np.array(_DEMAND_MW) * feeders).tolist(),
        "generators": [generator("steam", 4.5, 22, 2), generator("gas", 3, 58, 3)],
    }
    return {
        "format": 2,
        "time": {"start": "2023-07-10 10:00", "step_minutes": 30, "steps": steps},
        "market": {"energy_price": 45, "reg_up_price": 12, "reg_down_price": 10},
        "operator": KINDS[kind] | (grid if kind == "with schedules" else {}),
        "feeders": [feeder(number) for number in range(feeders)],
    }
