"""The voltages and currents that are kept within limits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Complexes, Floats
from cosim.grid.network import Bus, Network, Port

Across: TypeAlias = Literal["auto", "ground", "neutral", "phases"]


@dataclass(frozen=True, eq=False)
class Reading:
    """The watched quantities of one power flow, solved or predicted."""

    voltage_pu: Floats
    current_a: Complexes
    import_kw: float


class Watch:
    """Maps node volts to watched voltages and conductor currents."""

    def __init__(self, network: Network, across: Across = "auto") -> None:
        live = [bus for bus in network.buses.values() if bus.phases and bus.base_v > 0]
        mostly_grounded = 2 * sum(bus.grounded for bus in live) > len(live)
        watched = [item for bus in live for item in _watched(bus, across, mostly_grounded)]
        self.ports = tuple(port for port, _ in watched)
        per_volt = sp.diags_array(np.array([1 / base_v for _, base_v in watched]))
        incidence = network.incidence(network.port_nodes(self.ports))
        self.voltage_matrix = sp.csr_array(per_volt @ incidence, dtype=complex)
        self.current_matrix = network.conductor_admittance
        self.voltage_names = tuple(map(str, self.ports))
        self.current_names = network.conductor_names
        self.rating_a = network.conductor_rating_a

    def read(self, volts: Complexes, import_kw: float) -> Reading:
        return Reading(np.abs(self.voltage_matrix @ volts), self.current_matrix @ volts, import_kw)


def _watched(bus: Bus, across: Across, mostly_grounded: bool) -> Iterator[tuple[Port, float]]:
    pairs = [(a, a % 3 + 1) for a in bus.phases if a <= 3 and a % 3 + 1 in bus.phases]
    floating = across == "auto" and not bus.grounded and not bus.neutral and bool(pairs)
    if across == "phases" or floating:
        yield from ((Port(bus.name, a, b), bus.base_v * 3**0.5) for a, b in pairs)
    # On a grounded feeder, OpenDSS's reports show the odd delta service to ground, so hold both.
    if across != "phases" and (mostly_grounded or not floating):
        return_node = 0 if across == "ground" else bus.neutral
        yield from ((Port(bus.name, node, return_node), bus.base_v) for node in bus.phases)
