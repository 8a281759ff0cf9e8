"""What the ticks are too long to show. Each figure is left out where it is too small to matter."""

from collections.abc import Iterable, Iterator

import numpy as np

from cosim.readers.series import ResolvedSeries
from cosim.scenario.resolved import Scenario
from cosim.timeline import Timeline

SIGNAL_SHARE = 0.01  # of the signal's mean size, so about as much of the precision score
SWING_SHARE = 0.1  # of a series' changes within the steps
LAG_SHARE, LAG_S = 0.1, 0.5  # what a lag may lose, of itself or in all
_SIGNAL = "operator.signal"
_ROUNDING = 1e-9


def hidden_by_ticks(feeders: Iterable[Scenario]) -> dict[str, float]:
    """For the summary: the worst of each figure over the feeders."""
    worst: dict[str, float] = {}
    for key, value in (pair for scenario in feeders for pair in _hidden(scenario)):
        worst[key] = max(worst.get(key, 0), value)
    return worst


def _hidden(scenario: Scenario) -> Iterator[tuple[str, float]]:
    timeline, series = scenario.timeline, dict(scenario.series)
    signal = series.pop(_SIGNAL, None)
    if signal and scenario.settings.operator.policy == "signal":
        lost, size, _ = _areas(signal, timeline)
        if lost > SIGNAL_SHARE * size:
            yield "averaged_signal_share", lost / size
    profiles = scenario.load_profiles.profiles if scenario.load_profiles else ()
    for one in (*series.values(), *scenario.sunshine.values(), *(p.series for p in profiles)):
        lost, size, swing = _areas(one, timeline)
        if lost > SWING_SHARE * swing + _ROUNDING * size:
            yield "averaged_swing_share", min(lost / swing, 1)
    for response_s in {device.spec.in_plant().response_s for device in scenario.fleet.devices} - {
        0
    }:
        # A tick has the power of its end throughout, so the filter trails by less than its lag.
        kept = np.exp(-timeline.tick_s / response_s)
        lost_s = float(response_s - timeline.tick_s * kept / (1 - kept))
        if lost_s > max(LAG_SHARE * response_s, LAG_S):
            yield "shortened_lag_s", lost_s


def _areas(series: ResolvedSeries, timeline: Timeline) -> tuple[float, float, float]:
    """Between the series and each of: its ticks' means, zero, and its steps' means."""
    pieces, step_us = series.pieces, timeline.step_microseconds
    areas, tick_us = np.zeros(3), step_us // timeline.ticks
    if pieces and (pieces.edges % tick_us).any():
        values = pieces.values
        for step in range(timeline.steps):
            ticks_us = step * step_us + tick_us * np.arange(timeline.ticks + 1)
            edges = np.union1d(
                ticks_us, pieces.edges[slice(*pieces.edges.searchsorted(ticks_us[[0, -1]]))]
            )
            own = values[pieces.edges.searchsorted(edges[:-1], "right") - 1]
            means = series.at_ticks(step, timeline)
            by_tick = means[(edges[:-1] - ticks_us[0]) // tick_us]
            areas += np.abs([own - by_tick, own, own - means.mean()]) @ np.diff(edges)
    return float(areas[0]), float(areas[1]), float(areas[2])
