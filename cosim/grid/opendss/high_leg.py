"""Finds four-wire delta services, where one phase stands at 1.73 times the others by design."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.grid.network import Branch, Bus

_HIGH = 1.4  # between a half winding's voltage and the high leg's


def four_wire_deltas(
    dss: Any, buses: Mapping[str, Bus], branches: Sequence[Branch], volts: Mapping[str, complex]
) -> dict[str, Bus]:
    """The buses of such services, each with its high leg, and the half winding's rating as base."""

    def to_neutral(bus: Bus) -> dict[int, complex]:
        neutral = volts.get(f"{bus.name}.{bus.neutral}", 0)
        return {node: volts[f"{bus.name}.{node}"] - neutral for node in bus.phases}

    seeds = [
        bus
        for bus in buses.values()
        if len(bus.phases) == 3 and (bus.grounded or bus.neutral) and _is_tapped(to_neutral(bus))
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
        half_v = min(map(abs, to_neutral(seed).values()))
        rated = [v / parts for bus, v in windings if bus in section for parts in (1, 2)]
        base_v = min(rated, key=lambda v: abs(v - half_v), default=seed.base_v)
        for bus in (buses[name] for name in section):
            high = [node for node, v in to_neutral(bus).items() if abs(v) > _HIGH * half_v]
            found[bus.name] = replace(bus, base_v=base_v, high_leg=high[0] if high else 0)
    return found


def _is_tapped(volts: Mapping[int, complex]) -> bool:
    """Whether the neutral lies halfway between two phases, and the third is at right angles."""
    first, second, high = sorted(volts.values(), key=abs)
    half = (first - second) / 2
    if abs(first + second) > 0.2 * abs(half) or not half:
        return False
    return bool(np.isclose(abs((high / half).imag), 3**0.5, rtol=0.2))


def _winding_volts(dss: Any) -> Iterator[tuple[str, float]]:
    for transformer in dss.Transformers:
        for winding, bus in enumerate(dss.CktElement.BusNames(), start=1):
            transformer.Wdg(winding)
            yield bus.partition(".")[0].lower(), transformer.kV() * 1e3
