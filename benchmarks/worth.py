"""`worth` and the prices at ports against second runs, and what they add to a step's time."""

import argparse
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
from common import SCENARIOS, load, parse_with_parts, print_table

import cosim
from cosim.control.worth import Valuer
from cosim.store import recorder

SUN = [0.1, 0.35, 0.6, 0.8, 0.95, 1.0, 0.9, 0.75, 0.5, 0.25, 0.05, 0.0]
PRICES = [48, 42, 37, 33, 30, 28, 31, 39, 52, 74, 90, 66]
LIMITS = {
    "line": ("current", "line_amps", {"far": 45.0}, {"far": 45.45}),
    "transformer": ("transformer", "transformer_kva", {"plant": 1150.0}, {"plant": 1161.5}),
    "voltage": ("v_max", "v_max_pu", 1.01, 1.011),
    "export cap": ("max_export", "max_export_kw", 620.0, 626.2),
}
"""The name in worth.csv, the key in [feeder], and its value without and with the relief."""
PROBE_KW, DAYS = 1.0, 48
RESERVE = {"market.reg_up_price": 8, "market.reg_down_price": 4}
CONTROLLERS: dict[str, dict[str, Any]] = {
    "`ac`": {},
    "`linear`": {"controller.method": "linear"},
    "`ac`, reserve paid": RESERVE,
    "`linear`, reserve paid": RESERVE | {"controller.method": "linear"},
    "`ac`, reserve for 60 minutes": RESERVE | {"market.reserve_minutes": 60},
    "`offers = false`": {"controller.offers": False},
    "`optimum`": {"controller.method": "optimum"},
    "`ac`, reserve paid, `lower`": RESERVE | {"operator.policy": "lower"},
    "`ac`, reserve paid, `gaussian`": RESERVE | {"operator.policy": "gaussian"},
}


def solar_farm(has_storage: bool, overrides: dict[str, Any]) -> Any:
    """A synthetic day on a feeder that loses a tenth of the farm's last kW."""
    battery = {"name": "battery", "bus": "yard", "kw": 300, "kwh": 900}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    document = {
        "format": 2,
        "time": {"start": "2024-06-12 07:00", "step_minutes": 60, "steps": len(SUN)},
        "feeder": {"master": str(SCENARIOS / "lossy.dss"), "v_min_pu": 0.85, "v_max_pu": 1.15},
        "weather": {"pv": SUN},
        "market": {"energy_price": PRICES},
        "operator": {"policy": "base"},
        "controller": {"horizon_steps": len(SUN)},
        "pv": [{"name": "solar", "bus": "yard", "kw": 1800}],
        "storage": [battery] * has_storage,
    }
    return cosim.load_scenario(document, {"feeder.transformer_limits": True} | overrides)


def compared(
    study: Any, limit: str, has_storage: bool, overrides: dict[str, Any]
) -> tuple[float, float]:
    """The worth of a limit, and what a second study with its relief gains."""
    name, key, *values = LIMITS[limit]
    first, second = (
        study(
            solar_farm(has_storage, overrides | {f"feeder.{key}": value}),
            progress=False,
            report=False,
        )
        for value in values
    )
    figure = "benefit" if study is cosim.run else "flexibility_mwh"
    worth = first.worth.set_index("limit").loc[name, "worth"]
    return worth, second.summary[figure] - first.summary[figure]


def accuracy() -> None:
    def cells(study: Any, has_storage: bool, overrides: dict[str, Any]) -> Iterator[str]:
        for limit in LIMITS:
            worth, gain = compared(study, limit, has_storage, overrides)
            yield f"{worth:.3g} ({worth / gain - 1:+.1%})"

    studies: list[Any] = [(label, cosim.run, overrides) for label, overrides in CONTROLLERS.items()]
    studies += [(f"`flex`, `{m}`", cosim.flex, {"controller.method": m}) for m in ("ac", "linear")]
    rows = (
        (label, "yes" if has_storage else "no", *cells(study, has_storage, overrides))
        for (label, study, overrides), has_storage in product(studies, (False, True))
    )
    print_table(["Study", "Battery", *map(str.capitalize, LIMITS)], rows, labels=2)


def random_day(seed: int) -> tuple[float, bool]:
    """The error of a worth, with a random battery, limit, prices and horizon, and its mark."""
    random = np.random.default_rng(seed)
    limit: Any = list(LIMITS.values())[seed % len(LIMITS)]
    name, key, stated, _ = limit
    kw, size = random.uniform(150, 600), random.uniform(0.85, 1.2)
    day = {
        "market.energy_price": (PRICES * random.uniform(0.85, 1.15, len(PRICES))).tolist(),
        "controller.horizon_steps": int(random.choice([12, 12, 6, 3])),
        "storage.0.kw": kw,
        "storage.0.kwh": kw * random.uniform(1.5, 4),
        "storage.0.initial_soc": random.uniform(0.1, 0.6),
    }

    def run(relief: int) -> Any:
        scale = size * (1 + 0.01 * relief)
        if isinstance(stated, dict):
            value: Any = {place: rating * scale for place, rating in stated.items()}
        else:
            value = size / 20 + 0.96 + 0.001 * relief if name == "v_max" else stated * scale
        scenario = solar_farm(True, day | {f"feeder.{key}": value})
        return cosim.run(scenario, progress=False, report=False)

    first, second = run(0), run(1)
    worth = first.worth.loc[first.worth["limit"] == name, "worth"].sum()
    gain = second.summary["benefit"] - first.summary["benefit"]
    return abs(worth / gain - 1), "only an estimate" in first.describe()


