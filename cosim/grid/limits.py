"""Voltage and current limits at one step: equation (3)."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.grid.watch import Reading, Watch

CURRENT_WEIGHT = 0.1
"""Puts currents on the scale of voltages: 1% over a rating counts as 0.001 pu."""
ALLOWANCE_PU = 1e-4
"""Room left to a quantity that sits on its limit, so that it cannot strangle the envelope."""
PROMISE_PU = 2e-4
"""A limit counts as broken beyond this: 0.0002 pu, or 0.2% of a current limit."""


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits are numbered: each voltage's upper one, each voltage's lower one, each current's."""

    v_min_pu: Floats
    v_max_pu: Floats
    current_max_a: Floats

    @classmethod
    def stated(cls, watch: Watch, v_min_pu: float, v_max_pu: float, line_limits: bool) -> "Limits":
        voltages = len(watch.ports)
        current_max_a = watch.rating_a if line_limits else np.full_like(watch.rating_a, np.inf)
        return cls(np.full(voltages, v_min_pu), np.full(voltages, v_max_pu), current_max_a)

    def excess_pu(self, reading: Reading) -> Floats:
        """How far each limit is exceeded; negative where it holds."""
        overload = np.abs(reading.current_a) / self.current_max_a - 1
        return np.concatenate(
            [
                reading.voltage_pu - self.v_max_pu,
                self.v_min_pu - reading.voltage_pu,
                CURRENT_WEIGHT * overload,
            ],
            axis=-1,
        )

    def widened(self, by_pu: Floats) -> "Limits":
        count = len(self.v_max_pu)
        return Limits(
            self.v_min_pu - by_pu[count : 2 * count],
            self.v_max_pu + by_pu[:count],
            self.current_max_a * (1 + by_pu[2 * count :] / CURRENT_WEIGHT),
        )

    def admitting(self, reading: Reading) -> "Limits":
        """Each limit that `reading` breaks, moved to its value there."""
        return self.widened(np.maximum(self.excess_pu(reading), 0))

    def with_allowance(self, idle: Reading) -> "Limits":
        """Leave the allowance to each quantity that is that near its limit with devices at zero."""
        excess_pu = self.excess_pu(idle)
        on_limit = np.abs(excess_pu) <= ALLOWANCE_PU
        return self.widened(np.clip(excess_pu + ALLOWANCE_PU, 0, ALLOWANCE_PU) * on_limit)


def describe_limit(watch: Watch, limit: int) -> tuple[str, str]:
    """A limit's kind (`v_max`, `v_min` or `current`) and its port or conductor."""
    kind, place = divmod(limit, len(watch.ports))
    if kind < 2:
        return ("v_max", "v_min")[kind], watch.voltage_names[place]
    return "current", watch.current_names[limit - 2 * len(watch.ports)]
