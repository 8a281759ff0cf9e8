"""A run's answer in words. It judges by what the plant did, whatever the method."""

from collections.abc import Iterator

import pandas as pd

from cosim import status
from cosim.report import system
from cosim.report.content import Verdict
from cosim.report.limits import limit_findings, limits_clause
from cosim.report.money_caveats import money_caveats
from cosim.report.tick_caveats import tick_caveats
from cosim.report.view import (
    at_step,
    commanded,
    copies_of,
    makes_offers,
    miss_of,
    offered_nothing,
    steps_where,
)
from cosim.report.worth import dearest_sentence, worth_findings
from cosim.status import DELIVERY_FLOOR_KW, DELIVERY_SHARE, TICK_DELIVERY_SHARE
from cosim.store.findings import Finding, Level, worst
from cosim.store.run import StoredRun
from cosim.wording import counted, listed, money, number, rounded

_GAVE_WAY = {
    status.NETWORK_RELAXED: "no dispatch was found that holds every network limit, so the limits "
    "gave way",
    status.COMFORT_RELAXED: "the controller could not keep every device within its comfort limits",
    status.NARROWED: "refinement did not converge, so only the verified part was offered",
    status.UNCONVERGED: "the distributed solver stopped at its iteration limit",
    status.NO_MARGIN: "forecast errors exceeded the flexibility, so no command was safe",
    status.EXTENSION_RELAXED: "the plan could not meet every constraint of controller.extend",
    status.ROUNDS_EXHAUSTED: "the exchange of schedules stopped at its limit of rounds",
    status.VOLTAGE_UNSETTLED: "the feeders and the transmission voltages came to no rest",
    status.COMFORT_BROKEN: "a device ended the step outside its comfort limits",
}
_ORDER = ("bad", "warning", "good", "note")
_TOLD_APART = {status.OK, status.UNDELIVERED, status.LIMIT_BROKEN}


def verdict(results: StoredRun) -> Verdict:
    summary, steps = results.summary, results.steps
    stopped = f"Incomplete: {summary['steps']:,} of {summary['planned_steps']:,} steps finished."
    resume = Finding("warning", "The run stopped, or is still going. cosim run --resume goes on.")
    if steps.empty:
        return Verdict("warning", stopped, [resume])
    operator = system.findings(results)
    findings = [
        *([] if results.complete else [resume]),
        *_delivery(results),
        *limit_findings(results),
        *_statuses(steps),
        *_held_regulators(steps),
        *operator,
        *money_caveats(results),
        *tick_caveats(results),
        *worth_findings(results),
        *_notes(results),
    ]
    text = f"{_worth(results)} {_outcome(results)}"
    if flagged := steps_where(steps, steps["status"].map(lambda s: bool(_flags(s)))):
        text += f" Something gave way in {counted(flagged, 'step')}."
    if held := steps_where(steps, steps["regulators_outside_band"] > 0):
        text += (
            f" A regulator was held outside its band in {counted(held, 'step')}; "
            f'feeder.controls = "live" lets it act{", without ticks" * ("miss_kw" in steps)}.'
        )
    text += dearest_sentence(results)
    if worst(finding.level for finding in operator) in ("warning", "bad"):
        text += " The operator's side had trouble; see below."
    level = worst(finding.level for finding in findings)
    findings.sort(key=lambda finding: (not finding.needs_attention, _ORDER.index(finding.level)))
    so_far = f"{stopped} So far, {text[0].lower()}{text[1:]}"
    return Verdict(level, text if results.complete else so_far, findings)


def _worth(results: StoredRun) -> str:
    summary = results.summary
    if pd.isna(summary["benefit"]):
        return f"{number(summary['offered_mwh'])} MWh of flexibility was offered."
    if results.table("devices").empty:
        return "There are no devices."
    system_value = ""
    if "flexibility_value" in summary:
        system_value = f" The value to the system was {money(summary['flexibility_value'])}."
    return (
        f"The benefit over passive devices was {money(summary['benefit'])}, with "
        f"{rounded(summary['moved_mwh'])} MWh moved.{system_value}"
    )


def _outcome(results: StoredRun) -> str:
    rows, (limits, held) = commanded(results), limits_clause(results)
    if missed := int((~rows["delivered"]).sum()):
        delivery = f"{missed:,} of {counted(len(rows), 'command')} {_was(missed)} missed"
        return f"{delivery}, {'but' if held else 'and'} {limits}."
    if offered_nothing(results):
        return f"Nothing was offered, and {limits}."
    if "miss_kw" in rows:
        share = (rows["miss_kw"].sum() / (rows["upper_kw"] - rows["lower_kw"]).sum()).item()
        delivery = f"Every step was delivered, with a mean miss of {share:.1%} of the interval"
        return f"{delivery}, {'and' if held else 'but'} {limits}."
    return f"Every command was delivered, {'and' if held else 'but'} {limits}."


