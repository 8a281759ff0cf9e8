"""Trial prices for a menu of schedules. They are synthetic, and know nothing of any market."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.ndimage import gaussian_filter1d

from cosim.arrays import Floats
from cosim.randomness import stream

SMOOTHING_H = (0.5, 2.5)
CYCLES_H = (24.0, 24.0, 12.0)  # prices have one or two peaks a day, at any hour
CYCLE_STRENGTH = 3.0  # at most, against the noise
SPREAD = (0.2, 1.2)  # of the logarithm: from gentle waves to spikes of several times the mean
LOWERED_SHARE = 0.08  # of the curves, which are lowered until some or all prices are negative
CURVES_PER_PRICE, MOST_CURVES = 30, 30_000


def trial_prices(count: int, steps: int, step_h: float, seed: int) -> Floats:
    """`count` curves over the steps, each with 1 as its largest size.

    Many curves of a daily cycle and smooth noise are drawn, and sorted into `count` groups of like
    shape. Cost is linear in the price, so the best schedule for a group's mean is best for it.
    """
    random = stream(seed, "trial prices")
    drawn = max(min(CURVES_PER_PRICE * count, MOST_CURVES), count)
    smoothings_h = np.geomspace(*SMOOTHING_H, 5) * min(steps * step_h / 24, 1)
    waves = np.concatenate(
        [_waves(random, drawn // 5 + 1, steps, hours / step_h) for hours in smoothings_h]
    )
    curves = np.exp(random.uniform(*SPREAD, (len(waves), 1)) * _cycling(random, waves, step_h))
    lowered = random.random((len(curves), 1)) < LOWERED_SHARE
    curves -= lowered * random.uniform(0.5, 1.5, lowered.shape) * curves.mean(axis=1, keepdims=True)
    level = curves.mean(axis=1, keepdims=True)
    swing = np.maximum(curves.std(axis=1, keepdims=True), 1e-3 * np.abs(level))
    # The shape decides most of a schedule, and the level little more than by its sign.
    features = np.hstack([(curves - level) / swing, np.sqrt(steps) / 2 * np.tanh(level / swing)])
    with warnings.catch_warnings(action="ignore"):  # of an empty group, which keeps its first curve
        _, group = kmeans2(features, features[:count], iter=8, minit="matrix")
    prices, scaled = curves[:count].copy(), curves / swing
    for number in np.unique(group):
        prices[number] = scaled[group == number].mean(axis=0)
    return np.asarray(prices / np.abs(prices).max(axis=1, keepdims=True))


def _cycling(random: np.random.Generator, waves: Floats, step_h: float) -> Floats:
    """The waves in a random order, each with a cycle added, and still with a deviation of 1."""
    each, hours = (len(waves), 1), step_h * np.arange(waves.shape[1])
    cycles = np.cos(2 * np.pi * (hours / random.choice(CYCLES_H, each) + random.random(each)))
    strength = random.uniform(0, CYCLE_STRENGTH, each)
    return np.asarray(
        (random.permutation(waves) + strength * 2**0.5 * cycles) / np.hypot(1, strength)
    )


def _waves(random: np.random.Generator, count: int, steps: int, width_steps: float) -> Floats:
    """Smoothed noise, with a standard deviation of 1."""
    margin = int(3 * width_steps) + 1
    noise = random.standard_normal((count, steps + 2 * margin))
    waves = gaussian_filter1d(noise, width_steps, axis=1)[:, margin:-margin]
    return np.asarray(waves / waves.std())
