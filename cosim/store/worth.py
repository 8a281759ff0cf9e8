"""What relieving each limit would be worth over a whole study, from the rows of its steps."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cosim.devices.fleet import Fleet
from cosim.messages import Report
from cosim.store.journal import Columns
from cosim.store.reserve_pay import firm_reserve_pay
from cosim.wording import counted, listed

RELIEFS, PORT_PRICES = "reliefs", "port_prices"
COLUMNS = ["limit", "place", "steps", "relief", "worth", "unit", "reason"]
PRICE_COLUMNS = ("price", "price_energy", "price_losses", "price_limits")
TOGETHER = " + "
JOINED_FROM_SHARE = 0.05  # of an asset's worth, in steps in which another would stop it
MOST_BUSES = 3
ESTIMATE = "only an estimate, because "
FAR_FROM_PLAN = "the dispatch in AC lies further from its plan than this relief would move it"
MISJUDGED = "the plans used storage for later steps, and misjudged the limit there"
DOUBTFUL_SHARE = 0.05  # of a worth, which rests on steps that are in doubt
_BY_ONE_KEY = ("v_max", "v_min", "unbalance")
_OFFER = ["lower_kw", "base_kw", "upper_kw"]
_WORDS = {
    "v_max": "the upper voltage limit at {}", "v_min": "the lower voltage limit at {}",
    "unbalance": "the limit on unbalance at {}", "current": "line {}",
    "transformer": "transformer {}", "max_import": "the import cap", "max_export": "the export cap",
}  # fmt: skip


def with_prices(setpoints: Columns, reports: Iterable[Report], fleet: Fleet) -> dict[str, Any]:
    """One kind's rows of `setpoints.csv`, with the controller's prices as far as it has any."""
    known = next((r.tables[PORT_PRICES] for r in reports if PORT_PRICES in r.tables), {})
    ports, blank = fleet.port_slices[setpoints["kind"][0]], [None] * len(setpoints["kind"])
    return {**setpoints, **{c: known[c][ports] if c in known else blank for c in PRICE_COLUMNS}}


def worth_of_run(
    reliefs: pd.DataFrame, steps: pd.DataFrame, run: Mapping[str, Any]
) -> pd.DataFrame:
    """In the money of `benefit`, for all the copies of a feeder."""
    if reliefs.empty:
        return pd.DataFrame(columns=[*COLUMNS, "feeder"])
    before = reliefs[["step", "feeder"]].merge(steps, how="left")
    after = before.assign(**{kw: before[kw] + reliefs[kw].to_numpy(float) for kw in _OFFER})
    pay = firm_reserve_pay(after, run["baseline"]) - firm_reserve_pay(before, run["baseline"])
    gain = reliefs["saving"].astype(float) + pay * run["step_minutes"] / 60 / 1e3
    rows = reliefs.assign(worth=gain * [run["copies"].get(name, 1) for name in reliefs["feeder"]])
    tables = [
        worth_table(own).assign(feeder=name) for name, own in rows.groupby("feeder", sort=False)
    ]
    return _dearest_first(pd.concat(tables))


def worth_table(rows: pd.DataFrame) -> pd.DataFrame:
    """From one feeder's rows by step and asset, each with its `worth`."""
    if rows.empty:
        return pd.DataFrame(columns=COLUMNS)
    texts = {name: _text(rows[name]) for name in ("together_with", "reason")}
    rows = rows.assign(
        **texts, asset=rows["limit"] + " " + rows["place"], worth=rows["worth"].astype(float)
    )
    groups = _groups(rows)
    found = [
        _row(own, [asset for asset, group in groups.items() if group == label])
        for label, own in rows.groupby(rows["asset"].map(groups))
        if own["binds"].any()
        or own["worth"].abs().sum() > JOINED_FROM_SHARE * rows["worth"].abs().sum()
    ]
    return _dearest_first(pd.DataFrame(found, columns=COLUMNS))


def dearest(worth: pd.DataFrame, amount: str) -> str:
    """A sentence on the table's first row. `amount` says what its relief adds."""
    row = worth.iloc[0]
    kinds, places = row["limit"].split(TOGETHER), row["place"].split(TOGETHER)
    by_kind: dict[str, list[str]] = {}
    for kind, place in zip(kinds * len(places) if len(kinds) == 1 else kinds, places, strict=True):
        by_kind.setdefault(kind, []).append(place)
    names = [
        name
        for kind, own in by_kind.items()
        for name in map(_WORDS[kind].format, [listed(own)] if kind in _BY_ONE_KEY else own)
    ]
    if len(names) > MOST_BUSES + 1:
        names[MOST_BUSES:] = [counted(len(names) - MOST_BUSES, "other")]
    relief = relief_in_words(row["relief"], row["unit"])
    if len({kind in _BY_ONE_KEY for kind in kinds}) > 1:
        relief = "1% or 0.001 pu"
    if len(names) > 1:
        together = f"The dearest limits are {listed(names)}, which bind together"
        return f"{together}: relieving each by {relief} {amount}."
    return f"The dearest limit is {names[0]}: relieving it by {relief} {amount}."


def relief_in_words(relief: float, unit: str) -> str:
    return f"{relief:.0%}" if unit == "share" else f"{relief:g} {unit}"


def is_worth_naming(worth: pd.DataFrame, least: float) -> bool:
    return bool(len(worth)) and bool(worth["worth"].iloc[0] >= least)


