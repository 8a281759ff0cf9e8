"""The figures of a run, and its verdict in words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cosim.store.system_summary import describe_operator, summarize_signal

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


def summarize_steps(steps: pd.DataFrame, run: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """`run` is the summary that was written at the start."""
    if steps.empty:
        return {"steps": 0}
    count, mwh_per_kw = int(steps["step"].nunique()), run["step_minutes"] / 60 / 1e3
    offered_mwh = (steps["upper_kw"] - steps["lower_kw"]).sum() * mwh_per_kw
    money = {k: float(steps[k].sum()) for k in ("energy_cost", "reserve_income", "device_cost")}
    return {
        "steps": count,
        "offered_mwh": float(offered_mwh),
        "withheld_mwh": float(steps["withheld_kw"].sum() * mwh_per_kw),
        "delivered_share": float((steps["delivered"] & steps["within_limits"]).mean()),
        "max_tracking_error_kw": float((steps["actual_kw"] - steps["command_kw"]).abs().max()),
        "max_prediction_error_kw": float((steps["actual_kw"] - steps["predicted_kw"]).abs().max()),
        "max_voltage_excess_pu": float(steps["voltage_excess_pu"].max()),
        "max_current_excess": float(steps["current_excess"].max()),
        "max_widened_limits": int(steps["widened_limits"].max()),
        "relaxed_steps": int(steps.loc[steps["status"].str.contains("relaxed"), "step"].nunique()),
        "statuses": {str(k): int(n) for k, n in steps["status"].value_counts().items()},
        "comfort_violations": int(steps["comfort_violations"].sum()),
        **money,
        "net_cost": money["energy_cost"] + money["device_cost"] - money["reserve_income"],
        **(summarize_signal(steps) if "signal" in steps else {}),
        "seconds_per_step": seconds / count,
    }


def describe_run(summary: Mapping[str, Any]) -> str:
    steps = f"{summary['steps']} steps"
    if not summary["complete"]:
        steps = f"INCOMPLETE, {summary['steps']} of {summary['planned_steps']} steps"
    if summary.get("feeders", 1) > 1:
        steps = f"{summary['feeders']} feeders, {steps}"
    title = f"{summary['scenario']}: {steps} of {summary['step_minutes']:g} minutes"
    if not summary["steps"]:
        return title
    withheld, widened = summary["withheld_mwh"], summary["max_widened_limits"]
    lines = {
        "offered": f"{summary['offered_mwh']:.4g} MWh of flexibility"
        + (f", after {withheld:.4g} MWh withheld against forecast errors" if withheld else ""),
        "delivered": f"{summary['delivered_share']:.1%} of commands, within limits; "
        f"worst miss {summary['max_tracking_error_kw']:.3g} kW",
        "limits": f"worst excess {summary['max_voltage_excess_pu']:.5f} pu in voltage, "
        f"{summary['max_current_excess']:.2%} in current"
        + (f"; up to {widened} were broken with idle devices, and widened" if widened else ""),
        "money": f"energy cost {summary['energy_cost']:,.2f}, reserve income "
        f"{summary['reserve_income']:,.2f}, device costs {summary['device_cost']:,.2f}",
        "status": ", ".join(f"{count} {name}" for name, count in summary["statuses"].items())
        + f"; {summary['comfort_violations']} comfort violations",
        **describe_operator(summary),
    }
    head = f"{title}, method {summary['method']}, {summary['seconds_per_step']:.2g} s a step"
    return "\n".join([head, *(f"  {label:<10} {text}" for label, text in lines.items())])
