"""How far each bus is from the source, along the feeder."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.grid.network import Network
from cosim.grid.opendss.circuit import open_circuit
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import active_primitive

# By OpenDSS's number of each unit: mi, kft, km, m, ft, in, cm and mm. Zero is "none".
_KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))
_METRES = 4
_OPEN_SIEMENS = 1e-9
_JUMPER_PU = 2e-4  # on a base of 1 MVA: some tens of metres of a 12 kV line


class Place(NamedTuple):
    distance: float
    fed_from: str | None
    """The bus before this one on its shortest path from the source."""


class _Line(NamedTuple):
    length: float
    km_per_unit: float | None
    is_open: bool
    is_jumper: bool


def read_distances(model: FeederModel, network: Network) -> tuple[dict[str, Place], str]:
    """The place of each bus that the source reaches, and the unit of the distances.

    The unit is "km" if the lines state theirs, and "unstated" if none does. If only some do, their
    lengths cannot be added, and the distance is a count of "branches".
    """
    lines = dict(_read_lines(open_circuit(model), network))
    long = (line for line in lines.values() if not (line.is_jumper or line.is_open))
    stated = {line.km_per_unit is not None for line in long}
    unit = "unstated" if stated == {False} else "km" if stated == {True} else "branches"
    edges = []
    for branch in network.branches:
        line, length = lines.get(branch.element.lower()), float(unit == "branches")
        if line and line.is_open:
            continue
        if line and unit == "km":
            length = line.length * (line.km_per_unit or 0.0)
        elif line and unit == "unstated" and not line.is_jumper:
            length = line.length
        edges.append((branch.from_bus, branch.to_bus, length))
    return shortest_paths(next(iter(network.buses)), edges), unit


def shortest_paths(source: str, edges: Iterable[tuple[str, str, float]]) -> dict[str, Place]:
    """Dijkstra's method. Each bus comes after the one that feeds it."""
    neighbours = defaultdict(list)
    for start, end, length in edges:
        neighbours[start].append((end, length))
        neighbours[end].append((start, length))
    places: dict[str, Place] = {}
    queue = [(0.0, source, "")]
    while queue:
        distance, bus, before = heapq.heappop(queue)
        if bus not in places:
            places[bus] = Place(distance, before or None)
            for other, length in neighbours[bus]:
                heapq.heappush(queue, (distance + length, other, bus))
    return places


def _read_lines(dss: Any, network: Network) -> Iterator[tuple[str, _Line]]:
    code_units = {code.Name().lower(): int(code.Units()) for code in dss.LineCodes}
    for line in dss.Lines:
        # Without a unit of its own, a length is in its code's unit, or in metres on a geometry.
        unit = int(line.Units()) or code_units.get(line.LineCode().lower(), 0)
        unit = unit or _METRES * bool(line.Geometry() or line.Spacing())
        element, _, siemens = active_primitive(dss)
        half = len(siemens) // 2
        through = float(np.abs(siemens[:half, half:]).max())
        base_v = network.buses[line.Bus1().partition(".")[0].lower()].base_v
        is_jumper = line.IsSwitch() or through * _JUMPER_PU * 3 * base_v**2 > 1e6
        found = _Line(line.Length(), _KM_PER_UNIT.get(unit), through < _OPEN_SIEMENS, is_jumper)
        yield element.lower(), found
