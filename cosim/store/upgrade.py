"""Fills in what an older release did not record of a run. What cannot be known is NaN.

Verdicts, charts and comparisons see only the filled-in run. Its files, and the summary and tables
that a user reads, stay as they were written.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.grid.opendss.distances import shortest_paths

FORMAT_1_FIGURES = (
    "steps", "offered_mwh", "withheld_mwh", "delivered_share", "max_tracking_error_kw",
    "max_prediction_error_kw", "max_voltage_excess_pu", "max_current_excess", "max_widened_limits",
    "relaxed_steps", "statuses", "comfort_violations", "energy_cost", "reserve_income",
    "device_cost", "net_cost", "tracking_score", "signal_correlation", "regulation_kw",
    "seconds_per_step",
)  # fmt: skip
_FACTS = {
    "makes_offers": True, "copies": {}, "reserve_minutes": None, "baseline": "declared",
    "missing_energy_price": np.nan,
}  # fmt: skip
_UNKNOWN_COLUMNS = {
    "steps": (
        "passive_kw", "passive_kvar", "passive_device_cost", "missing_kwh", "actual_kvar",
        "losses_kw", "curtailed_kw", "cut_kw", "tap_changes", "max_line_loading",
        "max_transformer_loading", "max_unbalance", "transformer_excess", "unbalance_excess",
        "import_excess_kw", "regulators_outside_band",
    ),
    "feeders": ("horizon_hours", "hours_past_end", "plans_end_price", "random_errors"),
}  # fmt: skip


def upgraded_facts(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {**_FACTS, **summary}


def upgraded_table(name: str, table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(**{c: np.nan for c in _UNKNOWN_COLUMNS.get(name, ()) if c not in table})
    if name == "steps" and "baseline_kw" not in table:
        return table.assign(baseline_kw=table["base_kw"])
    return table


def with_distances(buses: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """Format 1 has no lengths, so a distance is a count of branches."""
    parts = []
    for feeder, own in buses.groupby("feeder", sort=False):
        ends = branches.loc[branches["feeder"] == feeder, ["from_bus", "to_bus"]].to_numpy()
        places = shortest_paths(own["bus"].iloc[0], ((a, b, 1.0) for a, b in ends))
        found = pd.DataFrame(list(places.values()), list(places), ["distance", "from_bus"])
        parts.append(own.join(found, on="bus"))
    return pd.concat(parts).assign(distance_unit="branches")


def extremes_of(
    nodes: Iterable[pd.DataFrame], lines: Iterable[pd.DataFrame], feeders: pd.DataFrame
) -> pd.DataFrame:
    """`extremes.csv` from pieces of the long tables. Format 1 has no values with idle devices."""
    pieces = []
    for chunk in nodes:
        rows = chunk.rename(columns={"node": "place", "voltage_pu": "value"})
        pieces += [_worst(rows.assign(quantity=quantity)) for quantity in ("v_max", "v_min")]
    for chunk in lines:
        loading = chunk["current_a"] / chunk["rating_a"]
        pieces.append(_worst(chunk.assign(place=chunk["line"], value=loading, quantity="line")))
    worst = _worst(pd.concat(pieces, ignore_index=True))
    stated, quantity = worst[["feeder"]].merge(feeders, how="left"), worst["quantity"]
    voltage_limits = [stated["v_max_pu"], stated["v_min_pu"]]
    return worst.assign(
        idle_value=np.nan,
        limit=np.select([quantity == "v_max", quantity == "v_min"], voltage_limits, 1.0),
        enforced=(quantity != "line") | stated["line_limits"],
        worsened=np.nan,
    )


def _worst(rows: pd.DataFrame) -> pd.DataFrame:
    keys = ["step", "feeder", "quantity"]
    rows = rows[[*keys, "place", "value"]].astype({"feeder": str, "place": str})
    badness = rows["value"].mask(rows["quantity"] == "v_min", -rows["value"])
    return rows.loc[badness.groupby([rows[key] for key in keys]).idxmax()].reset_index(drop=True)
