"""The windings of a circuit's transformers, each with its normal rating."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.grid.network import Winding


def read_windings(dss: Any) -> Iterator[Winding]:
    for name in dss.Circuit.AllElementNames():
        kind = name.partition(".")[0].lower()
        if kind in ("transformer", "autotrans"):
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled() and dss.CktElement.NormalAmps() > 0:
                yield from _windings(dss, name.lower(), is_auto=kind == "autotrans")


def _windings(dss: Any, element: str, is_auto: bool) -> Iterator[Winding]:
    phases, width = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    nodes, numbers = np.array(dss.CktElement.NodeRef()), dss.CktElement.NodeOrder()
    for terminal, rating_a in enumerate(_ratings_a(dss, is_auto).tolist()):
        for first in range(terminal * width, terminal * width + phases):
            # An autotransformer's series and common winding meet at its second terminal.
            meeting = np.flatnonzero(nodes == nodes[first]) if is_auto and nodes[first] else [first]
            node = numbers[first] or numbers[terminal * width + width - 1]
            name = f"{element.partition('.')[2]}.{terminal + 1}.{node}"
            yield Winding(name, element, tuple(map(int, meeting)), rating_a)


def _ratings_a(dss: Any, is_auto: bool) -> Floats:
    """OpenDSS's NormAmps is the first winding's. The others follow by their kVA and kV."""
    kva, kv = (
        np.array(re.findall(r"[-+.\deE]+", dss.Properties.Value(key)), float)
        for key in ("kvas", "kvs")
    )
    first_a = dss.CktElement.NormalAmps()
    if is_auto:  # its NormAmps is stated at the series winding's voltage, not the terminal's
        root = 1.0 if dss.CktElement.NumPhases() == 1 else 3**0.5
        first_a = float(dss.Properties.Value("normhkva")) / (root * kv[0])
    if _is_centre_tapped(dss):
        # Models give each leg the whole kVA, as the base of its impedance. It carries half.
        kva[1:] = np.minimum(kva[1:], kva[0] / 2)
    return np.asarray(first_a * (kva / kv) / (kva[0] / kv[0]))


def _is_centre_tapped(dss: Any) -> bool:
    element = dss.CktElement
    if element.NumPhases() != 1 or element.NumTerminals() != 3:
        return False
    _, first, second = (bus.partition(".")[0].lower() for bus in element.BusNames())
    nodes = element.NodeOrder()
    return bool(first == second and len(set(nodes[2:4]) & set(nodes[4:6])) == 1)
