"""The terms that we add to the paper's objective, sized by the prices to suit any currency."""

from dataclasses import dataclass

import numpy as np

from cosim.messages import Prices

# What gives way first when not everything can hold, as multiples of `Weights.penalty`.
MISS_PENALTY = 1.0
ROOM_PENALTY = 2.0
IMPORT_PENALTY = 3.0
COMFORT_PENALTY = 5.0
NETWORK_PENALTY = 5.0
# A stored kWh can ease every later step. So for each of those, the cheapest violation in a promised
# step must outweigh the dearest in a later one: this is above NETWORK_PENALTY / IMPORT_PENALTY.
URGENCY_PER_LATER_STEP = 2.0

PENALTY_PER_PRICE = 20.0
MIN_PRICE_FOR_PENALTY = 100.0  # per MWh; keeps penalties above device costs when energy is free


@dataclass(frozen=True)
class Weights:
    """Typical prices, in money per kW and step."""

    energy: float
    reserve: float
    penalty: float

    @classmethod
    def of(cls, prices: Prices, step_h: float) -> "Weights":
        energy, up, down = np.abs([prices.energy, prices.reg_up, prices.reg_down])
        reserve = max((up + down).mean() / 2, energy.mean() / 100) or 1.0
        penalty = PENALTY_PER_PRICE * max((energy + up + down).max(), MIN_PRICE_FOR_PENALTY)
        return cls(*(float(price) * step_h / 1e3 for price in (energy.mean(), reserve, penalty)))