def remarks(worth: pd.DataFrame) -> list[str]:
    """Why some of the table's values are empty, or leave steps out."""
    unknown = worth[worth["worth"].isna()]
    texts = [
        f"The worth of {counted(len(own), 'limit')} is unknown, and left empty with the ports' "
        f"prices in those steps, because {str(reason).split('; ')[0]}."
        for reason, own in unknown.groupby("reason")
    ]
    partial = _text(worth["reason"]).str.extract(r"^(leaves out [^;]*)")[0].dropna()
    if len(partial):
        first = (
            f"The worth of {worth['limit'][partial.index[0]]} at {worth['place'][partial.index[0]]}"
        )
        others = f", and {counted(len(partial) - 1, 'other')} likewise" * (len(partial) > 1)
        texts.append(f"{first} {partial.iloc[0]}{others}. Relief may be worth most there.")
    return texts


def doubts_of(worth: pd.DataFrame) -> list[str]:
    """Of every row that matters. Limits share the devices, so a doubt of one concerns them all."""
    sizes = worth["worth"].abs()
    reasons = "; ".join(_text(worth["reason"])[sizes >= DOUBTFUL_SHARE * sizes.max()])
    return [cause for cause in (FAR_FROM_PLAN, MISJUDGED) if cause in reasons]


def _groups(rows: pd.DataFrame) -> dict[str, int]:
    """A number for each asset. Those share one that must be relieved together."""
    sizes = rows["worth"].abs().fillna(0)
    totals, stopped = sizes.groupby(rows["asset"]).sum(), Counter[tuple[str, str]]()
    for asset, others, size in zip(rows["asset"], rows["together_with"], sizes, strict=True):
        for other in filter(None, others.split("; ")):
            stopped[_key(asset), _key(other)] += size
    totals = totals.groupby(_key).sum()
    pairs = [pair for pair, size in stopped.items() if size > JOINED_FROM_SHARE * totals[pair[0]]]
    assets = list(dict.fromkeys([*rows["asset"], *(b for _, b in pairs if b not in _BY_ONE_KEY)]))
    index = {
        key: n for n, key in enumerate(dict.fromkeys(map(_key, [*assets, *(b for _, b in pairs)])))
    }
    ends = np.array([[index[a], index[b]] for a, b in pairs], int).reshape(-1, 2).T
    labels = connected_components(coo_array((np.ones(len(pairs)), tuple(ends)), (len(index),) * 2))[
        1
    ]
    return {asset: int(labels[index[_key(asset)]]) for asset in assets}


def _text(cells: "pd.Series[Any]") -> "pd.Series[str]":
    return cells.astype("string").fillna("")


def _key(asset: str) -> str:
    kind = asset.partition(" ")[0]
    return kind if kind in _BY_ONE_KEY else asset


def _row(rows: pd.DataFrame, assets: list[str]) -> dict[str, Any]:
    ranks = rows.assign(size=rows["worth"].abs()).groupby("asset")[["size", "binds"]].sum()
    ranks = (
        ranks.reindex(assets)
        .fillna(0)
        .sort_values(["size", "binds"], ascending=False, kind="stable")
    )
    kinds, places = zip(*_shown(list(ranks.index)), strict=True)
    first = rows[rows["asset"] == ranks.index[0]].iloc[0]
    bound = rows[rows["binds"] > 0]
    is_known = bool(bound["worth"].notna().any()) or bound.empty
    return {
        "limit": TOGETHER.join(kinds if len(set(kinds)) > 1 else kinds[:1]),
        "place": TOGETHER.join(places),
        "steps": bound["step"].nunique(),
        "relief": first["relief"],
        "worth": float(f"{rows['worth'].sum():.6g}") if is_known else np.nan,
        "unit": first["unit"],
        "reason": "; ".join([*_reasons(bound, is_known), *_doubts(rows)]),
    }


def _shown(assets: list[str]) -> Iterator[tuple[str, str]]:
    """Every line and transformer, since each must be upgraded, but only the first few buses."""
    names = [tuple(asset.split(" ", 1)) for asset in assets]
    totals, seen = Counter(kind for kind, _ in names), Counter[str]()
    for kind, place in names:
        seen[kind] += 1
        if kind not in _BY_ONE_KEY or seen[kind] <= MOST_BUSES:
            yield kind, place
        elif seen[kind] == MOST_BUSES + 1:
            yield kind, f"{totals[kind] - MOST_BUSES:,} more"


def _reasons(bound: pd.DataFrame, is_known: bool) -> Iterator[str]:
    for reason, own in bound[bound["reason"] != ""].groupby("reason"):
        steps = counted(own["step"].nunique(), "step")
        yield f"leaves out {steps} in which {reason}" if is_known else str(reason)
    if steps_widened := bound.loc[bound["widened"] > 0, "step"].nunique():
        yield (
            f'in {counted(steps_widened, "step")}, feeder.limits = "no_worse" has widened it '
            "already, so this relief adds little or nothing"
        )


def _doubts(rows: pd.DataFrame) -> Iterator[str]:
    """Why the duals may not tell what a second run would gain."""
    sizes, causes = rows["worth"].abs(), []
    if sizes[rows["rough"] > 0].sum() > DOUBTFUL_SHARE * sizes.sum():
        causes.append(FAR_FROM_PLAN)
    if rows["revised"].sum() > DOUBTFUL_SHARE * sizes.sum():
        causes.append(MISJUDGED)
    if causes and sizes.any():
        yield ESTIMATE + listed(causes)


def _dearest_first(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values(["worth", "steps"], ascending=False, kind="stable")
    return table.assign(reason=table["reason"].replace("", None)).reset_index(drop=True)
