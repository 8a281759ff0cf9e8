"""Which limit costs most."""

from collections.abc import Iterator

import pandas as pd

from cosim.report.content import PageTable
from cosim.report.feeder_map import LIMIT_NAMES
from cosim.store.findings import Finding
from cosim.store.run import StoredRun
from cosim.store.worth import TOGETHER, dearest, is_worth_naming, relief_in_words, remarks
from cosim.wording import number

MOST_ROWS = 12
LEAST_MONEY = 0.005
_PLANNING = {"ac", "linear", "optimum"}


def dearest_sentence(results: StoredRun) -> str:
    """For the verdict. Empty if no relief would add a cent."""
    if not results._has_worth or not is_worth_naming(worth := results.worth, LEAST_MONEY):
        return ""
    where = f' of feeder "{worth["feeder"].iloc[0]}"' * (results.summary["feeders"] > 1)
    return " " + dearest(
        worth, f"would add about {number(worth['worth'].iloc[0], 2)} to the benefit{where}"
    )


def worth_findings(results: StoredRun) -> Iterator[Finding]:
    if not results._has_worth or results.table("devices").empty:
        return
    if rules := sorted(set(results.summary["method"].split("+")) - _PLANNING):
        text = f'controller.method = "{rules[0]}" makes no plan, so no limit or port has a price.'
        yield Finding("note", text)
    for text in remarks(results.worth):
        yield Finding("note", text, is_caveat=True)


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
        heading: top["worth"],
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
