"""Which buses have a ground, and the devices that need one where there is none."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.grid.network import GROUND
from cosim.grid.opendss.injections import active_ports
from cosim.grid.opendss.primitives import active_primitive, passive_primitives, sum_primitives

FLOATING_RATIO = 1e-5  # OpenDSS ties each winding to ground with a millionth of its rating
_MAX_NAMES = 12


def grounded_buses(dss: Any) -> set[str]:
    """Buses of the sections that draw a current when all their conductors rise together."""
    primitives = [*passive_primitives(dss), *(active_primitive(dss) for _ in dss.Vsources)]
    bus_of_node = [name.lower().rpartition(".")[0] for name in dss.Circuit.YNodeOrder()]
    names, bus = np.unique(bus_of_node, return_inverse=True)
    windings = [p for p in primitives if p.element.lower().startswith("transformer.")]
    wires = [p for p in primitives if not p.element.lower().startswith("transformer.")]
    wired = sum_primitives(wires, len(bus)).tocoo()
    links = sp.coo_array(
        (np.ones(wired.nnz), (bus[wired.row], bus[wired.col])), shape=(len(names),) * 2
    )
    count, section = connected_components(links, directed=False)
    earthing = [
        p for p in wires if GROUND in p.nodes and not p.element.lower().startswith("capacitor.")
    ]
    admittance = sum_primitives(windings + earthing, len(bus))
    member = sp.csr_array((np.ones(len(bus)), (section[bus], np.arange(len(bus)))))
    common_mode = np.abs((member @ admittance @ member.T).diagonal())
    scale = np.zeros(count)
    np.maximum.at(scale, section[bus], np.abs(admittance.diagonal()))
    return set(names[(common_mode > FLOATING_RATIO * scale)[section]].tolist())


def explain_divergence(dss: Any) -> str:
    """Sentences that name a usual cause and its remedy; empty if this cause is absent."""
    grounded = grounded_buses(dss)
    names = [
        dss.CktElement.Name()
        for elements in (dss.Storages, dss.Generators, dss.PVsystems, dss.Loads)
        for _ in elements
        if any(0 in nodes and bus not in grounded for bus, *nodes in active_ports(dss)[0])
    ]
    if not names:
        return ""
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return (
        "These are connected to ground on a section that has no ground, such as a delta winding, "
        f"so nothing holds their voltage to ground: {', '.join(names[:_MAX_NAMES])}{more}. "
        'Give them "conn=delta", or ground the winding that feeds them.'
    )
