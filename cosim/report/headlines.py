"""The tiles at the top of a run's report. Each must be true if it is quoted alone."""

from collections.abc import Iterator
from dataclasses import replace
from math import isnan

from cosim.report import ticks
from cosim.report.content import Headline
from cosim.report.limits import exceeded_steps, worsened_steps
from cosim.report.view import (
    commanded,
    copies_of,
    makes_offers,
    miss_of,
    offered_nothing,
    steps_where,
)
from cosim.status import TICK_DELIVERY_SHARE
from cosim.store.findings import Level
from cosim.store.limit_summary import OVERLOADED
from cosim.store.run import StoredRun
from cosim.store.system_summary import with_copies
from cosim.wording import counted, listed, money, number, rounded


def headlines(results: StoredRun) -> list[Headline]:
    if results.steps.empty:
        return []
    sums = [*_worth(results), *_offer(results), *_energy(results)]
    if (feeders := sum(copies_of(results).values()) or results.summary["feeders"]) > 1:
        sums = [_with(tile, f"{feeders:,} feeders together") for tile in sums]
    tiles = [
        *sums,
        *_delivery(results),
        *ticks.headlines(results),
        _limits(results),
        *_loading(results),
    ]
    if "flexibility_value" in results.summary:
        detail = "what the power system and the devices saved against passive feeders"
        value = Headline(
            "Value to the system", money(results.summary["flexibility_value"]), "", detail
        )
        tiles.append(_with_caveats(results, value))
    if not results.complete:
        return [_with(tile, "the run is incomplete") for tile in tiles]
    return tiles


def _with(tile: Headline, remark: str) -> Headline:
    return replace(tile, detail=f"{tile.detail}; {remark}")


def _with_caveats(results: StoredRun, tile: Headline) -> Headline:
    """A gain that was bought with a broken promise must not pass for a clean one."""
    steps, caveats = results.steps, []
    if missed := int((~steps["delivered"]).sum()):
        caveats.append(f"{counted(missed, 'command')} missed")
    if worsened := worsened_steps(results):
        caveats.append(f"limits broken in {counted(worsened, 'step')}")
    if uncomfortable := steps_where(steps, steps["comfort_violations"] > 0):
        caveats.append(f"comfort broken in {counted(uncomfortable, 'step')}")
    return replace(_with(tile, f"with {listed(caveats)}"), level="warning") if caveats else tile


def _hours(results: StoredRun) -> float:
    return float(results.summary["steps"] * results.summary["step_minutes"] / 60)


def _worth(results: StoredRun) -> Iterator[Headline]:
    summary, period = results.summary, f"in {number(_hours(results))} h"
    if isnan(summary["benefit"]):
        detail = f"{period}, for the interval around the feeder's own base"
        income = Headline("Reserve income", money(summary["reserve_income"]), "", detail)
        yield _with_caveats(results, income)
        return
    detail = f"{period}, at the market's prices, with the energy left in devices counted"
    benefit = Headline("Benefit over passive devices", money(summary["benefit"]), "", detail)
    yield _with_caveats(results, benefit)
    detail = f"{period}, more and less import than with passive devices, added up"
    yield Headline("Energy moved", rounded(summary["moved_mwh"]), "MWh", detail)


def _offer(results: StoredRun) -> Iterator[Headline]:
    summary, rows = results.summary, with_copies(commanded(results), copies_of(results))
    if offered_nothing(results):
        why = "no interval had width" if makes_offers(results) else "no offer was made"
        yield Headline("Flexibility offered", "None", "", why)
        return
    held = f"promised one {summary['step_minutes']:g}-minute step at a time"
    if minutes := summary["reserve_minutes"]:
        held = f"can be held for {minutes:g} minutes"
    baseline = "the passive import" if summary["baseline"] == "passive" else "its own base"
    baseline_kw = rows["baseline_kw"]
    for label, side, room_kw in (
        ("Offered up (less import)", "below", baseline_kw - rows["lower_kw"]),
        ("Offered down (more import)", "above", rows["upper_kw"] - baseline_kw),
    ):
        mean_kw = room_kw.sum() / summary["steps"]
        area = f"{rounded(mean_kw * _hours(results) / 1e3)} MWh of room {side} {baseline}"
        tile = Headline(label, rounded(mean_kw, 3), "kW on average", f"{held}; {area}")
        yield _with_caveats(results, tile)
    if "upper_kvar" in rows:
        mean_kvar = (rows["upper_kvar"] - rows["lower_kvar"]).sum() / summary["steps"]
        detail = "from the least to the most reactive import"
        tile = Headline("Reactive range offered", rounded(mean_kvar, 3), "kvar on average", detail)
        yield _with_caveats(results, tile)


def _energy(results: StoredRun) -> Iterator[Headline]:
    summary = results.summary
    if isnan(summary["curtailed_mwh"]):
        return
    steps = with_copies(results.steps, copies_of(results))
    available_mwh = steps["pv_available_kw"].sum() * summary["step_minutes"] / 60 / 1e3
    if available_mwh > 0:
        detail = f"of {number(available_mwh)} MWh available"
        yield Headline("PV curtailed", rounded(summary["curtailed_mwh"], 5), "MWh", detail)
    if available_mwh == 0 or offered_nothing(results):
        detail = f"in {number(_hours(results))} h, in feeder lines and transformers"
        yield Headline("Losses", rounded(summary["losses_mwh"]), "MWh", detail)


def _delivery(results: StoredRun) -> Iterator[Headline]:
    rows = commanded(results)
    delivered = int(rows["delivered"].sum())
    if offered_nothing(results) and delivered == len(rows):
        return
    misses = [
        f"{rounded(miss_of(rows, key).abs().max(), 4)} {unit}"
        for key, unit in (("kw", "kW"), ("kvar", "kvar"))
        if f"command_{key}" in rows
    ]
    level: Level = "good" if delivered == len(rows) else "bad"
    detail = f"worst miss {listed(misses)}"
    if "miss_kw" in rows:
        detail += f", as a step's mean; {TICK_DELIVERY_SHARE:.0%} of the interval is allowed"
    yield Headline("Commands delivered", f"{delivered:,}", f"of {len(rows):,}", detail, level)


def _limits(results: StoredRun) -> Headline:
    steps, summary = results.steps, results.summary
    exceeded, worsened = len(exceeded_steps(results)), worsened_steps(results)
    level: Level = "bad" if worsened else "warning" if exceeded else "good"
    label = "Steps beyond a feeder limit or rating"
    detail = f"voltage {steps['v_min_pu'].min():.4f} to {steps['v_max_pu'].max():.4f} pu"
    if exceeded > worsened and results._digest.extremes["idle_value"].notna().all():
        detail += f"; in {exceeded - worsened:,} of them, the devices made nothing worse"
    return Headline(label, f"{exceeded:,}", f"of {summary['steps']:,}", detail, level)


def _loading(results: StoredRun) -> Iterator[Headline]:
    for _, peak in results._digest.peak_loadings.head(1).iterrows():
        which = "line or transformer" if "transformer" in results.summary["extremes"] else "line"
        detail = f"{peak['kind'].lower()} {peak['name']}"
        detail += f" of feeder {peak['feeder']}" * (results.summary["feeders"] > 1)
        yield Headline(
            f"Most loaded feeder {which}"
            if "system" in results.table_names
            else f"Most loaded {which}",
            f"{100 * peak['loading']:,.1f}",
            "% of its rating",
            f"{detail}, at step {peak['step']}",
            "warning" if peak["loading"] > OVERLOADED else "note",
        )
