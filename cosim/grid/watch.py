"""The voltages, currents and unbalances that are kept within limits."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import compress
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Complexes, Floats, Sparse
from cosim.grid.network import Bus, Network, Port, Primitive, winding_rows

Across: TypeAlias = Literal["auto", "ground", "neutral", "phases"]
_NEAR_BALANCE = 0.25  # beyond this, nodes 1 to 3 of a bus are not three phases
_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True, eq=False)
class Reading:
    """The watched quantities of one power flow, solved or predicted."""

    voltage_pu: Floats
    phasors: Complexes
    """Whatever is limited in magnitude, in the order of `Watch.phasor_names`: the amps in each
    line conductor, the amps in each winding, and V2 / V1 at each three-phase bus."""
    import_kw: float
    import_kvar: float = 0.0


class Watch:
    """Maps node volts to the watched quantities.

    `lines`, `windings` and `buses` are the three parts of a reading's phasors.
    """

    def __init__(self, network: Network, across: Across = "auto") -> None:
        live = [bus for bus in network.buses.values() if bus.phases and bus.base_v > 0]
        mostly_grounded = 2 * sum(bus.grounded for bus in live) > len(live)
        watched = [item for bus in live for item in _watched(bus, across, mostly_grounded)]
        self.ports = tuple(port for port, _ in watched)
        per_volt = sp.diags_array(np.array([1 / base_v for _, base_v in watched]))
        incidence = network.incidence(network.port_nodes(self.ports))
        self.voltage_matrix = sp.csr_array(per_volt @ incidence, dtype=complex)
        self.voltage_names = tuple(map(str, self.ports))
        bus_names, self.positive_matrix, self.negative_matrix = _sequences(network, live)
        windings = network.windings
        self.phasor_names = (*network.conductor_names, *(w.name for w in windings), *bus_names)
        self.rating_a = np.append(network.conductor_rating_a, [w.rating_a for w in windings])
        self.lines = slice(0, len(network.conductor_names))
        self.windings = slice(self.lines.stop, len(self.rating_a))
        self.buses = slice(self.windings.stop, len(self.phasor_names))
        self.nominal_kw = max(network.nominal_load_kw, 100.0)
        self._network = network
        self._set_currents(self._currents(network.winding_admittance))

    def with_regulators(self, controlled: Iterable[Primitive]) -> "Watch":
        """With the currents in these transformers, whose rows change with their taps."""
        network = self._network
        regulators = winding_rows(network.windings, controlled, len(network.node_names))
        return self.with_currents(self._currents(network.winding_admittance + regulators))

    def with_currents(self, current_matrix: Sparse) -> "Watch":
        other = copy(self)
        other._set_currents(current_matrix)
        return other

    def products(self, volts: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """For each column of node volts: the watched voltages, the phasors with V2 for each
        unbalance, and V1."""
        found, first = (self._all_rows @ volts).T, len(self.ports)
        stop = first + self.buses.stop
        return found[..., :first], found[..., first:stop], found[..., stop:]

    def read(self, volts: Complexes, import_kva: complex) -> Reading:
        voltage_pu, phasors, positive_v = self.products(volts)
        phasors[self.buses] /= positive_v
        return Reading(np.abs(voltage_pu), phasors.copy(), import_kva.real, import_kva.imag)

    def _set_currents(self, current_matrix: Sparse) -> None:
        parts = [self.voltage_matrix, current_matrix, self.negative_matrix, self.positive_matrix]
        self.current_matrix, self._all_rows = current_matrix, sp.vstack(parts, "csr")

    def _currents(self, windings: Sparse) -> Sparse:
        return sp.vstack([self._network.conductor_admittance, windings], "csr", complex)


def _sequences(network: Network, live: list[Bus]) -> tuple[list[str], Sparse, Sparse]:
    """The three-phase buses, and the matrices that give their V1 and their V2."""
    names = [bus.name for bus in live if {1, 2, 3} <= set(bus.phases)]
    nodes = [[network.node_index[f"{name}.{phase}"] for phase in (1, 2, 3)] for name in names]
    columns = np.array(nodes, int).reshape(-1, 3)
    volts = network.reference_volts[columns]
    forward, backward = np.abs(volts @ _TURNS), np.abs(volts @ _TURNS.conj())
    kept = np.minimum(forward, backward) < _NEAR_BALANCE * np.maximum(forward, backward)
    turns = np.where((forward > backward)[kept, None], _TURNS, _TURNS.conj()) / 3
    places = np.repeat(np.arange(len(turns)), 3), columns[kept].ravel()
    shape = len(turns), len(network.node_names)
    positive = sp.csr_array((turns.ravel(), places), shape=shape)
    return list(compress(names, kept)), positive, positive.conj()


def _watched(bus: Bus, across: Across, mostly_grounded: bool) -> Iterator[tuple[Port, float]]:
    pairs = [(a, a % 3 + 1) for a in bus.phases if a <= 3 and a % 3 + 1 in bus.phases]
    if bus.high_leg:
        yield from _across_four_wire_delta(bus, across, pairs)
        return
    if bus.corner_grounded:
        sides = [bus.phases, *((node, bus.neutral) for node in bus.phases)]
        yield from ((Port(bus.name, *side), bus.base_v * 3**0.5) for side in sides)
        return
    floating = across == "auto" and not bus.grounded and not bus.neutral and bool(pairs)
    if across == "phases" or floating:
        yield from ((Port(bus.name, a, b), bus.base_v * 3**0.5) for a, b in pairs)
    # On a grounded feeder, OpenDSS's reports show the odd delta service to ground, so hold both.
    if across != "phases" and (mostly_grounded or not floating):
        return_node = 0 if across == "ground" else bus.neutral
        yield from ((Port(bus.name, node, return_node), bus.base_v) for node in bus.phases)


def _across_four_wire_delta(
    bus: Bus, across: Across, pairs: list[tuple[int, int]]
) -> Iterator[tuple[Port, float]]:
    """By default its windings: the two halves, and the high leg to each of their ends."""
    if across != "phases":
        return_node = 0 if across == "ground" else bus.neutral
        for node in bus.phases:
            if node != bus.high_leg:
                yield Port(bus.name, node, return_node), bus.base_v
            elif across != "auto" or not pairs:
                yield Port(bus.name, node, return_node), bus.base_v * 3**0.5
    for pair in pairs:
        if across == "phases" or (across == "auto" and bus.high_leg in pair):
            yield Port(bus.name, *pair), 2 * bus.base_v
