"""A run's answer in words and figures. It judges by what the plant did, whatever the method."""

from collections.abc import Iterator

import pandas as pd

from cosim import status
from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.report import system
from cosim.report.content import Headline, Verdict
from cosim.status import DELIVERY_FLOOR_KW, DELIVERY_SHARE
from cosim.store.findings import Finding, Level, worst
from cosim.store.run import StoredRun
from cosim.wording import counted, number

_GAVE_WAY = {
    status.NETWORK_RELAXED: "no dispatch was found that holds every network limit, so the limits "
    "gave way",
    status.COMFORT_RELAXED: "the controller could not keep every device within its comfort limits",
    status.NARROWED: "refinement did not converge, so only the verified part was offered",
    status.UNCONVERGED: "the distributed solver stopped at its iteration limit",
    status.NO_MARGIN: "forecast errors exceeded the flexibility, so no command was safe",
    status.COMFORT_BROKEN: "a device ended the step outside its comfort limits",
}
_TOLD_APART = {status.OK, status.UNDELIVERED, status.LIMIT_BROKEN}


def verdict(results: StoredRun) -> Verdict:
    summary, steps = results.summary, results.steps
    stopped = f"Incomplete: {summary['steps']:,} of {summary['planned_steps']:,} steps finished."
    resume = Finding("warning", "The run stopped, or is still going. cosim run --resume goes on.")
    if steps.empty:
        return Verdict("warning", stopped, [resume])
    findings = [
        *([] if results.complete else [resume]),
        _delivery(results),
        *_limits(results),
        *_statuses(steps),
        *system.findings(results),
        *_notes(results),
    ]
    missed, broken = int((~steps["delivered"]).sum()), _steps_where(steps, ~steps["within_limits"])
    delivery = "Every command was delivered"
    if missed:
        delivery = f"{missed:,} of {counted(len(steps), 'command')} {_was(missed)} missed"
    limits = "no limit was broken in AC"
    if broken:
        limits = f"a limit was broken in AC in {counted(broken, 'step')}"
    elif summary["max_widened_limits"]:
        limits = "the devices broke no limit, but the feeder breaks some without them"
    joint = "but" if bool(missed) != bool(broken) else "and"
    text = f"{number(summary['offered_mwh'])} MWh of flexibility was offered. "
    text += f"{delivery}, {joint} {limits}."
    if flagged := _steps_where(steps, steps["status"].map(lambda s: bool(_flags(s)))):
        text += f" Something gave way in {counted(flagged, 'step')}."
    level = worst(finding.level for finding in findings)
    return Verdict(level, text if results.complete else f"{stopped} So far, {text}", findings)


def headlines(results: StoredRun) -> list[Headline]:
    summary, steps = results.summary, results.steps
    if steps.empty:
        return []
    width_kw = (steps["upper_kw"] - steps["lower_kw"]).sum() / summary["steps"]
    delivered, broken = int(steps["delivered"].sum()), _steps_where(steps, ~steps["within_limits"])
    widened = summary["max_widened_limits"]
    span = f"voltage {steps['v_min_pu'].min():.4f} to {steps['v_max_pu'].max():.4f} pu"
    return [
        Headline(
            "Flexibility offered",
            number(summary["offered_mwh"]),
            "MWh",
            f"{number(width_kw)} kW wide on average",
        ),
        Headline(
            "Commands delivered",
            f"{delivered:,}",
            f"of {len(steps):,}",
            f"worst miss {number(summary['max_tracking_error_kw'])} kW",
            "good" if delivered == len(steps) else "bad",
        ),
        Headline(
            "Steps with a broken limit",
            f"{broken:,}",
            f"of {summary['steps']:,}",
            span + (f"; up to {counted(widened, 'limit')} widened" if widened else ""),
            "bad" if broken else "warning" if widened else "good",
        ),
        Headline(
            "Reserve income",
            f"{summary['reserve_income']:,.2f}",
            "",
            f"net cost {summary['net_cost']:,.2f} with energy and devices",
        ),
    ]


