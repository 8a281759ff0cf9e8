"""Reads a compiled circuit into a `Network`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Complexes, Flags, Indices, Sparse
from cosim.errors import InputError
from cosim.grid.network import GROUND, Branch, Bus, Network
from cosim.grid.opendss.circuit import EngineException, open_circuit
from cosim.grid.opendss.controls import Controls, other_controls
from cosim.grid.opendss.injections import read_injections
from cosim.grid.opendss.model import FeederModel

LIVE_PU = 0.3  # below this a node is a neutral or dead
FLOATING_RATIO = 1e-5  # OpenDSS ties each winding to ground with a millionth of its rating


class Primitive(NamedTuple):
    """One element's admittance between its own conductors."""

    element: str
    nodes: Indices
    siemens: Complexes


def as_complex(interleaved: Any) -> Complexes:
    return np.asarray(interleaved, dtype=float).view(complex)


def active_primitive(dss: Any) -> Primitive:
    nodes = np.asarray(dss.CktElement.NodeRef(), dtype=int) - 1
    siemens = as_complex(dss.CktElement.YPrim()).reshape(len(nodes), -1).T
    return Primitive(dss.CktElement.Name(), nodes, siemens)


def sum_primitives(primitives: Iterable[Primitive], size: int) -> Sparse:
    rows, columns, siemens = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, complex)]
    for primitive in primitives:
        rows.append(np.repeat(primitive.nodes, len(primitive.nodes)))
        columns.append(np.tile(primitive.nodes, len(primitive.nodes)))
        siemens.append(primitive.siemens.ravel())
    row, column, value = (np.concatenate(part) for part in (rows, columns, siemens))
    kept = (row != GROUND) & (column != GROUND) & (value != 0)
    return sp.csr_array((value[kept], (row[kept], column[kept])), shape=(size, size))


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
    passive = list(_passive_primitives(dss))
    controlled = {element.lower() for element in Controls(dss).elements}
    fixed = [primitive for primitive in passive if primitive.element.lower() not in controlled]
    fed = _fed_nodes(sum_primitives(passive + sources, size), source_amps)
    bus_of_node = [name.rpartition(".")[0] for name in node_names]
    grounded = _grounded_buses(passive + sources, bus_of_node)
    buses = _read_buses(dss, dict(zip(node_names, np.abs(volts) * fed, strict=True)), grounded)
    conductor_names, conductor_admittance, rating_a = _read_conductors(dss, size)
    with suppress(EngineException):  # generators report their power only after a power flow
        dss.Solution.Solve()
    loads, background = read_injections(dss, volts)
    held = Counter(name.partition(".")[0] for name in other_controls(dss))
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
        frequency_hz=dss.Solution.Frequency(),
        notes=tuple(f"{n} {kind} held as the script left it" for kind, n in held.items()),
    )


def _passive_primitives(dss: Any) -> Iterator[Primitive]:
    more = dss.Circuit.FirstPDElement()
    while more > 0:
        yield active_primitive(dss)
        more = dss.Circuit.NextPDElement()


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


def _grounded_buses(primitives: list[Primitive], bus_of_node: list[str]) -> set[str]:
    """Buses of the sections that draw a current when all their conductors rise together."""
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


def _read_buses(dss: Any, node_v: dict[str, float], grounded: set[str]) -> dict[str, Bus]:
    buses = {}
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        name, base_v = dss.Bus.Name().lower(), dss.Bus.kVBase() * 1e3
        nodes = sorted(int(node) for node in dss.Bus.Nodes())
        live_v = max(LIVE_PU * base_v, 1.0)
        phases = tuple(node for node in nodes if node_v[f"{name}.{node}"] > live_v)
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
