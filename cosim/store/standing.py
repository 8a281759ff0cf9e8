"""What keeps a run from being called the best of several."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cosim.wording import counted

_ROUNDING = 1e-9


def faults(figures: Mapping[Any, Any], delivered_share: float | None = None) -> list[str]:
    """Each promise that a run broke, from its summary or its row of a table.

    Under forecast errors, a run promises only to deliver within its limits with its `confidence`.
    `delivered_share` is then judged in place of the run's own, as the mean over a sweep's seeds.
    """

    def count(key: str) -> int:
        return 0 if pd.isna(value := figures.get(key, 0)) else int(value)

    found, own_share = [], figures.get("delivered_share", 1)
    if missed := count("missed_commands"):
        found.append(f"missed {counted(missed, 'command')}")
    if worsened := count("worsened_steps"):
        found.append(f"broke a limit or rating in {counted(worsened, 'step')}")
    if not found and own_share < 1:  # all that an older folder tells
        found.append("missed a command or broke a limit")
    if found and pd.notna(confidence := figures.get("confidence", float("nan"))):
        share = own_share if delivered_share is None else delivered_share
        failed = round((1 - own_share) * count("steps") * (count("feeders") or 1))
        if share < confidence - _ROUNDING:
            found.append(f"delivered {share:.1%}, below its confidence of {100 * confidence:g}%")
        elif worsened <= failed:  # any more are of ratings that it never planned for
            found = []
    if relaxed := count("relaxed_steps"):
        found.append(f"relaxed a limit in {counted(relaxed, 'step')}")
    if count("comfort_violations"):
        found.append("broke a comfort limit")
    kinds = ("grid_voltage_steps", "grid_overload_steps")
    if any(count(kind) > count(f"passive_{kind}") for kind in kinds):
        found.append("broke transmission limits more often than passive feeders")
    return found


def exceeded_anyway(figures: Mapping[Any, Any]) -> str:
    """A remark on a feeder that passes a limit whatever its devices do; empty if it does not."""
    if (steps := figures.get("exceeded_steps")) is None or pd.isna(steps):
        widened = figures.get("max_widened_limits", 0) > 0
        return "the feeder is beyond a limit with idle devices" * bool(widened)
    if steps > figures["worsened_steps"]:
        count = counted(int(steps - figures["worsened_steps"]), "step")
        return f"the feeder is beyond a limit or rating in {count}, as with idle devices"
    return ""
