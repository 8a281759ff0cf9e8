"""Holds the summary's figures of regulation against the stored ticks of all feeders."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.verification.replay.findings import Deviation

SAMPLE_US, HOUR_US = 10_000_000, 3_600_000_000
NOTHING_ASKED_KW = 1e-3
ROUNDING = 1e-6
_PARTS = ("precision_score", "correlation_score", "delay_score")


def tick_totals(pieces: Iterable[pd.DataFrame], summary: Mapping[str, Any]) -> Iterator[Deviation]:
    """Each piece has whole steps of `ticks`. Correlation and delay are held only to their mean."""
    tick_us, first_us = round(summary["tick_seconds"] * 1e6), 0
    mileage_kw, last_kw, hours = 0.0, np.zeros(0), []
    for rows in pieces:
        copies = [summary["copies"].get(name, 1) for name in rows["feeder"]]
        powers = rows[["centre_kw", "command_kw", "actual_kw"]].mul(copies, axis=0)
        centre_kw, command_kw, actual_kw = powers.groupby(rows["second"]).sum().to_numpy().T
        asked_kw, end_us = centre_kw - command_kw, first_us + len(centre_kw) * tick_us
        mileage_kw += np.abs(np.diff(np.append(last_kw, asked_kw))).sum()
        times_us = np.arange(-(-first_us // SAMPLE_US) * SAMPLE_US, end_us, SAMPLE_US)
        ticks = (times_us - first_us) // tick_us
        sizes = {"asked": asked_kw[ticks], "missed": (actual_kw - command_kw)[ticks], "samples": 1}
        hours.append(pd.DataFrame(sizes).abs().groupby(times_us // HOUR_US).sum())
        last_kw, first_us = asked_kw[-1:], end_us
    sums = pd.concat(hours).groupby(level=0).sum()
    sums = sums[sums["asked"] > NOTHING_ASKED_KW * sums["samples"]]
    by_hour = (1 - sums["missed"] / sums["asked"]).clip(lower=0)
    parts = [summary[key] for key in _PARTS]
    for key, found in (
        ("mileage_mw", mileage_kw / 1e3),
        ("precision_score", np.average(by_hour, weights=sums["samples"]) if len(sums) else None),
        ("performance_score", None if None in parts else np.mean(parts)),
    ):
        off = 0.0 if summary[key] is None and found is None else np.nan
        if summary[key] is not None and found is not None:
            off = float(abs(summary[key] - found))
        yield Deviation(f"{key} of the run", off, ROUNDING * max(found or 0, 1), "")
