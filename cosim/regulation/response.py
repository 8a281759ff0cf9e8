"""How devices follow their set-points in time: a delay, and then a first-order lag."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.arrays import Complexes, packed, unpacked
from cosim.devices.base import Device

_DECIMALS = 9


class Lag:
    """Of each port. It starts at rest on the first set-point that it is given."""

    def __init__(self, devices: Sequence[Device], tick_s: float, memory: Any = None) -> None:
        specs = [device.spec for device in devices for _ in device.ports]
        response_s = np.array([spec.response_s for spec in specs])
        delay = np.round([spec.delay_s / tick_s for spec in specs], _DECIMALS)
        self._is_ideal = not (response_s.any() or delay.any())
        with np.errstate(divide="ignore"):
            self._taken_up = -np.expm1(-tick_s / response_s)
        # A delay that ends within a tick mixes the two set-points that share that tick.
        self._late, self._part = delay.astype(int), delay % 1
        self._ports, self._depth = np.arange(len(specs)), self._late.max(initial=0) + 2
        self._sent: Complexes | None = None
        """A ring of the last set-points, whose newest row is `_at`."""
        self._at = 0
        if memory:
            rows = unpacked(memory, "complex128").reshape(-1, len(specs)).copy()
            self._level, self._sent = rows[0], rows[1:]

    @property
    def memory(self) -> str | None:
        if self._sent is None:
            return None
        return packed(np.vstack([self._level, np.roll(self._sent, -self._at, 0)]), "complex128")

    def follow(self, kva: Complexes) -> Complexes:
        """What the devices aim at in the next tick."""
        if self._is_ideal:
            return kva
        if self._sent is None:
            self._level, self._sent = kva, np.tile(kva, (self._depth, 1))
        self._at = (self._at + 1) % self._depth
        self._sent[self._at] = kva
        rows = self._at - self._late
        newer, older = self._sent[rows, self._ports], self._sent[rows - 1, self._ports]
        arrived = newer + self._part * (older - newer)
        self._level = self._level + self._taken_up * (arrived - self._level)
        return np.asarray(self._level)

    def settle(self, kva: Complexes) -> None:
        """The next tick starts from what the devices did, which their physics may have cut."""
        self._level = kva
