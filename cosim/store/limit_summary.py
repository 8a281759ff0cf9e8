"""How near a run came to each kind of limit, and the sentences that say so."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.store.findings import Finding, Level

OVERLOADED = 1 + PROMISE_PU / CURRENT_WEIGHT
"""The share of its rating beyond which a current counts as over it."""
_PU_PER_UNIT = {"line": CURRENT_WEIGHT, "transformer": CURRENT_WEIGHT}
_SUBJECTS = {
    "v_max": "The voltage at {}", "v_min": "The voltage at {}", "line": "Line {}",
    "transformer": "Transformer winding {}", "unbalance": "The unbalance at bus {}",
}  # fmt: skip


def summarize_extremes(extremes: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """For each quantity, its worst row of `extremes.csv`, and the most that devices worsened it."""
    worst = {}
    for quantity, rows in extremes.groupby("quantity", sort=False):
        beyond = (rows["value"] - rows["limit"]) * (-1 if quantity == "v_min" else 1)
        row = rows.iloc[int(beyond.argmax())]
        worst[str(quantity)] = {
            "feeder": str(row["feeder"]),
            "place": str(row["place"]),
            "step": int(row["step"]),
            **{key: float(row[key]) for key in ("value", "idle_value", "limit")},
            "enforced": bool(row["enforced"]),
            "worsened": float(rows["worsened"].max()),
        }
    return worst


def steps_beyond(extremes: pd.DataFrame) -> "tuple[pd.Series[bool], pd.Series[bool]]":
    """Which rows of `extremes.csv` are past their limit, and which of those devices made worse."""
    quantity = extremes["quantity"]
    tolerance = PROMISE_PU / quantity.map(_PU_PER_UNIT).fillna(1.0).astype(float)
    excess = extremes["value"] - extremes["limit"]
    beyond = excess.mask(quantity == "v_min", -excess) > tolerance
    return beyond, beyond & (extremes["worsened"] > tolerance)


def count_exceeded(extremes: pd.DataFrame, steps: pd.DataFrame) -> dict[str, int]:
    """Enforced or not. `steps` adds the limits on the import, which `extremes.csv` lacks."""
    broken = set(steps.loc[~steps["within_limits"], "step"])
    exceeded, worsened = (set(extremes.loc[rows, "step"]) for rows in steps_beyond(extremes))
    return {"exceeded_steps": len(exceeded | broken), "worsened_steps": len(worsened | broken)}


def overloads(summary: Mapping[str, Any]) -> Iterator[Finding]:
    """A finding for each quantity that passed its stated limit or its rating, enforced or not."""
    for quantity, worst in summary.get("extremes", {}).items():
        tolerance = PROMISE_PU / _PU_PER_UNIT.get(quantity, 1.0)
        sign = -1 if quantity == "v_min" else 1
        if sign * (worst["value"] - worst["limit"]) <= tolerance:
            continue
        subject = _SUBJECTS[quantity].format(worst["place"])
        subject += f" of {worst['feeder']}" * (summary.get("feeders", 1) > 1)
        text = f"{subject} reached {_shown(quantity, worst['value'])}"
        text += " of its rating" if quantity in _PU_PER_UNIT else ""
        text += f" at step {worst['step']}"
        if quantity not in _PU_PER_UNIT:
            text += f", against a limit of {_shown(quantity, worst['limit'])}"
        level: Level = "bad" if worst["worsened"] > tolerance else "warning"
        text += f".{_blame(quantity, worst, level)}"
        yield Finding(level, text + " This limit was not enforced." * (not worst["enforced"]))


def _blame(quantity: str, worst: Mapping[str, Any], level: Level) -> str:
    if pd.isna(worst["idle_value"]):
        return ""
    text = f" Before any device acted, it was at {_shown(quantity, worst['idle_value'])}."
    if level == "bad":
        amount = _shown(quantity, worst["worsened"])
        return f"{text} The devices caused or worsened an excess, by up to {amount}."
    return f"{text} The devices made no excess worse."


def _shown(quantity: str, value: float) -> str:
    if quantity in _PU_PER_UNIT:
        return f"{value:.1%}"
    return f"{value:.2%}" if quantity == "unbalance" else f"{value:.4f} pu"
