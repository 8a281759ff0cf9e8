"""What lag, noise and feedback do to the score of a regulation signal, and what a tick costs.

    python benchmarks/regulation.py [scores] [speed] [--signal FILE --start SECOND] [--hours 24]

`--signal` names a file with the columns `second` and a signal in -1..1, such as a day of PJM's
RegD. Without it, the synthetic signal of the scenario `regulation` is repeated.
"""

import argparse
from importlib.resources import files
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from common import load, parse_with_parts, print_table
from scipy.signal import lfilter

import cosim

TICK_S, STEP_MINUTES, RESPONSE_S = 2, 15, 10
KINDS = ("pv", "storage", "hvac")
SYNTHETIC = pd.read_csv(str(files("cosim.scenarios") / "series/synthetic_regulation.csv"))
FEEDBACK = {"controller.feedback": True}
LAG = {f"{kind}.0.response_s": RESPONSE_S for kind in KINDS}
# A fleet whose interval is about a third of the load, so that the load's swings matter.
SMALL_FLEET = {"pv.0.kw": 8, "pv.0.kva": 9, "storage.0.kw": 15, "hvac.0.count": 1}
LOSSY = {"storage.0.charge_efficiency": 0.95, "storage.0.discharge_efficiency": 0.95}


def every_tick(values: Any, hours: float) -> pd.Series:
    """Repeated through these hours, and the horizon after them."""
    count = round((hours + 4) * 3600 / TICK_S)
    times = pd.date_range("2023-07-10 09:00", periods=count, freq=f"{TICK_S}s")
    return pd.Series(np.resize(values, count), times)


def settings(arguments: argparse.Namespace, hours: float, start_s: float) -> dict[str, Any]:
    signal: Any = every_tick(SYNTHETIC["signal"], hours)
    if arguments.signal:
        signal = {"file": str(arguments.signal.resolve()), "start": start_s}
    return LOSSY | {
        "time.step_minutes": STEP_MINUTES,
        "time.steps": round(60 * hours / STEP_MINUTES),
        "time.tick_seconds": TICK_S,
        "operator.policy": "signal",
        "operator.signal": signal,
        "operator.signal_centre": "middle",
    }


def run(overrides: dict[str, Any]) -> Any:
    return cosim.run(load("ieee123", overrides), progress=False, report=False)


def energy_gap_kwh(results: Any) -> float:
    """The most by which a battery's energy differs from the integral of its ticks."""
    batteries = results.table("devices").query("kind == 'storage'").set_index("device")
    kw = results.table("tick_setpoints").astype({"p_kw": float}).groupby(["second", "device"]).p_kw
    kw = kw.sum().unstack()[batteries.index]
    released = np.maximum(kw * batteries.charge_efficiency, kw / batteries.discharge_efficiency)
    end_kwh = batteries.initial_soc * batteries.kwh - released.sum() * TICK_S / 3600
    return float((results.states.groupby("device").energy_kwh.last() - end_kwh).abs().max())


def filtered_precision(ticks: pd.DataFrame) -> float:
    """Of a first-order filter of the command, sampled as the score is."""
    kept, command_kw = np.exp(-TICK_S / RESPONSE_S), ticks.command_kw.to_numpy()
    filtered_kw, _ = lfilter([1 - kept], [1, -kept], command_kw, zi=[kept * command_kw[0]])
    miss_kw, asked_kw = filtered_kw - command_kw, (ticks.centre_kw - command_kw).to_numpy()
    return float(
        1 - np.abs(miss_kw[:: 10 // TICK_S]).mean() / np.abs(asked_kw[:: 10 // TICK_S]).mean()
    )


def scored_runs(arguments: argparse.Namespace) -> dict[str, Any]:
    swings = {"feeder.load": every_tick(SYNTHETIC["load"], 1), "forecast.load": 0.6}
    noise = {"measurement.meter_error_kw": 20}
    cases: dict[str, dict[str, Any]] = {
        "Ideal devices": {},
        f"A lag of {RESPONSE_S} s": LAG,
        "A delay of 30 s": {f"{kind}.0.delay_s": 30 for kind in KINDS},
        "Load swings of 4%": swings,
        "Swings, with feedback": swings | FEEDBACK,
        "Swings, feedback, and a meter error of 20 kW": swings | FEEDBACK | noise,
        f"Swings, feedback, and a lag of {RESPONSE_S} s": swings | FEEDBACK | LAG,
    }
    stated = settings(arguments, 1, arguments.start) | SMALL_FLEET | {"feeder.load": 0.6}
    return {name: run(stated | case) for name, case in cases.items()}


def scores(arguments: argparse.Namespace) -> None:
    runs = scored_runs(arguments)
    parts = ("precision", "correlation", "delay", "performance")
    print_table(
        ("Case", *(part.title() for part in parts), "Steps that broke a limit"),
        (
            [
                name,
                *(f"{r.summary[f'{p}_score']:.3f}" for p in parts),
                (~r.steps.within_limits).sum(),
            ]
            for name, r in runs.items()
        ),
    )
    steps, lagged = runs["Ideal devices"].steps, runs[f"A lag of {RESPONSE_S} s"]
    print(
        f"The interval is {(steps.upper_kw - steps.lower_kw).mean():,.0f} kW wide, on a load of "
        f"{steps.idle_kw.mean():,.0f} kW. A first-order filter of the command has a precision of "
        f"{filtered_precision(lagged.ticks):.3f}. The batteries' energy is within "
        f"{max(map(energy_gap_kwh, runs.values())):.1g} kWh of the integral of their ticks.\n"
    )


def speed(arguments: argparse.Namespace) -> None:
    """A tick's cost is what the ticks add to the same run without them."""
    stated, rows = settings(arguments, arguments.hours, 0), []
    run(stated | {"time.steps": 1})  # loads the solver
    swings = {"feeder.load": every_tick(SYNTHETIC["load"], arguments.hours)}
    for name, case, more in (
        ("Ideal devices", {}, {}),
        ("Swings, feedback and lag", swings, FEEDBACK | LAG),
    ):
        seconds = []
        for overrides in ({"time.tick_seconds": None}, more):
            scenario, started = load("ieee123", stated | case | overrides), process_time()
            cosim.run(scenario, progress=False, report=False)
            seconds.append(process_time() - started)
        steps, ticks = scenario.timeline.steps, scenario.timeline.ticks
        step_s, tick_s = seconds[0] / steps, (seconds[1] - seconds[0]) / steps / ticks
        figures = f"{1e3 * step_s:.0f}", f"{1e3 * tick_s:.2f}", f"{step_s / tick_s:.0f}"
        rows.append([name, *figures, f"{seconds[1]:.0f}"])
    columns = "Case", "A step without ticks, ms", "A tick, ms", "Ratio"
    print_table((*columns, f"{arguments.hours:g} hours, s"), rows)


def main() -> None:
    parts = {"scores": scores, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signal", type=Path, metavar="FILE")
    parser.add_argument("--start", type=float, default=43_200, help="the second scored from")
    parser.add_argument("--hours", type=float, default=24, help="of the runs that are timed")
    arguments = parse_with_parts(parser, parts)
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
