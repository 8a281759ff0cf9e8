"""Which phase feeds which: a feeder's series conductors, and whether they close a loop."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from cosim.arrays import Flags
from cosim.grid.network import GROUND, Network, Primitive

OPEN_SIEMENS = 1e-9  # OpenDSS leaves an open conductor 1e-12
_WOUND = ("transformer.", "autotrans.")


class PhaseLink(NamedTuple):
    """One closed phase conductor of a series element, between two nodes."""

    element: str
    from_node: int
    to_node: int


def phase_nodes(network: Network) -> Flags:
    """Which nodes are energized. A last entry, for `GROUND`, is false."""
    is_phase = np.zeros(len(network.node_names) + 1, bool)
    names = (f"{bus.name}.{node}" for bus in network.buses.values() for node in bus.phases)
    is_phase[[network.node_index[name] for name in names]] = True
    return is_phase


def bus_of(network: Network, node: int) -> str:
    return network.node_names[node].rpartition(".")[0]


def is_wound(element: str) -> bool:
    return element.lower().startswith(_WOUND)


def links(network: Network, elements: Sequence[Primitive]) -> Iterator[PhaseLink]:
    """From each element's first terminal to its others.

    Across a transformer, each phase is paired with the one that it is most tightly coupled to.
    """
    is_phase = phase_nodes(network)
    for element, nodes, siemens in elements:
        live = np.flatnonzero(is_phase[nodes])
        buses = np.array([bus_of(network, node) for node in nodes[live]])
        for far_bus in list(dict.fromkeys(buses))[1:]:
            near, far = live[buses == buses[0]], live[buses == far_bus]
            if is_wound(element):
                # Where a delta couples two phases equally, the same number wins.
                same = np.equal.outer(*(_numbers(network, nodes[side]) for side in (near, far)))
                coupling = np.abs(siemens[np.ix_(near, far)]) * (1 + 1e-3 * same)
                rows, columns = linear_sum_assignment(coupling, maximize=True)
                pairs = dict(zip(far.tolist(), near[coupling.argmax(axis=0)].tolist(), strict=True))
                pairs |= dict(zip(far[columns].tolist(), near[rows].tolist(), strict=True))
            else:
                half = len(nodes) // 2
                pairs = {k + half: k for k in near.tolist() if k + half in far}
            for to, start in pairs.items():
                if abs(siemens[start, to]) > OPEN_SIEMENS:
                    yield PhaseLink(element.lower(), int(nodes[start]), int(nodes[to]))


def _numbers(network: Network, nodes: Sequence[int] | np.ndarray) -> list[int]:
    return [int(network.node_names[node].rpartition(".")[2]) for node in nodes]


def loop_closer(network: Network, elements: Sequence[Primitive]) -> PhaseLink | None:
    """A conductor that closes a loop, or joins two sources. Neutrals do not count."""
    from scipy.cluster.hierarchy import DisjointSet  # slow to import, and seldom needed

    joined = DisjointSet([GROUND, *range(len(network.node_names))])
    for node in np.unique(network.source_admittance.nonzero()[0]).tolist():
        joined.merge(GROUND, node)
    by_buses: defaultdict[frozenset[str], list[PhaseLink]] = defaultdict(list)
    for link in links(network, elements):
        by_buses[frozenset(bus_of(network, node) for node in link[1:])].append(link)
    for group in by_buses.values():
        if any(is_wound(link.element) for link in group):
            group = _as_one_bank(group)
        for link in group:
            if not joined.merge(link.from_node, link.to_node):
                return link
    return None


def _as_one_bank(group: list[PhaseLink]) -> list[PhaseLink]:
    """Units between two buses share nodes, as in an open delta, and that is no loop."""
    kept: list[PhaseLink] = []
    for link in group:
        if not any({*link[1:]} & {*other[1:]} for other in kept):
            kept.append(link)
    return kept
