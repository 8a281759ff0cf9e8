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
from cosim.grid.network import GROUND, Branch, Bus, Network, Primitive, Source, winding_rows
from cosim.grid.opendss.bases import bases_kv, doubts_of_bases
from cosim.grid.opendss.census import default_ratings, refuse_unsupported, take_census
from cosim.grid.opendss.circuit import (
    CONTROL_MODES,
    EngineException,
    open_circuit,
    prepare,
    running_script,
)
from cosim.grid.opendss.controls import Controls
from cosim.grid.opendss.grounded_deltas import grounded_deltas
from cosim.grid.opendss.grounding import grounded_buses
from cosim.grid.opendss.injections import read_injections
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import (
    active_primitive,
    as_complex,
    passive_primitives,
    shunt_elements,
    sum_primitives,
)
from cosim.grid.opendss.syntax import quoted
from cosim.grid.opendss.windings import read_windings

LIVE_PU = 0.3  # below this a node is a neutral or dead


def read_network(model: FeederModel) -> Network:
    """The network as cosim will solve it. `cosim.grid.guard` also checks it against the script."""
    with running_script(model) as (dss, _):
        refuse_unsupported(dss, model.name)
        controls_act = CONTROL_MODES[int(dss.Solution.ControlMode())] != "off"
        census = take_census(dss)
        written_kv = bases_kv(dss)
        prepare(dss, model)
    dss.Solution.SolveDirect()
    node_names = tuple(name.lower() for name in dss.Circuit.YNodeOrder())
    size = len(node_names)
    volts = as_complex(dss.Circuit.YNodeVArray()).copy()
    if not np.isfinite(volts).all():
        raise InputError(
            f"{model.name}: the admittance matrix is singular. Look for a zero impedance or a "
            "winding with no rating."
        )
    doubts = (*census.warnings, *doubts_of_bases(dss, written_kv))
    sources, nortons = _read_sources(dss, volts)
    shunts = shunt_elements(dss)
    passive = list(passive_primitives(dss))
    controlled = {element.lower() for element in Controls(dss).elements}
    fixed = [primitive for primitive in passive if primitive.element.lower() not in controlled]
    fed = _fed_nodes(sum_primitives(passive + sources, size), nortons)
    bus_of_node = [name.rpartition(".")[0] for name in node_names]
    grounded = grounded_buses(dss)
    buses = _read_buses(dss, dict(zip(node_names, np.abs(volts) * fed, strict=True)), grounded)
    branches = tuple(_branches(passive, bus_of_node))
    buses |= grounded_deltas(dss, buses, branches, dict(zip(node_names, volts, strict=True)))
    conductor_names, conductor_admittance, rating_a = _read_conductors(dss, size)
    windings = tuple(read_windings(dss))
    with suppress(EngineException):  # generators report their power only after a power flow
        dss.Solution.Solve()
    loads, background = read_injections(dss, volts, _growth(model) if dss.Solution.Year() else {})
    resources = Counter(
        dss.CktElement.Name().partition(".")[0]
        for elements in (dss.Generators, dss.PVsystems, dss.Storages)
        for _ in elements
    )
    return Network(
        node_names=node_names,
        buses=buses,
        branches=branches,
        loads=loads,
        background=background,
        reference_volts=volts,
        # A unit shunt on each unfed node keeps the matrix regular.
        fixed_admittance=sum_primitives(fixed + sources, size) + sp.diags_array(1.0 * ~fed),
        source_admittance=sum_primitives(sources, size),
        sources=nortons,
        shunt_admittance=sum_primitives((p for p in fixed if p.element.lower() in shunts), size),
        conductor_names=conductor_names,
        conductor_admittance=conductor_admittance,
        conductor_rating_a=np.array(rating_a),
        windings=windings,
        winding_admittance=winding_rows(windings, fixed, size),
        frequency_hz=dss.Solution.Frequency(),
        notes=census.notes,
        resources=dict(resources),
        warnings=doubts,
        default_ratings=tuple(default_ratings(dss)),
        controls_act=controls_act,
        has_clock=census.has_clock,
        fixed_elements=tuple(fixed),
    )


def _read_sources(dss: Any, volts: Complexes) -> tuple[list[Primitive], tuple[Source, ...]]:
    """Each voltage source as a Norton equivalent."""
    primitives, sources, with_ground = [], [], np.append(volts, 0)
    for source in dss.Vsources:
        primitive, norton_amps = active_primitive(dss), np.zeros_like(with_ground)
        element, nodes, siemens = primitive
        drawn_amps = as_complex(dss.CktElement.Currents())
        np.add.at(norton_amps, nodes, siemens @ with_ground[nodes] - drawn_amps)
        primitives.append(primitive)
        between_phases = 2 * np.sin(np.pi / source.Phases()) if source.Phases() > 1 else 1
        base_v = float(1e3 * source.BasekV() / between_phases)
        sources.append(Source(element, source.PU(), norton_amps[:-1], base_v))
    return primitives, tuple(sources)


def _growth(model: FeederModel) -> dict[str, float]:
    """The engine does not tell these factors, so read them off a load of 1 S for each shape."""
    dss = open_circuit(model)
    shapes, bus = sorted({load.Growth() for load in dss.Loads}), dss.Circuit.AllBusNames()[0]
    for index, shape in enumerate(shapes):
        dss.Text.Command(
            f"new load.cosim_growth_{index} phases=1 bus1={quoted(bus)} kv=1 kw=1000 kvar=0 "
            f"status=fixed {f'growth={quoted(shape)}' if shape else ''}"
        )
    dss.Solution.SolveDirect()
    factors = {}
    for index, shape in enumerate(shapes):
        dss.Loads.Name(f"cosim_growth_{index}")
        factors[shape] = float(dss.CktElement.YPrim()[0])
    return factors


def _fed_nodes(admittance: Sparse, sources: tuple[Source, ...]) -> Flags:
    _, island = connected_components(abs(admittance), directed=False)
    driven = np.any([source.norton_amps != 0 for source in sources], axis=0)
    return np.isin(island, island[driven])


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