def _delivery(results: StoredRun) -> Iterator[Finding]:
    steps, rows = results.steps, commanded(results)
    rule = (
        f"A command counts as delivered within {DELIVERY_SHARE:.1%} of the interval's width, or "
        f"{DELIVERY_FLOOR_KW:g} kW if that is more."
    )
    if "miss_kw" in steps:
        rule = (
            "A step counts as delivered if its ticks miss their commands by at most "
            f"{TICK_DELIVERY_SHARE:.0%} of the interval's width on average."
        )
    if len(missed := rows[~rows["delivered"]]):
        units = [unit for unit in ("kw", "kvar") if f"command_{unit}" in missed]
        misses = {u: miss_of(missed, u).abs().fillna(0) for u in units}
        sizes = [
            f"{number(miss.max())} {unit.replace('kw', 'kW')} {at_step(steps, miss)}"
            for unit, miss in misses.items()
            if unit == "kw" or miss.max() > DELIVERY_FLOOR_KW
        ]
        count = f"{counted(len(missed), 'command')} {_was(len(missed))} missed"
        yield Finding("bad", f"{count}, by up to {listed(sizes)}. {rule}")
    elif not makes_offers(results):
        yield Finding("note", "No offer was made, so there was no command to deliver.")
    elif offered_nothing(results):
        yield Finding("note", "Every interval had no width, so no command asked for a change.")
    else:
        yield Finding("good", f"No command was missed. {rule}")
    if (cut_mwh := round(results.summary["cut_mwh"], 6)) > 0:
        text = f"Devices cut {number(cut_mwh)} MWh from set-points that they could not follow."
        yield Finding("note", text)


def _statuses(steps: pd.DataFrame) -> Iterator[Finding]:
    words = steps["status"].unique()
    for flag in sorted({flag for word in words for flag in _flags(word)}):
        rows = steps["status"].isin([word for word in words if flag in _flags(word)])
        level: Level = "bad" if flag == status.COMFORT_BROKEN else "warning"
        count = counted(steps_where(steps, rows), "step")
        what = _GAVE_WAY.get(flag, "the status was not ok")
        yield Finding(level, f"In {count}, {what} ({flag}), first {at_step(steps, rows)}.")


def _held_regulators(steps: pd.DataFrame) -> Iterator[Finding]:
    no_ticks = " and remove time.tick_seconds" * ("miss_kw" in steps)
    if count := steps_where(steps, rows := steps["regulators_outside_band"] > 0):
        yield Finding(
            "note",
            f"In {counted(count, 'step')}, first {at_step(steps, rows)}, a regulator was left "
            "outside its band, because taps are held while the devices act. The real one would "
            "move, so the real feeder has other voltages and more tap changes. To simulate that, "
            f'set feeder.controls = "live"{no_ticks}.',
        )


def _notes(results: StoredRun) -> Iterator[Finding]:
    summary = results.summary
    if "linear" in summary["method"].split("+"):
        yield Finding(
            "note",
            "The linear method plans without checking in AC, so its errors reach the feeder. "
            'controller.method = "ac" corrects them.',
        )
    if summary["withheld_mwh"] > 0:
        withheld = f"{number(summary['withheld_mwh'])} MWh more was withheld"
        yield Finding("note", f"{withheld} against forecast errors.")
    if copies := copies_of(results):
        text = (
            f"Totals of energy and money count all {sum(copies.values()):,} copies of the feeders. "
            "Commands, misses and whatever names a feeder are of one copy."
        )
        yield Finding("note", text)
    yield Finding(
        "note",
        f"In the prices' currency: energy {summary['energy_cost']:,.2f}, plus device costs "
        f"{summary['device_cost']:,.2f}, less reserve income {summary['reserve_income']:,.2f}, is "
        f"a net {'gain' if summary['net_cost'] < 0 else 'cost'} of {abs(summary['net_cost']):,.2f}."
        + ("" if results.steps["delivered"].all() else " That sum charges nothing for misses."),
    )


def _flags(word: str) -> set[str]:
    return set(word.split("+")) - _TOLD_APART


def _was(count: int) -> str:
    return "was" if count == 1 else "were"
