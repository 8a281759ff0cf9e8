"""PJM's performance score for regulation (Manual 12, "Performance Score Calculation").

The signal and the response are sampled every 10 seconds, and scored hour by hour. Regulation up,
which is less import, is positive.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim.arrays import Floats

SAMPLE_S = 10
WINDOW, HOUR = 30, 360  # samples in five minutes, which is also the longest delay, and in an hour
LOOK_AHEAD = 2 * WINDOW - 1
NOTHING_ASKED_KW = 1e-3
FLAT_SHARE = 0.01
"""Of the hour's mean regulation: a window that varies less has no correlation to speak of."""
_STILL_SHARE = 1e-6


class Scores(NamedTuple):
    """None where nothing was asked. Correlation and delay need ten minutes."""

    precision_score: float | None
    correlation_score: float | None
    delay_score: float | None
    performance_score: float | None


def pjm_scores(samples: Iterable[Floats]) -> Scores:
    """From pieces of any length, each with a row of asked and a row of given kW."""
    sums, counts = np.zeros(3), np.zeros(3)
    for asked_kw, given_kw in _hours(samples):
        if (mean_kw := np.abs(asked_kw[:HOUR]).mean()) > NOTHING_ASKED_KW:
            errors = np.abs(given_kw - asked_kw)[:HOUR] / mean_kw
            correlation, delay = _best_shifts(asked_kw / mean_kw, given_kw / mean_kw)
            sums += max(1 - errors.mean(), 0) * len(errors), correlation.sum(), delay.sum()
            counts += len(errors), len(correlation), len(delay)
    means = [float(total / n) if n else None for total, n in zip(sums, counts, strict=True)]
    return Scores(
        means[0], means[1], means[2], float(np.mean(sums / counts)) if counts.all() else None
    )


def _hours(pieces: Iterable[Floats]) -> Iterator[Floats]:
    """Each hour, with as much of the next as its last windows reach."""
    held = np.zeros((2, 0))
    for piece in pieces:
        held = np.hstack([held, piece])
        while held.shape[1] >= HOUR + LOOK_AHEAD:
            yield held[:, : HOUR + LOOK_AHEAD]
            held = held[:, HOUR:]
    for first in range(0, held.shape[1], HOUR):
        yield held[:, first:]


def _best_shifts(asked: Floats, given: Floats) -> tuple[Floats, Floats]:
    """For each window that every shift fits: the correlation and delay scores with the best sum."""
    if (count := len(asked) - LOOK_AHEAD) < 1:
        return np.zeros(0), np.zeros(0)
    signal = sliding_window_view(asked, WINDOW)[:count, None]
    shifts = np.arange(WINDOW + 1)
    response = sliding_window_view(given, WINDOW)[np.arange(count)[:, None] + shifts]
    signal, response = (one - one.mean(axis=-1, keepdims=True) for one in (signal, response))
    spread, response_spread = signal.std(axis=-1), response.std(axis=-1)
    moves = response_spread > _STILL_SHARE
    scale = np.maximum(spread, FLAT_SHARE) * np.maximum(response_spread, _STILL_SHARE)
    correlation = moves * (signal * response).mean(axis=-1) / scale
    # For a flat signal, the manual compares the slopes. Here they are changes over the window.
    time = (np.arange(WINDOW) - (WINDOW - 1) / 2) / WINDOW
    slopes_apart = np.abs((signal - response) @ time) / (time @ time)
    correlation = np.clip(np.where(spread < FLAT_SHARE, 1 - slopes_apart, correlation), 0, 1)
    delay = (1 - shifts / WINDOW) * (correlation > 0)
    best = np.arange(count), (correlation + delay).argmax(axis=1)
    return correlation[best], delay[best]
