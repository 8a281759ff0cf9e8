"""Short runs with ticks, on the synthetic feeders of `cases`."""

import numpy as np
import pandas as pd
from cases import STIFF, battery, line_feeder, run_quietly, write_scenario

import cosim

START = pd.Timestamp("2023-07-17 09:00")
TICK_S, TICKS = 10, 30
LOSSY_LINE = line_feeder(0.5, 0.5)


def by_tick(values, tick_s=TICK_S):
    return pd.Series(values, START + pd.to_timedelta(tick_s * np.arange(len(values)), "s"))


def wave(period_s, mean=0.0, size=1.0, ticks=8 * TICKS):
    return by_tick(mean + size * np.sin(2 * np.pi * TICK_S * np.arange(ticks) / period_s))


def ticked(folder, overrides=None, dss=STIFF, **tables):
    """Three steps of five minutes, in which a battery follows a sine. Overrides may be pandas."""
    time = {"step_minutes": 5, "steps": 3, "tick_seconds": TICK_S} | tables.pop("time", {})
    path = write_scenario(folder, dss, time=time, **{"storage": [battery()]} | tables)
    signal = {
        "operator.policy": "signal",
        "operator.signal": wave(170),
        "operator.signal_centre": "middle",
    }
    return cosim.load_scenario(
        path, (signal if "operator" not in tables else {}) | (overrides or {})
    )


def run_ticked(folder, overrides=None, dss=STIFF, **tables):
    return run_quietly(ticked(folder, overrides, dss, **tables), folder / "out")


def device_kw(results):
    """Ticks by devices."""
    rows = results.table("tick_setpoints").astype({"p_kw": float})
    return rows.groupby(["second", "device"]).p_kw.sum().unstack()
