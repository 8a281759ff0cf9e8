"""When the operator's trips and deratings begin and end, in steps."""

import math
import warnings
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import CosimWarning, InputError
from cosim.scenario.schema.operator import Event
from cosim.timeline import Timeline

_ROUNDING_STEPS = 1e-9


def event_spans(events: list[Event], timeline: Timeline) -> list[tuple[float, float]]:
    """The first step of each event, and the first after it."""
    spans: list[tuple[float, float]] = []
    for index, event in enumerate(events):
        key = f"operator.events[{index}]"
        start = _in_steps(event.start, timeline, f"{key}.start")
        end = math.inf if event.end is None else _in_steps(event.end, timeline, f"{key}.end")
        if end <= start:
            raise InputError(f"{key}.end: must be after start.")
        spans.append((np.floor(start + _ROUNDING_STEPS), np.ceil(end - _ROUNDING_STEPS)))
    return spans


def check_events(events: list[Event], timeline: Timeline) -> None:
    spans = enumerate(event_spans(events, timeline))
    if outside := [k for k, (first, stop) in spans if stop <= 0 or first >= timeline.steps]:
        verb = f"and {len(outside) - 1:,} more lie" if len(outside) > 1 else "lies"
        warnings.warn(
            f"operator.events[{outside[0]}] {verb} outside the run, from {timeline.start} to "
            f"{timeline.time_of(timeline.steps)}.",
            CosimWarning,
            stacklevel=2,
        )


def _in_steps(when: datetime, timeline: Timeline, key: str) -> float:
    instant: Any = pd.Timestamp(when)
    zone = timeline.start.tz
    if instant.tz is None:
        instant = instant.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    elif zone is None:
        raise InputError(f"{key}: has an offset, and time.start has none. Set time.zone.")
    if pd.isna(instant):
        raise InputError(f"{key}: the clock change in {zone} skips or repeats it. Add the offset.")
    return float((instant - timeline.start) / timeline.step)
