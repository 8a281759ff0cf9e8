"""What keeps a run from being called the best of several."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cosim.regulation.score import SAMPLE_S
from cosim.wording import counted, listed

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


def coarse_ticks(figures: Mapping[Any, Any]) -> list[str]:
    """A remark on a score that its ticks flatter, from a summary or a row of a table."""
    if pd.isna(figures.get("precision_score")):
        return []
    found = [
        text.format(figures[key])
        for key, text in (
            ("averaged_signal_share", "average away {:.0%} of the signal"),
            ("averaged_swing_share", "average away up to {:.0%} of the swings of a series"),
            ("shortened_lag_s", "shorten a device's response_s by up to {:.2g} s"),
        )
        if pd.notna(figures.get(key))
    ]
    tick_s = figures["tick_seconds"]
    found += [f"are longer than PJM's sample of {SAMPLE_S} s"] * int(tick_s > SAMPLE_S)
    if not found:
        return []
    return [
        f"Ticks of {tick_s:g} s {listed(found)}, so the scores may be too high. Shorten "
        "time.tick_seconds."
    ]
