"""LinDistFlow for unbalanced radial feeders: no losses, and phases at their nominal angles.

Along a line, with the power S that flows to all that lies beyond it, phase by phase,

    |V_to|² = |V_from|² - 2 Re( (z * exp(j(angle_b - angle_a))) conj(S) ) .

That is the first-order change of |V|² from the voltages V0 at no load, when every power draws the
current conj(S / V0). So one sparse solve sums the flows and the drops of all branches, and ideal
transformers of any connection, regulators among them, need no case of their own.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Complexes, Flags, Floats, Indices, Sparse
from cosim.errors import InputError
from cosim.grid.feeder import Feeder
from cosim.grid.linear import Circuit, LinearModel, OperatingPoint
from cosim.grid.models.restated import RestatedModel, root_pu
from cosim.grid.models.topology import bus_of, loop_closer, phase_nodes
from cosim.grid.network import GROUND, Loading, Network, Primitive
from cosim.grid.opendss.primitives import sum_primitives
from cosim.grid.response import Response

LIVE_V = 1.0
_NEAR_RATED_PU = 0.25
_ALIKE = 1.35  # phases whose voltages differ by more than taps can are not of one wye system


class LinDistFlow:
    """A feeder at the present positions of its controls. It needs no power flow."""

    def __init__(self, feeder: Feeder) -> None:
        self._network = network = feeder.network
        elements, is_phase, size = feeder.elements, phase_nodes(network), len(network.node_names)
        require_suited(feeder)
        shunts = [one for one in elements if is_shunt(network, one, is_phase)]
        series = feeder.admittance - sum_primitives(shunts, size)
        self._series = Response(lambda: _real_matrix(series))
        no_load_v = np.abs(np.append(self._no_load_volts(Loading()), 0))
        lines = dict(_nominal_couplings(network, elements, is_phase, no_load_v))
        self._admittance = series + sum_primitives(lines.values(), size)
        currents = feeder.watch.current_matrix
        of_lines = _conductor_rows(network, lines, currents.shape[0])
        self._watch = feeder.watch.with_currents(currents + of_lines)
        self._shunt_nodes, self._shunt_siemens = shunt_ports(shunts)
        self._plain_watch = feeder.watch

    def at(self, circuit: Circuit, point: OperatingPoint) -> RestatedModel:
        """The model under the loading of `point`. Its slopes are the same at any injections."""
        network, loading = self._network, point.loading
        volts = self._no_load_volts(loading)
        nodes = np.concatenate([network.background.port_nodes, self._shunt_nodes])
        to_ports = network.incidence(nodes)
        port_volts = to_ports @ volts
        live = np.abs(port_volts) > LIVE_V
        port_volts = np.where(live, port_volts, 1.0)
        va, va_per_v2 = (live * part for part in self._injections(loading, np.abs(port_volts)))

        def stamped(siemens: Complexes) -> Sparse:
            return to_ports.T @ sp.diags_array(siemens) @ to_ports

        # |u|² changes by conj(u) du + u conj(du), and the current by conj(that power / u).
        direct = self._admittance - stamped(va_per_v2.conj())
        mirrored = -stamped(va_per_v2.conj() * port_volts / port_volts.conj())
        response = Response(lambda: _real_matrix(direct, mirrored))
        amps = to_ports.T @ (va / port_volts).conj()
        amps += circuit.to_nodes @ (1e3 * point.kva / (circuit.to_ports @ volts)).conj()
        change = response.volts(amps[None])

        source_amps = network.norton_amps(loading) - network.source_admittance @ volts
        at_rest = self._plain_watch.read(volts, complex(volts @ source_amps.conj()) / 1e3)
        no_load = OperatingPoint(loading, 0 * point.kva, volts, at_rest)
        slopes = LinearModel(circuit.watched_by(self._watch), no_load, response)
        (reading,) = slopes.moved_by([no_load], change)
        rest_pu = at_rest.voltage_pu
        voltage_pu = root_pu(rest_pu**2 + 2 * rest_pu * (reading.voltage_pu - rest_pu))
        model = RestatedModel(
            slopes,
            replace(point, reading=replace(reading, voltage_pu=voltage_pu)),
            slopes.phase_import_kw() + slopes.phase_change_kw(change[0]),
            squared_about_pu=rest_pu,
        )
        model.circuit = circuit  # the lines' true rows, for whoever reads a power flow with them
        return model

    def _no_load_volts(self, loading: Loading) -> Complexes:
        return np.asarray(self._series.volts(self._network.norton_amps(loading)[None])[0])

    def _injections(self, loading: Loading, port_v: Floats) -> tuple[Complexes, Complexes]:
        """Of the loads and then the shunts: the VA at these voltages, and the slope in |u|².

        A load's power is linear in |u|² about its rated voltage. That is exact for a constant power
        and for a constant impedance.
        """
        background = self._network.background
        load_v = port_v[: len(background.base_v)]
        # Far from its rating, as on an open phase, a load is taken where it is.
        is_near = np.abs(load_v / background.base_v - 1) < _NEAR_RATED_PU
        about_v = np.where(is_near, background.base_v, load_v)
        kva, kva_per_v = background.injection_kva(
            about_v, loading.scale, loading.load_factors, loading.kvar_factors, loading.shaped
        )
        per_v2 = 1e3 * kva_per_v / (2 * about_v)
        va_per_v2 = np.concatenate([per_v2, -self._shunt_siemens.conj()])
        at_zero_va = np.append(1e3 * kva - per_v2 * about_v**2, 0 * self._shunt_siemens)
        return at_zero_va + va_per_v2 * port_v**2, va_per_v2


def require_suited(feeder: Feeder) -> None:
    if link := loop_closer(feeder.network, feeder.elements):
        ends = " and ".join(feeder.network.node_names[node] for node in link[1:])
        raise InputError(
            f"lindistflow needs a radial feeder, and this one is meshed: {link.element} closes a "
            f"loop between {ends}. Open the loop, or choose another model."
        )
    for element in feeder.other_injectors[:1]:
        raise InputError(
            f"lindistflow cannot tell the power of {element} without a power flow. Write it as a "
            "load or a generator, or choose another model."
        )


def is_shunt(network: Network, primitive: Primitive, is_phase: Flags) -> bool:
    """A capacitor or reactor across live phases. One that grounds the network is part of it."""
    wired = primitive.nodes[primitive.nodes != GROUND]
    if not primitive.element.lower().startswith(("capacitor.", "reactor.")) or not len(wired):
        return False
    bus, *others = {bus_of(network, node) for node in wired}
    grounds = len(wired) < len(primitive.nodes) and not network.buses[bus].grounded
    return not others and not grounds and bool(is_phase[wired].all())


def shunt_ports(shunts: list[Primitive]) -> tuple[Indices, Complexes]:
    """Each pair of nodes that these elements lie across, and the admittance between them."""
    pairs, between = [], []
    for _, nodes, siemens in shunts:
        for first, second in zip(*np.nonzero(np.triu(siemens, 1)), strict=True):
            if nodes[first] != nodes[second]:
                ends = nodes[first], nodes[second]
                pairs.append(ends[::-1] if ends[0] == GROUND else ends)
                between.append(-siemens[first, second])
    return np.array(pairs, int).reshape(-1, 2), np.array(between, complex)


def _nominal_couplings(
    network: Network, elements: tuple[Primitive, ...], is_phase: Flags, no_load_v: Floats
) -> Iterator[tuple[str, Primitive]]:
    """What to add to a line's admittance, so that it couples its phases as if they were equal.

    Behind regulators with unequal taps they are not, but LinDistFlow takes V_a / V_b to be a turn.
    """
    for element, nodes, siemens in elements:
        near = nodes[: len(nodes) // 2]
        phase_v = no_load_v[near[is_phase[near]]]
        if not element.lower().startswith("line.") or len(phase_v) < 2:
            continue
        grounded = network.buses[bus_of(network, near[is_phase[near]][0])].grounded
        if grounded and phase_v.max() < _ALIKE * phase_v.min():
            size = np.tile(np.where(is_phase[near], no_load_v[near], phase_v.mean()), 2)
            added = siemens * (size / size[:, None] - 1)
            yield element.lower().partition(".")[2], Primitive(element, nodes, added)


def _conductor_rows(network: Network, lines: dict[str, Primitive], count: int) -> Sparse:
    """Node volts to amps in the watched conductors of these lines, and zero in the other rows."""
    matrix = sp.lil_array((count, len(network.node_names)), dtype=complex)
    seen: Counter[str] = Counter()
    for row, name in enumerate(network.conductor_names):
        line = name.rpartition(".")[0].lower()
        if primitive := lines.get(line):
            for node, siemens in zip(primitive.nodes, primitive.siemens[seen[line]], strict=True):
                if node != GROUND:
                    matrix[row, node] += siemens
        seen[line] += 1
    return matrix.tocsr()


def _real_matrix(direct: Sparse, mirrored: Sparse | None = None) -> Sparse:
    """Of z -> direct z + mirrored conj(z), with real and imaginary parts side by side."""
    parts = [(direct.real, [[1, 0], [0, 1]]), (direct.imag, [[0, -1], [1, 0]])]
    if mirrored is not None:
        parts += [(mirrored.real, [[1, 0], [0, -1]]), (mirrored.imag, [[0, 1], [1, 0]])]
    return sp.csc_array(sum(sp.kron(part, np.array(block), "csc") for part, block in parts))
