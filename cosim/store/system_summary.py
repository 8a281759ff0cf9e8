"""The figures of the policies `dispatch` and `signal`, and their lines in the verdict."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.wording import counted, money, number, rounded

_NOTHING_ASKED_KW = 1e-3
_ADDING_UP = ("_kw", "_kvar", "_kwh", "_cost", "_income")


def summarize_dispatch(
    system: pd.DataFrame,
    steps: pd.DataFrame,
    step_h: float,
    refill_cost_per_mwh: float | None,
    copies: Mapping[str, int] | None = None,
) -> dict[str, Any]:
    """Payments between the operator and the feeders cancel out, so only real costs count.

    `copies` says how many feeders each name in `steps` stands for.
    """
    steps, figures = with_copies(steps, copies or {}), dict[str, Any]()
    for case in ("", "passive_"):
        figures |= {
            f"{case}system_cost": system[f"{case}system_cost"].sum(),
            f"{case}generation_cost": system[f"{case}generation_cost"].sum(),
            f"{case}shortfall_mwh": system[f"{case}shortfall_mw"].sum() * step_h,
            f"{case}surplus_mwh": system[f"{case}surplus_mw"].sum() * step_h,
            f"{case}mean_price": system[f"{case}price"].mean(),
            f"{case}max_price": system[f"{case}price"].max(),
            f"{case}device_cost": steps[f"{case}device_cost"].sum(),
        }
    if refill_cost_per_mwh is None:
        refill_cost_per_mwh = float(system["passive_price"].median())
    missing_mwh = steps.loc[steps["step"] == steps["step"].max(), "missing_kwh"].sum() / 1e3
    activated_kw = steps.get("activated_kw", (steps["command_kw"] - steps["base_kw"]).abs())
    figures |= {
        "missing_mwh": missing_mwh,
        "refill_cost_per_mwh": refill_cost_per_mwh,
        "refill_cost": missing_mwh * refill_cost_per_mwh,
        "activated_mwh": activated_kw.sum() * step_h / 1e3,
    }
    saved = sum(figures[f"passive_{key}"] - figures[key] for key in ("system_cost", "device_cost"))
    figures["flexibility_value"] = saved - figures["refill_cost"]
    if "co2_t" in system:  # a run that an earlier release began has none of these
        figures |= _summarize_supply(system, step_h)
        reserve_value = system["reserve_value"].sum() if "reserve_value" in system else 0.0
        figures["reserve_value"] = reserve_value
        figures["energy_value"] = figures["flexibility_value"] - reserve_value
    broken = steps.loc[steps["passive_breaks_limits"] > 0, "step"].nunique()
    figures = {key: float(value) for key, value in figures.items()}
    if "exchange_gap" in system:
        figures |= _summarize_exchange(system)
    return figures | {"passive_limit_steps": broken} | summarize_grid(system, step_h)


def total_cost(summary: Mapping[str, Any], case: str = "") -> float:
    """Of the system, the devices, and the energy that they lack at the end."""
    refill_cost = 0.0 if case else summary["refill_cost"]
    return float(summary[f"{case}system_cost"] + summary[f"{case}device_cost"] + refill_cost)


def _summarize_supply(system: pd.DataFrame, step_h: float) -> dict[str, float]:
    figures: dict[str, float] = {}
    for case in ("", "passive_"):
        figures |= {
            f"{case}grid_curtailed_mwh": system[f"{case}grid_curtailed_mw"].sum() * step_h,
            f"{case}co2_t": system[f"{case}co2_t"].sum(),
            f"{case}reserve_shortfall_mwh": system[f"{case}reserve_shortfall_mw"].sum() * step_h,
        }
        for way in ("up", "down") if "reserve_value" in system else ():
            price = system[f"{case}reserve_{way}_price"]
            figures[f"{case}mean_reserve_{way}_price"] = price.mean()
    return figures


def _summarize_exchange(system: pd.DataFrame) -> dict[str, Any]:
    rounds, gap = system["exchange_rounds"], float(system["exchange_gap"].sum())
    return {
        "exchange_gap": gap,
        "mean_exchange_rounds": float(rounds[rounds > 0].mean()),
        "exhausted_steps": int(system["rounds_exhausted"].sum()),
    }


def with_copies(steps: pd.DataFrame, copies: Mapping[str, int]) -> pd.DataFrame:
    """The rows of `steps.csv`, with power, energy and money of all the copies of each feeder."""
    if max(copies.values(), default=1) == 1:
        return steps
    count = steps["feeder"].map(lambda name: copies.get(name, 1)).astype(int)  # also if empty
    return steps.assign(
        **{str(name): steps[name] * count for name in steps if str(name).endswith(_ADDING_UP)}
    )


def summarize_grid(system: pd.DataFrame, step_h: float) -> dict[str, Any]:
    """The figures of the AC power flows; none in DC."""
    figures: dict[str, Any] = {}
    for case in ("", "passive_") if "v_min_pu" in system else ():
        figures |= {
            f"{case}grid_losses_mwh": float(system[f"{case}losses_mw"].sum() * step_h),
            f"{case}grid_v_min_pu": float(system[f"{case}v_min_pu"].min()),
            f"{case}grid_v_max_pu": float(system[f"{case}v_max_pu"].max()),
            f"{case}grid_max_loading": float(system[f"{case}max_branch_loading"].max()),
            f"{case}grid_voltage_steps": int(system[f"{case}buses_outside_limits"].gt(0).sum()),
            f"{case}grid_overload_steps": int(system[f"{case}overloaded_branches"].gt(0).sum()),
            f"{case}grid_shifted_steps": int(system[f"{case}vg_shift_pu"].ne(0).sum()),
        }
    return figures


def summarize_signal(steps: pd.DataFrame) -> dict[str, float | None]:
    """Of all feeders together. Regulation up, which is less import, is positive."""
    totals = steps.groupby("step")[["centre_kw", "command_kw", "actual_kw"]].sum()
    asked_kw = totals["centre_kw"] - totals["command_kw"]
    given_kw = totals["centre_kw"] - totals["actual_kw"]
    signal, mean_kw = steps.groupby("step")["signal"].first(), float(asked_kw.abs().mean())
    score = correlation = None
    if mean_kw > _NOTHING_ASKED_KW:
        score = max(1 - float((given_kw - asked_kw).abs().mean()) / mean_kw, 0.0)
        if signal.nunique() > 1 and given_kw.nunique() > 1:
            correlation = float(np.corrcoef(signal, given_kw)[0, 1])
    return {"tracking_score": score, "signal_correlation": correlation, "regulation_kw": mean_kw}


def describe_operator(summary: Mapping[str, Any]) -> dict[str, str]:
    """Lines of the verdict, by label."""
    signal = {"signal": describe_signal(summary)} if "tracking_score" in summary else {}
    if has_scores(summary):
        signal = {"regulation": describe_scores(summary)}
    if "flexibility_value" not in summary:
        return signal
    lines = {
        label: f"cost {summary[f'{case}system_cost']:,.2f}, shortfall "
        f"{round(summary[f'{case}shortfall_mwh'], 6):.4g} MWh, surplus "
        f"{round(summary[f'{case}surplus_mwh'], 6):.4g} MWh, price "
        f"{summary[f'{case}mean_price']:,.2f} on average and {summary[f'{case}max_price']:,.2f} "
        "at most"
        for label, case in (("system", ""), ("if passive", "passive_"))
    }
    if broken := summary["passive_limit_steps"]:
        lines["if passive"] += f"; feeders break their limits in {broken} steps"
    for label, case in (("system", ""), ("if passive", "passive_")):
        lines[label] += "".join(f"; {part}" for part in _describe_supply(summary, case))
    if "exchange_gap" in summary:
        lines["exchange"] = describe_exchange(summary)
    if "grid_v_min_pu" in summary:
        lines |= {
            "grid": describe_grid(summary, ""),
            "its twin": describe_grid(summary, "passive_"),
        }
    return signal | lines | {"value": describe_value(summary)}


def _describe_supply(summary: Mapping[str, Any], case: str) -> Iterator[str]:
    """Only what the system has."""
    for key, text in (("grid_curtailed_mwh", "{} MWh curtailed"), ("co2_t", "{} t of CO2")):
        if summary.get(key) or summary.get(f"passive_{key}"):
            yield text.format(rounded(summary[case + key]))
    if "mean_reserve_up_price" in summary:
        up, down = (summary[f"{case}mean_reserve_{way}_price"] for way in ("up", "down"))
        yield (
            f"reserve at {up:,.2f} up and {down:,.2f} down on average, with "
            f"{rounded(summary[f'{case}reserve_shortfall_mwh'])} MWh missing"
        )


def describe_exchange(summary: Mapping[str, Any]) -> str:
    text = f"{summary['mean_exchange_rounds']:.1f} rounds a plan"
    if exhausted := summary["exhausted_steps"]:
        text += (
            f"; the rounds ran out in {counted(exhausted, 'step')}, which took the best mix so far"
        )
    return text


def describe_grid(summary: Mapping[str, Any], case: str) -> str:
    def steps(kind: str) -> str:
        return counted(summary[f"{case}grid_{kind}_steps"], "step")

    text = (
        f"voltages {summary[f'{case}grid_v_min_pu']:.4f} to {summary[f'{case}grid_v_max_pu']:.4f} "
        f"pu, outside their limits in {steps('voltage')}; branches loaded up to "
        f"{summary[f'{case}grid_max_loading']:.1%}, overloaded in {steps('overload')}"
    )
    if summary[f"{case}grid_shifted_steps"]:
        text += f"; NO SOLUTION at the case's Vg in {steps('shifted')}, so they were shifted"
    return text


def describe_value(summary: Mapping[str, Any]) -> str:
    split = ""
    if "mean_reserve_up_price" in summary:
        split = (
            f" ({money(summary['energy_value'])} as energy and {money(summary['reserve_value'])} "
            "as reserve)"
        )
    return (
        f"flexibility was worth {money(summary['flexibility_value'])}{split}, net of "
        f"{summary['device_cost'] - summary['passive_device_cost']:,.2f} in device costs and "
        f"{summary['refill_cost']:,.2f} for {summary['missing_mwh']:.3g} MWh missing at the end"
    )


def describe_signal(summary: Mapping[str, Any]) -> str:
    score, correlation = summary["tracking_score"], summary["signal_correlation"]
    if score is None:
        return "no tracking score: the signal was zero, or the offers had no room on its side"
    text = f"tracking score {score:.4f} on {summary['regulation_kw']:.4g} kW of mean regulation"
    return text if correlation is None else f"{text}; correlation with the signal {correlation:.3f}"


def has_scores(summary: Mapping[str, Any]) -> bool:
    """Whether a run with ticks was asked for any regulation."""
    return summary.get("precision_score") is not None


def describe_scores(summary: Mapping[str, Any]) -> str:
    text = f"precision {summary['precision_score']:.3f}"
    if summary["performance_score"] is None:
        text += ", and no PJM score, which needs ten minutes of regulation"
    else:
        text = (
            f"PJM score {summary['performance_score']:.3f}: {text}, correlation "
            f"{summary['correlation_score']:.3f}, delay {summary['delay_score']:.3f}"
        )
    return f"{text}; mileage {number(summary['mileage_mw'])} MW"
