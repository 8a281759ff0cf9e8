"""One feeder's row of `steps.csv`: the participants' figures, their money and their status."""

from typing import Any

import numpy as np

from cosim import status
from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.messages import Report
from cosim.scenario.resolved import Scenario
from cosim.store.reserve_pay import firm_reserve_pay, passive_within_offer_kw, reserve_pay
from cosim.store.ticks import tick_columns


def step_row(scenario: Scenario, step: int, reports: list[Report]) -> dict[str, Any]:
    row: dict[str, Any] = {"time": str(scenario.timeline.time_of(step))}
    row |= dict.fromkeys(("device_cost", "curtailed_kw", "cut_kw"), 0.0) | {"comfort_violations": 0}
    for report in reports:
        row |= {name: row.get(name, 0) + value for name, value in report.figures.items()}
    if "pv_available_kw" not in row:  # with ticks, the plant has given their mean
        now = scenario.outlook(step, 1)
        row["pv_available_kw"] = float(scenario.fleet.pv_available_kw(now, as_built=True)[0])
    if "lower_kw" not in row:  # its controller makes no offers
        row |= dict.fromkeys(("lower_kw", "base_kw", "upper_kw", "command_kw"), row["actual_kw"])
    if ticks := tick_columns(reports):  # in the distance of two means, up and down would cancel
        row["moved_kw"] = np.abs(np.subtract(ticks["actual_kw"], ticks["passive_kw"])).mean()
        base_kw = row["base_kw"] if row["upper_kw"] > row["lower_kw"] else ticks["command_kw"]
        row["activated_kw"] = np.abs(np.subtract(ticks["command_kw"], base_kw)).mean()
    width_kw = row["upper_kw"] - row["lower_kw"]
    row["delivered"] = _is_delivered(row, width_kw)
    current_excess = max(row["current_excess"], row["transformer_excess"])
    excess_pu = max(
        row["voltage_excess_pu"], row["unbalance_excess"], CURRENT_WEIGHT * current_excess
    )
    tolerance_kw = status.delivery_tolerance_kw(width_kw)
    row["within_limits"] = excess_pu <= PROMISE_PU and row["import_excess_kw"] <= tolerance_kw
    row |= _money(scenario, row)
    flags = {flag for report in reports for flag in report.flags}
    if scenario.settings.controller.method != "linear":  # which promises nothing about the plant
        if not row["delivered"]:
            flags.add(status.UNDELIVERED)
        if not row["within_limits"] and status.NETWORK_RELAXED not in flags:
            flags.add(status.LIMIT_BROKEN)
    return row | {"status": status.join(flags)}


def _is_delivered(row: dict[str, Any], width_kw: float) -> bool:
    units = [unit for unit in ("kw", "kvar") if f"command_{unit}" in row]
    if "miss_kw" not in row:
        misses = (row[f"actual_{unit}"] - row[f"command_{unit}"] for unit in units)
        return status.is_delivered(width_kw, *misses)
    return all(
        status.is_delivered(width_kw, miss := row[f"miss_{unit}"])
        or miss <= status.TICK_DELIVERY_SHARE * (row[f"upper_{unit}"] - row[f"lower_{unit}"])
        for unit in units
    )


def _money(scenario: Scenario, row: dict[str, Any]) -> dict[str, float]:
    mwh_per_kw, market = scenario.timeline.step_h / 1e3, scenario.settings.market
    baseline = market.baseline if market else None
    baseline_kw = passive_within_offer_kw(row) if baseline == "passive" else row["base_kw"]
    return {
        "baseline_kw": float(baseline_kw),
        "energy_cost": row["energy_price"] * row["actual_kw"] * mwh_per_kw,
        "reserve_income": float(reserve_pay(row, baseline_kw, baseline_kw) * mwh_per_kw),
        "firm_reserve_income": float(firm_reserve_pay(row, baseline) * mwh_per_kw),
    }
