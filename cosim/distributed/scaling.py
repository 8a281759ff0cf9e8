"""Chooses the stiffness of each injection from how it has answered to prices.

An injection that sits on a device's limit ignores the price, and one that is free follows it. With
a stiffness near that curvature, the aggregator asks for changes only where they can be had.
"""

import numpy as np

from cosim.arrays import Floats

SOFTEST, STIFFEST = 0.02, 300.0  # times a typical price per typical injection
GAIN = 0.25  # the share of the way to the measured curvature, in logarithms; more oscillates
MAX_FACTOR = 2.0
FORGETTING = 0.6
BIAS = 1.5  # too stiff costs fewer iterations than too soft
NOISE_SHARE = 1e-3
FADING_UPDATES = 100


class StiffnessScaling:
    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._moves: Floats | float = 0.0
        self._turns: Floats | float = 0.0
        self._price = 0.0
        self._updates = 0

    def note(self, answer_kw: Floats, marginal_cost: Floats) -> None:
        if self._last is not None:
            self._moves = FORGETTING * self._moves + (answer_kw - self._last[0]) ** 2
            self._turns = FORGETTING * self._turns + (marginal_cost - self._last[1]) ** 2
        self._last = answer_kw, marginal_cost
        self._price = float(np.sqrt(np.mean(marginal_cost**2)))

    def adapted(self, stiffness: Floats, unit_kw: float, unit_price: float) -> Floats:
        """The changes fade so that their sum is finite, as proofs of convergence require."""
        self._updates += 1
        moves, turns = self._moves * stiffness, self._turns / stiffness
        if noise := NOISE_SHARE * np.mean(moves + turns):
            wanted = (BIAS * np.sqrt((turns + noise) / (moves + noise))) ** GAIN
            fading = min(1.0, (FADING_UPDATES / self._updates) ** 2)
            stiffness = stiffness * np.clip(wanted, 1 / MAX_FACTOR, MAX_FACTOR) ** fading
        return np.clip(
            stiffness,
            SOFTEST * unit_price / unit_kw,
            STIFFEST * max(unit_price, self._price) / unit_kw,
        )
