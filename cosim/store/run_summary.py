"""The figures of a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.store.reserve_pay import firm_reserve_pay
from cosim.store.system_summary import summarize_signal, with_copies

HEADERS = {
    "steps": [
        "step", "time", "feeder", "load_scale", "lower_kw", "base_kw", "upper_kw", "command_kw",
        "predicted_kw", "actual_kw", "v_min_pu", "v_max_pu", "status", "source_pu",
    ],
    "setpoints": ["step", "feeder", "device", "kind", "port", "p_kw", "q_kvar"],
    "states": ["step", "feeder", "device", "energy_kwh", "indoor_c"],
    "controls": ["step", "feeder", "element", "setting"],
    "binding": ["step", "feeder", "trajectory", "limit", "place"],
}  # fmt: skip
_WORST_OF = ("max_line_loading", "max_transformer_loading", "max_unbalance")
_EXCESSES = ("transformer_excess", "unbalance_excess", "import_excess_kw")


def summarize_steps(steps: pd.DataFrame, run: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """`run` is the summary that was written at the start."""
    if steps.empty:
        return {"steps": 0}
    count, mwh_per_kw = int(steps["step"].nunique()), run["step_minutes"] / 60 / 1e3
    miss_kw = steps.get("max_miss_kw", (steps["actual_kw"] - steps["command_kw"]).abs())
    error_kw = (steps["actual_kw"] - steps["predicted_kw"]).abs()
    worst = {f"max_{key}": float(steps[key].max()) for key in _EXCESSES}
    steps = with_copies(steps, run["copies"])  # totals are of every copy, extremes of one
    offered_mwh = (steps["upper_kw"] - steps["lower_kw"]).sum() * mwh_per_kw
    money = {k: float(steps[k].sum()) for k in ("energy_cost", "reserve_income", "device_cost")}
    return {
        "steps": count,
        "offered_mwh": float(offered_mwh),
        "withheld_mwh": float(steps["withheld_kw"].sum() * mwh_per_kw),
        "delivered_share": float((steps["delivered"] & steps["within_limits"]).mean()),
        "max_tracking_error_kw": float(miss_kw.max()),
        "max_prediction_error_kw": float(error_kw.max()),
        "max_voltage_excess_pu": float(steps["voltage_excess_pu"].max()),
        "max_current_excess": float(steps["current_excess"].max()),
        **worst,
        "max_widened_limits": int(steps["widened_limits"].max()),
        "relaxed_steps": int(steps.loc[steps["status"].str.contains("relaxed"), "step"].nunique()),
        "statuses": {str(k): int(n) for k, n in steps["status"].value_counts().items()},
        "comfort_violations": int(steps["comfort_violations"].sum()),
        **money,
        "net_cost": money["energy_cost"] + money["device_cost"] - money["reserve_income"],
        **_against_the_twin(steps, run, mwh_per_kw),
        **(summarize_signal(steps) if "signal" in steps else {}),
        "seconds_per_step": seconds / count,
    }


def _against_the_twin(
    steps: pd.DataFrame, run: Mapping[str, Any], mwh_per_kw: float
) -> dict[str, Any]:
    """A figure is NaN if an older release did not record its columns."""

    def total(values: Any) -> float:
        return float(np.sum(np.asarray(values, float)))

    saved_kw = steps["passive_kw"] - steps["actual_kw"]
    missing_kwh = total(steps.loc[steps["step"] == steps["step"].max(), "missing_kwh"])
    parts = {
        "energy_saving": total(saved_kw * steps["energy_price"]) * mwh_per_kw,
        "device_saving": total(steps["passive_device_cost"] - steps["device_cost"]),
        # Not the column, whose first rows an older release may have written by another rule.
        "firm_reserve_income": total(firm_reserve_pay(steps, run["baseline"])) * mwh_per_kw,
    }
    missing_energy_cost = missing_kwh / 1e3 * run["missing_energy_price"]
    powers_kw = {
        "moved": steps.get("moved_kw", saved_kw.abs()),
        "offered_up": steps["baseline_kw"] - steps["lower_kw"],
        "offered_down": steps["upper_kw"] - steps["baseline_kw"],
        **{name: steps[f"{name}_kw"] for name in ("curtailed", "cut", "losses")},
    }
    taps = total(steps["tap_changes"])
    return {
        "benefit": sum(parts.values()) - missing_energy_cost,
        **{f"{name}_mwh": total(kw) * mwh_per_kw for name, kw in powers_kw.items()},
        **parts,
        "missing_energy_cost": missing_energy_cost,
        **{key: float(steps[key].max()) for key in _WORST_OF},
        "tap_changes": taps if np.isnan(taps) else int(taps),
    }
