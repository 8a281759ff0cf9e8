"""Reads a compiled circuit into a `Network`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Complexes, Flags, Sparse
from cosim.errors import InputError
from cosim.grid.network import GROUND, Branch, Bus, Network, Primitive, winding_rows
from cosim.grid.opendss.circuit import EngineException, open_circuit
from cosim.grid.opendss.controls import Controls, other_controls
from cosim.grid.opendss.grounding import grounded_buses
from cosim.grid.opendss.injections import read_injections
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import (
    active_primitive,
    as_complex,
    passive_primitives,
    sum_primitives,
)
from cosim.grid.opendss.windings import read_windings

LIVE_PU = 0.3  # below this a node is a neutral or dead


def read_network(model: FeederModel) -> Network:
    dss = open_circuit(model)
    dss.Solution.SolveDirect()
    node_names = tuple(name.lower() for name in dss.Circuit.YNodeOrder())
    size = len(node_names)
    volts = as_complex(dss.Circuit.YNodeVArray()).copy()
    if not np.isfinite(volts).all():
        raise InputError(
            f"{model.name}: the admittance matrix is singular. Look for a zero impedance or a "
            "winding with no rating."
        )
    sources, source_amps = _read_sources(dss, volts)
    passive = list(passive_primitives(dss))
    controlled = {element.lower() for element in Controls(dss).elements}
    fixed = [primitive for primitive in passive if primitive.element.lower() not in controlled]
    fed = _fed_nodes(sum_primitives(passive + sources, size), source_amps)
    bus_of_node = [name.rpartition(".")[0] for name in node_names]
    grounded = grounded_buses(dss)
    buses = _read_buses(dss, dict(zip(node_names, np.abs(volts) * fed, strict=True)), grounded)
    conductor_names, conductor_admittance, rating_a = _read_conductors(dss, size)
    windings = tuple(read_windings(dss))
    with suppress(EngineException):  # generators report their power only after a power flow
        dss.Solution.Solve()
    loads, background = read_injections(dss, volts)
    held = Counter(name.partition(".")[0] for name in other_controls(dss))
    resources = Counter(
        dss.CktElement.Name().partition(".")[0]
        for elements in (dss.Generators, dss.PVsystems, dss.Storages)
        for _ in elements
    )
    dss.Vsources.First()
    return Network(
        node_names=node_names,
        buses=buses,
        branches=tuple(_branches(passive, bus_of_node)),
        loads=loads,
        background=background,
        reference_volts=volts,
        # A unit shunt on each unfed node keeps the matrix regular.
        fixed_admittance=sum_primitives(fixed + sources, size) + sp.diags_array(1.0 * ~fed),
        source_admittance=sum_primitives(sources, size),
        source_amps=source_amps,
        source_pu=dss.Vsources.PU(),
        conductor_names=conductor_names,
        conductor_admittance=conductor_admittance,
        conductor_rating_a=np.array(rating_a),
        windings=windings,
        winding_admittance=winding_rows(windings, fixed, size),
        frequency_hz=dss.Solution.Frequency(),
        notes=tuple(f"{n} {kind} held as the script left it" for kind, n in held.items()),
        resources=dict(resources),
    )


def _read_sources(dss: Any, volts: Complexes) -> tuple[list[Primitive], Complexes]:
    """Each voltage source as a Norton equivalent."""
    sources, with_ground = [], np.append(volts, 0)
    norton_amps = np.zeros_like(with_ground)
    for _ in dss.Vsources:
        source = active_primitive(dss)
        drawn_amps = as_complex(dss.CktElement.Currents())
        np.add.at(
            norton_amps, source.nodes, source.siemens @ with_ground[source.nodes] - drawn_amps
        )
        sources.append(source)
    return sources, norton_amps[:-1]


def _fed_nodes(admittance: Sparse, source_amps: Complexes) -> Flags:
    _, island = connected_components(abs(admittance), directed=False)
    return np.isin(island, island[source_amps != 0])


def _branches(passive: list[Primitive], bus_of_node: list[str]) -> Iterator[Branch]:
    for primitive in passive:
        buses = list(dict.fromkeys(bus_of_node[n] for n in primitive.nodes if n != GROUND))
        for bus in buses[1:]:
            yield Branch(primitive.element, buses[0], bus)


def _read_buses(dss: Any, node_v: dict[str, float], grounded: set[str]) -> dict[str, Bus]:
    buses = {}
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        name, base_v = dss.Bus.Name().lower(), dss.Bus.kVBase() * 1e3
        nodes = sorted(int(node) for node in dss.Bus.Nodes())
        live_v = max(LIVE_PU * base_v, 1.0)
        # A service's neutral can stand well above ground, though far below its phases.
        lifted_v = max([live_v, *(node_v[f"{name}.{node}"] / 2 for node in nodes)])
        phases = tuple(n for n in nodes if node_v[f"{name}.{n}"] > (live_v if n <= 3 else lifted_v))
        if phases and name not in grounded:  # any one corner of a delta may sit near ground
            phases = tuple(n for n in nodes if n in phases or (n <= 3 and len(phases) > 1))
        neutral = next((node for node in nodes if node > 3 and node not in phases), 0)
        xy = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else None
        buses[name] = Bus(name, phases, neutral, name in grounded, base_v, xy)
    return buses


def _read_conductors(dss: Any, size: int) -> tuple[tuple[str, ...], Sparse, list[float]]:
    names: list[str] = []
    rating_a: list[float] = []
    rows: list[int] = []
    columns: list[int] = []
    siemens: list[complex] = []
    for line in dss.Lines:
        if line.NormAmps() <= 0:
            continue
        primitive = active_primitive(dss)
        wired = primitive.nodes != GROUND
        nodes = dss.CktElement.NodeOrder()
        for conductor in range(line.Phases()):
            rows += [len(names)] * int(wired.sum())
            columns += primitive.nodes[wired].tolist()
            siemens += primitive.siemens[conductor, wired].tolist()
            names.append(f"{line.Name()}.{nodes[conductor]}")
            rating_a.append(line.NormAmps())
    matrix = sp.csr_array((siemens, (rows, columns)), shape=(len(names), size), dtype=complex)
    return tuple(names), matrix, rating_a