def _delivery(results: StoredRun) -> Finding:
    steps = results.steps
    rule = (
        f"A command counts as delivered within {DELIVERY_SHARE:.1%} of the interval's width, or "
        f"{DELIVERY_FLOOR_KW:g} kW if that is more."
    )
    if steps["delivered"].all():
        return Finding("good", f"No command was missed. {rule}")
    miss_kw = (steps["actual_kw"] - steps["command_kw"]).abs()[~steps["delivered"]]
    return Finding(
        "bad",
        f"{counted(len(miss_kw), 'command')} {_was(len(miss_kw))} missed, by up to "
        f"{number(miss_kw.max())} kW {_at(steps, miss_kw)}. {rule}",
    )


def _limits(results: StoredRun) -> Iterator[Finding]:
    steps = results.steps
    voltage_pu, current = steps["voltage_excess_pu"], steps["current_excess"]
    if steps["within_limits"].all():
        yield Finding(
            "good",
            f"The worst excess over a limit was {voltage_pu.max():.5f} pu in voltage and "
            f"{current.max():.2%} in current. A limit counts as broken beyond {PROMISE_PU:g} pu or "
            f"{PROMISE_PU / CURRENT_WEIGHT:.1%}.",
        )
    for name, excess, weight, size in (
        ("voltage", voltage_pu, 1.0, f"{number(voltage_pu.max())} pu"),
        ("current", current, CURRENT_WEIGHT, f"{number(100 * current.max())}%"),
    ):
        if count := _steps_where(steps, weight * excess > PROMISE_PU):
            where = f"in {counted(count, 'step')}, by up to {size} {_at(steps, excess)}"
            yield Finding("bad", f"A {name} limit was broken {where}.")
    if count := _steps_where(steps, steps["widened_limits"] > 0):
        yield Finding(
            "warning",
            f"In {counted(count, 'step')}, the feeder breaks up to "
            f"{counted(steps['widened_limits'].max(), 'limit')} with every device idle. Each was "
            'widened to its idle value, and excesses count from there. feeder.limits = "strict" '
            "keeps the stated limits.",
        )


def _statuses(steps: pd.DataFrame) -> Iterator[Finding]:
    words = steps["status"].unique()
    for flag in sorted({flag for word in words for flag in _flags(word)}):
        rows = steps["status"].isin([word for word in words if flag in _flags(word)])
        level: Level = "bad" if flag == status.COMFORT_BROKEN else "warning"
        yield Finding(
            level,
            f"In {counted(_steps_where(steps, rows), 'step')}, "
            f"{_GAVE_WAY.get(flag, 'the status was not ok')} ({flag}), first {_at(steps, rows)}.",
        )


def _notes(results: StoredRun) -> Iterator[Finding]:
    summary, stated = results.summary, results.table("feeders")
    if "linear" in summary["method"]:
        yield Finding(
            "note",
            "The linear method plans without checking in AC, so its errors reach the feeder. "
            'controller.method = "ac" corrects them.',
        )
    if summary["withheld_mwh"] > 0:
        withheld = f"{number(summary['withheld_mwh'])} MWh more was withheld"
        yield Finding("note", f"{withheld} against forecast errors.")
    if not stated["line_limits"].all():
        yield Finding("note", "Currents were not limited or judged: feeder.line_limits is false.")
    if (stated["controls"] == "live").any():
        yield Finding("note", "Regulators and capacitors were live, which no promise covers.")
    yield Finding(
        "note",
        f"In the prices' currency: energy {summary['energy_cost']:,.2f}, plus device costs "
        f"{summary['device_cost']:,.2f}, less reserve income {summary['reserve_income']:,.2f}, is "
        f"a net {'gain' if summary['net_cost'] < 0 else 'cost'} of {abs(summary['net_cost']):,.2f}."
        + ("" if results.steps["delivered"].all() else " Missed commands are not charged for."),
    )


def _flags(word: str) -> set[str]:
    return set(word.split("+")) - _TOLD_APART


def _steps_where(steps: pd.DataFrame, rows: "pd.Series[bool]") -> int:
    return int(steps.loc[rows, "step"].nunique())


def _at(steps: pd.DataFrame, measure: "pd.Series[float] | pd.Series[bool]") -> str:
    """Names the first step at which `measure` is largest."""
    row = steps.loc[measure.index].iloc[int(measure.argmax())]
    feeder = f" of feeder {row['feeder']}" if steps["feeder"].nunique() > 1 else ""
    return f"at step {row['step']}{feeder} ({row['time']:%Y-%m-%d %H:%M})"


def _was(count: int) -> str:
    return "was" if count == 1 else "were"
