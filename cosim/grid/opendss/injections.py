"""Reads a circuit's own loads and generators as ports."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Indices
from cosim.grid.background import Background
from cosim.grid.network import GROUND, Load, Port, volts_across

_VARIABLE_STATUS = 0
_EXPONENTS = {2: (2.0, 2.0), 3: (0.0, 2.0), 5: (1.0, 1.0), 7: (0.0, 2.0)}
_EDGE_EXPONENT = {2: 2.0, 5: 1.0}
_FIXED_KVAR_MODELS = (6, 7)
_CVR_MODEL, _ZIP_MODEL = 4, 8


class _Entry(NamedTuple):
    """One port of `Background`. The defaults are a generator at constant power."""

    port_nodes: Indices
    nominal_kva: complex
    base_v: float
    load_index: int = -1
    follows_scale: bool = False
    p_exponent: float = 0.0
    q_exponent: float = 0.0
    edge_exponent: float = 0.0
    v_low_pu: float = 0.1
    v_min_pu: float = 0.3
    v_max_pu: float = 3.0
    element: str = ""


def active_ports(dss: Any) -> tuple[tuple[Port, ...], Indices]:
    """The ports of the active load or generator, and their node indices."""
    element = dss.CktElement
    phases, conductors = element.NumPhases(), element.NumConductors()
    delta = dss.Properties.Value("conn").lower().startswith(("d", "ll"))
    pairs = [(k, (k + 1) % conductors if delta else conductors - 1) for k in range(phases)]
    bus, nodes = element.BusNames()[0].partition(".")[0].lower(), element.NodeOrder()
    ports = tuple(Port(bus, int(nodes[a]), int(nodes[b])) for a, b in pairs)
    return ports, (np.asarray(element.NodeRef(), dtype=int) - 1)[np.array(pairs)]


def read_injections(
    dss: Any, reference_volts: Complexes, growth: Mapping[str, float]
) -> tuple[tuple[Load, ...], Background]:
    """`growth` gives the factor of each GrowthShape in the model's year, and is empty in year 0."""
    loads: list[Load] = []
    entries: list[_Entry] = []
    for load in dss.Loads:
        ports, nodes = active_ports(dss)
        multiplier = growth[load.Growth()] if growth else 1.0
        if int(load.Status()) == _VARIABLE_STATUS:
            multiplier *= dss.Solution.LoadMult()
        entries += [_load_entry(dss, pair, len(ports), len(loads), multiplier) for pair in nodes]
        fixed_kvar = int(load.Model()) in _FIXED_KVAR_MODELS
        loads.append(
            Load(load.Name(), load.Class(), load.kW(), load.kvar(), ports, multiplier, fixed_kvar)
        )
    for elements in (dss.Generators, dss.PVsystems, dss.Storages):
        for _element in elements:
            _, nodes = active_ports(dss)
            drawn_kva = complex(*np.nan_to_num(dss.CktElement.TotalPowers()[:2]))
            port_v = np.maximum(np.abs(volts_across(nodes, reference_volts)), 1.0)
            entries += [
                _Entry(pair, -drawn_kva / len(nodes), base_v, element=dss.CktElement.Name())
                for pair, base_v in zip(nodes, port_v, strict=True)
            ]
    entries = entries or [_Entry(np.array([0, GROUND]), 0j, 1.0)]
    columns = zip(_Entry._fields, zip(*entries, strict=True), strict=True)
    arrays: dict[str, Any] = {name: np.array(column) for name, column in columns}
    return tuple(loads), Background(**arrays)


def _load_entry(
    dss: Any, nodes: Indices, phases: int, load_index: int, multiplier: float
) -> _Entry:
    load = dss.Loads
    model = int(load.Model())
    exponents = _EXPONENTS.get(model, (0.0, 0.0))
    if model == _CVR_MODEL:
        exponents = (load.CVRwatts(), load.CVRvars())
    elif model == _ZIP_MODEL:
        shares = load.ZipV()
        exponents = (2 * shares[0] + shares[1], 2 * shares[3] + shares[4])
    follows_scale = int(load.Status()) == _VARIABLE_STATUS
    line_to_line = phases in (2, 3) and not load.IsDelta()
    return _Entry(
        nodes,
        -complex(load.kW(), load.kvar()) * multiplier / phases,
        load.kV() * 1e3 / (3**0.5 if line_to_line else 1),
        load_index,
        follows_scale,
        *exponents,
        _EDGE_EXPONENT.get(model, 0.0),
        float(dss.Properties.Value("vlowpu")),
        max(load.Vminpu(), 1e-3),
        load.Vmaxpu() or 1e3,
    )
