"""Finds deltas grounded at a centre tap or a corner, where a phase is at 1.73 pu by design."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.grid.network import Branch, Bus

_HIGH = 1.4  # between a half winding's voltage and the high leg's


def grounded_deltas(
    dss: Any, buses: Mapping[str, Bus], branches: Sequence[Branch], volts: Mapping[str, complex]
) -> dict[str, Bus]:
    """The buses of such services, each marked, and with a base that follows from the winding."""

    def to_neutral(bus: Bus) -> dict[int, complex]:
        neutral = volts.get(f"{bus.name}.{bus.neutral}", 0)
        return {node: volts[f"{bus.name}.{node}"] - neutral for node in bus.phases}

    seeds = [
        bus
        for bus in buses.values()
        if (bus.grounded or bus.neutral)
        and (_is_tapped(to_neutral(bus)) or _is_cornered(to_neutral(bus)))
    ]
    found: dict[str, Bus] = {}
    if not seeds:
        return found
    wired: dict[str, list[str]] = {name: [] for name in buses}
    for branch in branches:
        if not branch.element.lower().startswith("transformer."):
            wired[branch.from_bus].append(branch.to_bus)
            wired[branch.to_bus].append(branch.from_bus)
    windings = list(_winding_volts(dss))
    for seed in seeds:
        if seed.name in found:
            continue
        section = [seed.name]
        for name in section:
            section += [other for other in dict.fromkeys(wired[name]) if other not in section]
        least_v, is_tapped = min(map(abs, to_neutral(seed).values())), len(seed.phases) == 3
        rated = [v / parts for bus, v in windings if bus in section for parts in (1, 1 + is_tapped)]
        rated_v = min(rated, key=lambda v: abs(v - least_v), default=0.0)
        if not np.isclose(least_v, rated_v, rtol=0.25):
            continue
        for bus in (buses[name] for name in section):
            if is_tapped:
                high = [node for node, v in to_neutral(bus).items() if abs(v) > _HIGH * least_v]
                found[bus.name] = replace(bus, base_v=rated_v, high_leg=high[0] if high else 0)
            elif len(bus.phases) == 2:
                found[bus.name] = replace(bus, base_v=rated_v / 3**0.5, corner_grounded=True)
            else:
                found[bus.name] = replace(bus, base_v=rated_v)
    return found


def _is_tapped(volts: Mapping[int, complex]) -> bool:
    """Whether the neutral lies halfway between two phases, and the third is at right angles."""
    if len(volts) != 3:
        return False
    first, second, high = sorted(volts.values(), key=abs)
    half = (first - second) / 2
    if abs(first + second) > 0.2 * abs(half) or not half:
        return False
    return bool(np.isclose(abs((high / half).imag), 3**0.5, rtol=0.2))


def _is_cornered(volts: Mapping[int, complex]) -> bool:
    """Whether two phases and the ground form an equilateral triangle."""
    if len(volts) != 2:
        return False
    first, second = volts.values()
    return all(abs(abs(side) - abs(first)) < 0.1 * abs(first) for side in (second, first - second))


def _winding_volts(dss: Any) -> Iterator[tuple[str, float]]:
    for transformer in dss.Transformers:
        for winding, bus in enumerate(dss.CktElement.BusNames(), start=1):
            transformer.Wdg(winding)
            yield bus.partition(".")[0].lower(), transformer.kV() * 1e3
