"""The figures of a run, and its verdict in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from cosim.status import DELIVERY_FLOOR_KW
from cosim.store.limit_summary import overloads
from cosim.store.system_summary import describe_operator, summarize_signal, with_copies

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
    miss_kw = (steps["actual_kw"] - steps["command_kw"]).abs()
    error_kw = (steps["actual_kw"] - steps["predicted_kw"]).abs()
    worst = {f"max_{key}": float(steps[key].max()) for key in _EXCESSES if key in steps}
    steps = with_copies(steps, run.get("copies", {}))  # totals are of every copy, extremes of one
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
        **(_against_the_twin(steps, run, mwh_per_kw) if "baseline_kw" in steps else {}),
        **(summarize_signal(steps) if "signal" in steps else {}),
        "seconds_per_step": seconds / count,
    }


def _against_the_twin(
    steps: pd.DataFrame, run: Mapping[str, Any], mwh_per_kw: float
) -> dict[str, Any]:
    """The figures that a folder of format 1 lacks."""
    saved_kw = steps["passive_kw"] - steps["actual_kw"]
    missing_kwh = steps.loc[steps["step"] == steps["step"].max(), "missing_kwh"].sum()
    parts = {
        "energy_saving": (saved_kw * steps["energy_price"]).sum() * mwh_per_kw,
        "device_saving": (steps["passive_device_cost"] - steps["device_cost"]).sum(),
        "firm_reserve_income": steps["firm_reserve_income"].sum(),
    }
    missing_energy_cost = missing_kwh / 1e3 * run["missing_energy_price"]
    figures = {
        "benefit": sum(parts.values()) - missing_energy_cost,
        "moved_mwh": saved_kw.abs().sum() * mwh_per_kw,
        "offered_up_mwh": (steps["baseline_kw"] - steps["lower_kw"]).sum() * mwh_per_kw,
        "offered_down_mwh": (steps["upper_kw"] - steps["baseline_kw"]).sum() * mwh_per_kw,
        "curtailed_mwh": steps["curtailed_kw"].sum() * mwh_per_kw,
        "cut_mwh": steps["cut_kw"].sum() * mwh_per_kw,
        "losses_mwh": steps["losses_kw"].sum() * mwh_per_kw,
        **parts,
        "missing_energy_cost": missing_energy_cost,
        **{key: steps[key].max() for key in _WORST_OF},
    }
    floats = {key: float(value) for key, value in figures.items()}
    return floats | {"tap_changes": int(steps["tap_changes"].sum())}


def describe_run(summary: Mapping[str, Any]) -> str:
    steps = f"{summary['steps']} steps"
    if not summary["complete"]:
        steps = f"INCOMPLETE, {summary['steps']} of {summary['planned_steps']} steps"
    if summary.get("feeders", 1) > 1:
        steps = f"{summary['feeders']} feeders, {steps}"
    title = f"{summary['scenario']}: {steps} of {summary['step_minutes']:g} minutes"
    if not summary["steps"]:
        return title
    lines = [
        *_benefit_lines(summary),
        *_offer_lines(summary),
        *_limit_lines(summary),
        (
            "money",
            f"energy cost {summary['energy_cost']:,.2f}, reserve income "
            f"{summary['reserve_income']:,.2f}, device costs {summary['device_cost']:,.2f}",
        ),
        (
            "status",
            ", ".join(f"{count} {name}" for name, count in summary["statuses"].items())
            + f"; {summary['comfort_violations']} comfort violations",
        ),
        *describe_operator(summary).items(),
    ]
    head = f"{title}, method {summary['method']}, {summary['seconds_per_step']:.2g} s a step"
    return "\n".join([head, *(f"  {label:<10} {text}" for label, text in lines)])


def _mwh(value: float) -> str:
    return f"{round(value, 6) + 0.0:.4g} MWh"


def _benefit_lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if "benefit" in summary:
        yield (
            "benefit",
            (
                f"{round(summary['benefit'], 2) + 0.0:,.2f} over passive devices; "
                f"{_mwh(summary['moved_mwh'])} moved, "
                f"{_mwh(summary['curtailed_mwh'])} of PV curtailed"
            ),
        )


def _offer_lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if not summary.get("makes_offers", True):
        cut = f"; devices cut {_mwh(summary['cut_mwh'])} from set-points" * (summary["cut_mwh"] > 0)
        yield "offered", f"nothing, so there was no command to deliver{cut}"
        return
    text = f"{summary['offered_mwh']:.4g} MWh of flexibility"
    if "offered_up_mwh" in summary:
        text += (
            f": {_mwh(summary['offered_up_mwh'])} up and {_mwh(summary['offered_down_mwh'])} down"
        )
    if minutes := summary.get("reserve_minutes"):
        text += f", each bound for {minutes:g} minutes"
    if withheld := summary["withheld_mwh"]:
        text += f", after {withheld:.4g} MWh withheld against forecast errors"
    yield "offered", text
    exceeded = summary["max_widened_limits"] or any(overloads(summary))
    yield (
        "delivered",
        (
            f"{summary['delivered_share']:.1%} of commands, "
            f"{'without worsening an enforced limit' if exceeded else 'within limits'}; "
            f"worst miss {summary['max_tracking_error_kw']:.3g} kW"
        ),
    )


def _limit_lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if "extremes" not in summary:
        widened = summary["max_widened_limits"]
        yield (
            "limits",
            (
                f"worst excess {summary['max_voltage_excess_pu']:.5f} pu in voltage, "
                f"{summary['max_current_excess']:.2%} in current"
                + f"; up to {widened} were broken with idle devices, and widened"
                * bool(widened)
            ),
        )
        return
    low, high = (summary["extremes"][side]["value"] for side in ("v_min", "v_max"))
    kinds = [kind for kind in ("line", "transformer") if kind in summary["extremes"]] or ["line"]
    loaded = (f"{kind}s up to {summary[f'max_{kind}_loading']:.0%}" for kind in kinds)
    yield (
        "network",
        (
            f"{low:.4f} to {high:.4f} pu; {' and '.join(loaded)} of their rating; "
            f"unbalance up to {summary['max_unbalance']:.2%}; {summary['tap_changes']} tap changes"
        ),
    )
    for finding in overloads(summary):
        yield "exceeded", finding.text
    if (excess_kw := summary["max_import_excess_kw"]) > DELIVERY_FLOOR_KW:
        yield "exceeded", f"The import left its allowed range by up to {excess_kw:.3g} kW."
