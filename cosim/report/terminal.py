"""A run in a few lines of text: its figures, and then the verdict of its report."""

from collections.abc import Iterator, Mapping
from math import isnan
from typing import Any

from cosim.report import system
from cosim.report.verdict import verdict
from cosim.report.view import commanded
from cosim.store.run import StoredRun
from cosim.store.system_summary import describe_operator
from cosim.wording import counted, money, number


def describe_run(results: StoredRun) -> str:
    summary = results.summary
    steps = f"{summary['steps']} steps"
    if not summary["complete"]:
        steps = f"INCOMPLETE, {summary['steps']} of {summary['planned_steps']} steps"
    if summary["feeders"] > 1:
        steps = f"{summary['feeders']} feeders, {steps}"
    title = f"{summary['scenario']}: {steps} of {summary['step_minutes']:g} minutes"
    if "tick_seconds" in summary:
        title += f" in ticks of {summary['tick_seconds']:g} s"
    if not summary["steps"]:
        return title
    lines = [*_figure_lines(results), *describe_operator(summary).items()]
    judged = verdict(results)
    # The verdict points to the operator's findings, so they stay even if they repeat a figure.
    pointed_to = system.findings(results)
    news = [
        ("FAILED" if finding.level == "bad" else "warning", finding.text)
        for finding in judged.findings
        if finding.needs_attention
        and (finding in pointed_to or not any(text in finding.text for _, text in lines))
    ]
    head = f"{title}, method {summary['method']}, {summary['seconds_per_step']:.2g} s a step"
    lines += [("verdict", judged.text), *news]
    return "\n".join([head, *(f"  {label:<10} {text}" for label, text in lines)])


def _figure_lines(results: StoredRun) -> Iterator[tuple[str, str]]:
    summary, delivered = results.summary, commanded(results)["delivered"]
    if not isnan(summary["benefit"]):
        moved, curtailed = _mwh(summary["moved_mwh"]), _mwh(summary["curtailed_mwh"])
        text = f"over passive devices; {moved} moved, {curtailed} of PV curtailed"
        yield "benefit", f"{money(summary['benefit'])} {text}"
    yield "offered", _offered(summary)
    if len(delivered):
        count = f"{delivered.sum():,} of {counted(len(delivered), 'command')}"
        worst = f"worst miss {summary['max_tracking_error_kw']:.3g} kW"
        if "tick_seconds" in summary:
            count = f"{delivered.sum():,} of {counted(len(delivered), 'step')}"
            worst = f"worst miss of a tick {number(summary['max_tracking_error_kw'])} kW"
        yield "delivered", f"{count}; {worst}"
    yield "network", _network(summary)
    names = {"energy_cost": "energy cost", "reserve_income": "reserve income"}
    names["device_cost"] = "device costs"
    yield "money", ", ".join(f"{name} {money(summary[key])}" for key, name in names.items())
    statuses = ", ".join(f"{count} {name}" for name, count in summary["statuses"].items())
    yield "status", f"{statuses}; {summary['comfort_violations']} comfort violations"


def _offered(summary: Mapping[str, Any]) -> str:
    if not summary["makes_offers"]:
        cut = f"; devices cut {_mwh(summary['cut_mwh'])} from set-points" * (summary["cut_mwh"] > 0)
        return f"nothing, so there was no command to deliver{cut}"
    up, down = _mwh(summary["offered_up_mwh"]), _mwh(summary["offered_down_mwh"])
    text = f"{summary['offered_mwh']:.4g} MWh of flexibility: {up} up and {down} down"
    if minutes := summary["reserve_minutes"]:
        text += f", each bound for {minutes:g} minutes"
    if withheld := summary["withheld_mwh"]:
        text += f", after {withheld:.4g} MWh withheld against forecast errors"
    return text


def _network(summary: Mapping[str, Any]) -> str:
    worst = {quantity: row["value"] for quantity, row in summary["extremes"].items()}
    parts = [f"{worst['v_min']:.4f} to {worst['v_max']:.4f} pu"]
    if kinds := [kind for kind in ("line", "transformer") if kind in worst]:
        loaded = (f"{kind}s up to {summary[f'max_{kind}_loading']:.0%}" for kind in kinds)
        parts.append(f"{' and '.join(loaded)} of their rating")
    for key, text in (
        ("max_unbalance", "unbalance up to {:.2%}"),
        ("tap_changes", "{} tap changes"),
    ):
        parts += [text.format(summary[key])] * (not isnan(summary[key]))
    return "; ".join(parts)


def _mwh(value: float) -> str:
    return f"{round(value, 6) + 0.0:.4g} MWh"
