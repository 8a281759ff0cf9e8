"""Holds each replayed step against what the run reported and what it promised."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.verification.replay.conditions import at_step
from cosim.verification.replay.meters import Measured

FLOOR_KW = 0.05
REPORT_SHARE = 5e-5  # of the import: what a power flow that stalls can still be off
REPORT_PU, REPORT_LOADING = 5e-5, 5e-4
DELIVERY_SHARE = 1e-3  # of the interval's width
VOLTAGE_PU, UNBALANCE, CURRENT_SHARE = 2e-4, 2e-4, 2e-3


class Deviation(NamedTuple):
    """By how much one figure or promise is off at one step."""

    name: str
    amount: float
    allowed: float
    unit: str
    place: str = ""

    @property
    def fails(self) -> bool:
        return not self.amount <= self.allowed

    @property
    def rank(self) -> tuple[bool, float]:
        return self.fails, np.inf if np.isnan(self.amount) else self.amount


def figures(row: Mapping[str, Any], idle: Measured, now: Measured) -> Iterator[Deviation]:
    """A column that the folder lacks is passed over. One that is blank fails."""
    kw = FLOOR_KW + REPORT_SHARE * max(abs(now.import_kva), abs(idle.import_kva))
    most = {kind: values.max(initial=0) for kind, values in now.values.items()}
    for column, found, allowed, unit in (
        ("actual_kw", now.import_kva.real, kw, "kW"),
        ("actual_kvar", now.import_kva.imag, 2 * kw, "kvar"),
        ("idle_kw", idle.import_kva.real, kw, "kW"),
        ("losses_kw", now.losses_kw, kw, "kW"),
        ("v_min_pu", now.values["voltage"].min(), REPORT_PU, "pu"),
        ("v_max_pu", most["voltage"], REPORT_PU, "pu"),
        ("max_line_loading", most["line"], REPORT_LOADING * max(most["line"], 1), ""),
        (
            "max_transformer_loading",
            most["transformer"],
            REPORT_LOADING * max(most["transformer"], 1),
            "",
        ),
        ("max_unbalance", most["unbalance"], REPORT_PU, ""),
    ):
        if column in row:
            yield Deviation(column, abs(row[column] - found), allowed, unit)


def each_voltage(recorded_pu: Floats, found_pu: Floats, ports: list[str]) -> Deviation:
    return _worst("each voltage", np.abs(recorded_pu - found_pu), REPORT_PU, "pu", ports)


def commands(row: Mapping[str, Any], now: Measured) -> Iterator[Deviation]:
    kw = max(FLOOR_KW, DELIVERY_SHARE * (row["upper_kw"] - row["lower_kw"]))
    for unit, found in (("kw", now.import_kva.real), ("kvar", now.import_kva.imag)):
        command, shown = row.get(f"command_{unit}", np.nan), unit.replace("kw", "kW")
        if unit == "kw" or not np.isnan(command):
            outside = np.max([row[f"lower_{unit}"] - command, command - row[f"upper_{unit}"], 0])
            yield Deviation(f"command_{unit} outside its interval", outside, FLOOR_KW, shown)
            yield Deviation(f"command_{unit} missed", abs(found - command), kw, shown)


def limits(
    row: Mapping[str, Any],
    stated: Mapping[str, Any],
    idle: Measured,
    now: Measured,
    places: Mapping[str, list[str]],
) -> Iterator[Deviation]:
    """`stated` is the scenario's `[feeder]` table."""
    kw = max(FLOOR_KW, DELIVERY_SHARE * (row["upper_kw"] - row["lower_kw"]))
    for key, sign in (("max_import_kw", 1), ("max_export_kw", -1)):
        if key in stated:
            beyond = sign * now.import_kva.real - at_step(stated[key], row["step"])
            yield Deviation(f"beyond {key}", max(beyond, 0), kw, "kW")

    def widened(limit: float, kind: str, outer: Any = np.maximum) -> Any:
        return outer(limit, idle.values[kind]) if stated["limits"] == "no_worse" else limit

    values = now.values
    above = values["voltage"] - widened(stated["v_max_pu"], "voltage")
    yield _worst("above v_max_pu", above, VOLTAGE_PU, "pu", places["voltage"])
    below = widened(stated["v_min_pu"], "voltage", np.minimum) - values["voltage"]
    yield _worst("below v_min_pu", below, VOLTAGE_PU, "pu", places["voltage"])
    for kind in ("line", "transformer"):
        if stated.get(f"{kind}_limits"):
            over = values[kind] / widened(1.0, kind) - 1
            yield _worst(f"{kind} over its limit", over, CURRENT_SHARE, "of it", places[kind])
    if stated.get("max_unbalance"):
        over = values["unbalance"] - widened(stated["max_unbalance"], "unbalance")
        yield _worst("above max_unbalance", over, UNBALANCE, "", places["unbalance"])


def _worst(name: str, excess: Floats, allowed: float, unit: str, places: list[str]) -> Deviation:
    amount = float(excess.max(initial=0))
    return Deviation(name, amount, allowed, unit, places[excess.argmax()] if amount else "")
