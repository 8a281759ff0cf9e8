"""Finds a usual cause of divergence: grounded devices on a section that has no ground."""

from collections.abc import Iterator
from typing import Any

_POWER_CLASSES = ("Storage", "Generator", "PVSystem", "Load")
_MAX_NAMES = 12


def explain_divergence(dss: Any) -> str:
    """Sentences that name the cause and the remedy; empty if this cause is absent."""
    grounded = _grounded_buses(dss)
    names = [
        dss.CktElement.Name()
        for element_class in _POWER_CLASSES
        for bus, nodes in _terminals_of_class(dss, element_class)
        if 0 in nodes and bus not in grounded
    ]
    if not names:
        return ""
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return (
        "These are connected to ground on a section that has no ground, such as a delta winding, "
        f"so nothing holds their voltage to ground: {', '.join(names[:_MAX_NAMES])}{more}. "
        'Give them "conn=delta", or ground the winding that feeds them.'
    )


def _terminals(dss: Any) -> list[tuple[str, list[int]]]:
    """The bus and the nodes of each terminal of the active element."""
    element = dss.CktElement
    nodes, size = list(element.NodeOrder()), element.NumConductors()
    return [
        (bus.partition(".")[0].lower(), nodes[index * size : (index + 1) * size])
        for index, bus in enumerate(element.BusNames())
    ]


def _enabled_elements(dss: Any, element_class: str) -> Iterator[None]:
    """Makes each enabled element of a class the active one in turn."""
    dss.Circuit.SetActiveClass(element_class)
    for name in dss.ActiveClass.AllNames():
        dss.Circuit.SetActiveElement(f"{element_class}.{name}")
        if dss.CktElement.Enabled():
            yield


def _terminals_of_class(dss: Any, element_class: str) -> Iterator[tuple[str, list[int]]]:
    for _ in _enabled_elements(dss, element_class):
        yield from _terminals(dss)


def _grounded_buses(dss: Any) -> set[str]:
    """The buses that conductors join to a source, a grounded winding or a grounding reactor."""
    found = [bus for name in ("Vsource", "AutoTrans") for bus, _ in _terminals_of_class(dss, name)]
    for _ in _enabled_elements(dss, "Transformer"):
        dss.Transformers.Name(dss.CktElement.Name().partition(".")[2])
        for winding, (bus, nodes) in enumerate(_terminals(dss), start=1):
            dss.Transformers.Wdg(winding)
            # A three-phase delta winding has a spare conductor, which is left on node 0.
            if 0 in nodes and (len(nodes) == 2 or not dss.Transformers.IsDelta()):
                found.append(bus)
    neighbours: dict[str, list[str]] = {}
    for element_class in ("Line", "Reactor", "Capacitor"):
        for _ in _enabled_elements(dss, element_class):
            terminals = _terminals(dss)
            for bus, nodes in terminals:
                neighbours.setdefault(bus, []).extend(other for other, _ in terminals)
                if 0 in nodes and element_class != "Capacitor":
                    found.append(bus)
    grounded: set[str] = set()
    while found:
        if (bus := found.pop()) not in grounded:
            grounded.add(bus)
            found += neighbours.get(bus, [])
    return grounded
