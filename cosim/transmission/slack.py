"""Who covers the power that the dispatch did not foresee, such as the rest of the losses."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.transmission.flow_messages import FlowRequest
from cosim.transmission.power_system import PowerSystem

_AT_LIMIT_MW = 1e-5


@dataclass(frozen=True, eq=False)
class Supply:
    generator_mw: Floats
    shortfall_mw: Floats
    surplus_mw: Floats


class Slack:
    """More power comes, in this order, from surplus, from the generators that the dispatch left
    between their limits, from all others, and from shedding load. Less power is the reverse.

    Within each group, all give the same share of their room.
    """

    def __init__(
        self, system: PowerSystem, request: FlowRequest, load_mw: Floats, dc_lines_mw: Floats
    ) -> None:
        """`dc_lines_mw` is what those inject at each bus, which stays as it was dispatched."""
        self._dc_lines_mw = dc_lines_mw
        self._system, self._request, self._load_mw = system, request, load_mw
        low, high = request.generator_min_mw, request.generator_max_mw
        output_mw = request.generator_mw.clip(low, high)
        # The dispatch counts losses as demand, but only real load can be shed.
        shortfall_mw = np.minimum(request.shortfall_mw, np.maximum(load_mw, 0))
        self._start = Supply(output_mw, shortfall_mw, request.surplus_mw)
        self._is_marginal = np.minimum(output_mw - low, high - output_mw) > _AT_LIMIT_MW

    def supply(self, extra_mw: float) -> Supply:
        start, request, rest_mw = self._start, self._request, abs(extra_mw)

        def taken(room_mw: Floats) -> Floats:
            nonlocal rest_mw
            total_mw = float(room_mw.sum())
            part_mw = min(rest_mw, total_mw)
            rest_mw -= part_mw
            return room_mw * (part_mw / total_mw if total_mw > 0 else 0)

        def moved_to(end_mw: Floats) -> Floats:
            room_mw = abs(end_mw - start.generator_mw)
            given_mw = taken(room_mw * self._is_marginal) + taken(room_mw * ~self._is_marginal)
            return np.asarray(start.generator_mw + np.sign(extra_mw) * given_mw)

        if extra_mw >= 0:
            surplus_mw = start.surplus_mw - taken(start.surplus_mw)
            output_mw = moved_to(request.generator_max_mw)
            served_mw = np.maximum(self._load_mw, 0) - start.shortfall_mw
            return Supply(output_mw, start.shortfall_mw + taken(served_mw), surplus_mw)
        shortfall_mw = start.shortfall_mw - taken(start.shortfall_mw)
        output_mw = moved_to(request.generator_min_mw)
        made_mw = self._system.generation_by_bus(output_mw.clip(0)) + np.maximum(-self._load_mw, 0)
        spilled_mw = taken(np.maximum(made_mw - start.surplus_mw, 0))
        return Supply(output_mw, shortfall_mw, start.surplus_mw + spilled_mw)

    def net_mw(self, supply: Supply) -> Floats:
        generation_mw = self._system.generation_by_bus(supply.generator_mw)
        generation_mw += self._dc_lines_mw
        return generation_mw + supply.shortfall_mw - supply.surplus_mw - self._load_mw