def days() -> None:
    errors, is_marked = map(np.array, zip(*map(random_day, range(DAYS)), strict=True))
    rows = (
        (label, len(own), (own <= 0.1).sum(), f"{np.median(own):.1%}", f"{own.max():.0%}")
        for label, own in (("no", errors[~is_marked]), ("yes", errors[is_marked]))
    )
    print_table(["Called an estimate", "Days", "Within 10%", "Median error", "Worst error"], rows)


def priced(bus: str, has_storage: bool, overrides: dict[str, Any]) -> tuple[Any, Any]:
    """By step and per MWh: the price at a port, and what a little less load there saves."""
    first, second = (
        cosim.run(
            solar_farm(has_storage, overrides | {"flexible_load": [load]}),
            progress=False,
            report=False,
        )
        for load in (
            {"name": "probe", "bus": bus, "min_kw": kw, "max_kw": kw, "power_factor": 1.0}
            for kw in (2 * PROBE_KW, PROBE_KW)
        )
    )
    costs = [
        run.steps["energy_cost"] + run.steps["device_cost"] - run.steps["reserve_income"]
        for run in (first, second)
    ]
    saved = (costs[0] - costs[1]).to_numpy(copy=True)
    saved[-1] += first.summary["missing_energy_cost"] - second.summary["missing_energy_cost"]
    return first.setpoints.query("device == 'probe'")["price"].to_numpy(), 1e3 * saved / PROBE_KW


def prices() -> None:
    def cells(overrides: dict[str, Any]) -> Iterator[str]:
        for _, key, value, _ in LIMITS.values():
            stated = overrides | {f"feeder.{key}": value}
            price, saved = priced("yard.3", False, stated)
            mean_price, mean_saved = map(np.mean, priced("yard.3", True, stated))
            worst = np.abs((price - saved) / PRICES).max()
            yield f"{worst:.1%}, {abs(mean_price / mean_saved - 1):.1%}"

    rows = ((label, *cells(overrides)) for label, overrides in list(CONTROLLERS.items())[:4])
    print_table(["Study", *map(str.capitalize, LIMITS)], rows)


def step_seconds(scenario: Any, is_priced: bool) -> tuple[Any, float, Any]:
    """The CPU time of each step but the first, the share that pricing took, and the results."""
    ends, pricing, record, tables = [], [], recorder.Recorder.record, Valuer.tables

    def recorded(*arguments: Any) -> Any:
        rows = record(*arguments)
        ends.append(time.process_time())
        return rows

    def valued(*arguments: Any) -> Any:
        started = time.process_time()
        found = tables(*arguments) if is_priced else {}
        pricing.append(time.process_time() - started)
        return found

    with ExitStack() as patches:
        patches.enter_context(patch.object(recorder.Recorder, "record", recorded))
        patches.enter_context(patch.object(Valuer, "tables", valued))
        if not is_priced:
            patches.enter_context(patch.object(recorder, "with_prices", lambda rows, *_: rows))
        results = cosim.run(scenario, progress=False, report=False)
    return np.diff(ends), sum(pricing[1:]) / (ends[-1] - ends[0]), results


def speed() -> None:
    def row(name: str, steps: int, repeats: int, overrides: dict[str, Any]) -> list[str]:
        scenario, shares = load(name, {"time.steps": steps} | overrides), []
        seconds: list[list[Any]] = [[], []]
        for _, is_priced in product(range(repeats), (False, True)):
            own, share, results = step_seconds(scenario, is_priced)
            seconds[is_priced].append(own)
            shares += [share] * is_priced
        without, with_them = np.min(seconds, axis=1).mean(axis=1)
        label = ", ".join([f"`{name}`", *(f"`{key} = {v}`" for key, v in overrides.items())])
        bound = f"{results.table('binding')['step'].nunique()} of {steps}"
        return [
            label,
            bound,
            f"{without * 1e3:,.0f}",
            f"{np.median(shares):.1%}",
            f"{with_them / without - 1:+.1%}",
        ]

    cases: list[tuple[str, int, int, dict[str, Any]]] = [
        ("tiny", 12, 9, {"feeder.v_max_pu": 1.1}),
        ("tiny", 12, 9, {}),
        ("ieee13", 12, 9, {}),
        ("ieee123", 12, 5, {}),
        ("ieee123", 12, 5, {"operator.policy": "base"}),
        ("ieee8500", 3, 2, {}),
    ]
    columns = [
        "Scenario",
        "Steps in which a limit binds",
        "Step, ms",
        "Pricing's share",
        "Slower by",
    ]
    print_table(columns, (row(*case) for case in cases))


def main() -> None:
    parts = {"accuracy": accuracy, "days": days, "prices": prices, "speed": speed}
    arguments = parse_with_parts(argparse.ArgumentParser(description=__doc__), parts)
    warnings.simplefilter("ignore", cosim.CosimWarning)
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()
