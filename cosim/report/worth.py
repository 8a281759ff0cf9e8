"""Which limit costs most."""

from collections.abc import Iterator

import pandas as pd

from cosim.optimize.relief import AGREED
from cosim.report.content import PageTable
from cosim.report.feeder_map import LIMIT_NAMES
from cosim.report.price_map import priced_feeders
from cosim.report.view import commanded
from cosim.status import DELIVERY_FLOOR_KW
from cosim.store.findings import Finding
from cosim.store.run import StoredRun
from cosim.store.worth import (
    TOGETHER,
    dearest,
    doubts_of,
    is_worth_naming,
    relief_in_words,
    remarks,
)
from cosim.wording import listed, number

MOST_ROWS = 12
LEAST_MONEY = 0.005
END_PRICE_SHARE, OFF_BASE_SHARE = 0.1, 0.02
TELLING_SHARE = 1e-3  # of the benefit
_FOLLOWED_POLICIES = {"base", "lower", "upper", "uniform", "corners", "gaussian", "signal"}
_PARTIAL = " That leaves out steps without a worth, in which relief may be worth far more."
_PLANNING = {"ac", "linear", "optimum"}


def dearest_sentence(results: StoredRun) -> str:
    """For the verdict. Empty if no limit is known to cost anything."""
    if not results._has_worth or not (worth := results.worth)["worth"].notna().any():
        return ""
    if not is_worth_naming(worth, LEAST_MONEY):
        return " No limit that bound is worth relieving." * (not remarks(worth))
    where = f' of feeder "{worth["feeder"].iloc[0]}"' * (results.summary["feeders"] > 1)
    amount = f"about {number(worth['worth'].iloc[0], 2)}"
    amount = amount if _is_telling(results) else f"less than {TELLING_SHARE:.1%}"
    sentence = " " + dearest(worth, f"would add {amount} to the benefit{where}")
    return sentence + _PARTIAL * bool(remarks(worth))


def _is_telling(results: StoredRun) -> bool:
    least = max(TELLING_SHARE * abs(results.summary["benefit"]), LEAST_MONEY)
    return is_worth_naming(results.worth, least)


def _doubts(results: StoredRun) -> Iterator[str]:
    """What makes the run differ from the plans whose duals the worth rests on."""
    yield from doubts_of(results.worth)
    feeders = results.table("feeders")
    if feeders["random_errors"].fillna(False).astype(bool).any():
        yield "forecasts have errors"
    if ((feeders["controls"] == "live").any()) and results.summary["tap_changes"] > 0:
        yield "live regulators move in jumps"
    if results.steps.get("upper_kvar") is not None:
        yield "it leaves out the pay for reactive power"
    rows = commanded(results)
    is_off_base = ((rows["command_kw"] - rows["base_kw"]).abs() > DELIVERY_FLOOR_KW).any()
    if is_off_base and results.summary["policy"] not in _FOLLOWED_POLICIES:
        yield "it cannot know how the operator's commands would change"
    if "ticks" in results.table_names:
        yield "the command moves within a step"
    first_states = next(results._chunks("states"), None)
    if first_states is None:
        return
    if "kinds" in results.table_names and _leaves_the_base(results, first_states["device"]):
        yield "devices that store energy were dispatched off the plan's base"
    end_price = results.summary["missing_energy_price"]
    if ((feeders["plans_end_price"] - end_price).abs() > END_PRICE_SHARE * abs(end_price)).any():
        yield "the plans value the energy left at the end at another price than the summary"


def _leaves_the_base(results: StoredRun, with_states: "pd.Series[str]") -> bool:
    """By a command, or by PD, which shares out even the base's import anew if reserve is paid."""
    devices, planned = results.table("devices"), results.table("kinds")
    kinds = devices.loc[devices["device"].isin(with_states.unique()), "kind"]
    applied = results._digest.applied.astype({"feeder": str, "kind": str})
    both = planned[planned["kind"].isin(kinds)].merge(applied)
    apart_kw, planned_kw = (both["p_kw"] - both["base_kw"]).abs(), both["base_kw"].abs()
    return bool(apart_kw.sum() > max(OFF_BASE_SHARE * planned_kw.sum(), DELIVERY_FLOOR_KW))


def worth_findings(results: StoredRun) -> Iterator[Finding]:
    if not results._has_worth or results.table("devices").empty:
        return
    if rules := sorted(set(results.summary["method"].split("+")) - _PLANNING):
        text = f'controller.method = "{rules[0]}" makes no plan, so no limit or port has a price.'
        yield Finding("note", text)
    elif "exchange_gap" in results.summary and priced_feeders(results).empty:
        yield Finding("note", f"No limit or port has a price, because {AGREED}.")
    for text in remarks(results.worth):
        yield Finding("note", text, is_caveat=True)
    if _is_telling(results) and (doubts := list(_doubts(results))):
        text = f"The worth of limits is only an estimate here, because {listed(doubts)}."
        text += " So are the ports' prices."
        yield Finding("note", f"{text} Confirm a worth by a run with the relief.", is_caveat=True)


def worth_items(worth: pd.DataFrame, heading: str, caption: str) -> list[PageTable]:
    if worth.empty:
        return []
    top = worth.head(MOST_ROWS)
    kinds = (dict.fromkeys(limit.split(TOGETHER)) for limit in top["limit"])
    columns = {
        **({"Feeder": top["feeder"]} if "feeder" in top and worth["feeder"].nunique() > 1 else {}),
        "Limit": [TOGETHER.join(LIMIT_NAMES[kind] for kind in own) for own in kinds],
        "Place": top["place"],
        "Steps": top["steps"],
        "Relief": list(map(relief_in_words, top["relief"], top["unit"])),
        heading: top["worth"].map(lambda value: float(f"{value:.3g}")),
        **(
            {"Remark": top["reason"].astype("string").fillna("")}
            if top["reason"].notna().any()
            else {}
        ),
    }
    caption += " Places that share a row must be relieved together. worth.csv has every row."
    return [PageTable("What relieving each limit is worth", pd.DataFrame(columns), caption)]


def run_items(results: StoredRun) -> list[PageTable]:
    caption = "What the relief would add to the benefit, to first order."
    return worth_items(results.worth, "Worth", caption) if results._has_worth else []
