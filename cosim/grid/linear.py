"""The linear power flow of equation (2), around any operating point.

Injections are complex, p + jq in kVA, one a port. So are gradients: a quantity with gradient g
changes by Re(g) dp + Im(g) dq. Only the rows in use are computed, each by one adjoint solve.
"""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Floats, Indices, Sparse
from cosim.grid.network import Loading, Network, Port
from cosim.grid.response import Response
from cosim.grid.watch import Reading, Watch
from cosim.stopwatch import timed

MAX_PREDICTED_VOLTS = 50_000  # in one solve; larger arrays only cost memory


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A solution of the nonlinear power flow."""

    loading: Loading
    kva: Complexes
    volts: Complexes
    reading: Reading


class Circuit:
    """The parts of a linear model that are the same at every operating point."""

    def __init__(self, network: Network, watch: Watch, ports: Sequence[Port]) -> None:
        self.network, self.watch = network, watch
        self.port_nodes = network.port_nodes(ports)
        self.to_ports = network.incidence(self.port_nodes).astype(complex)
        self.to_nodes = self.to_ports.T.tocsr()
        self.source_nodes = np.unique(network.source_admittance.nonzero()[0])
        source_rows = network.source_admittance[self.source_nodes]
        self.source_siemens = source_rows[:, self.source_nodes].toarray()
        phase = np.array([network.node_names[n].rpartition(".")[2] for n in self.source_nodes])
        self.source_phases = np.array([phase == "1", phase == "2", phase == "3"], dtype=float)

    @cached_property
    def conductance(self) -> Sparse:
        """The losses of the series elements that no control moves are V* . this . V, in watts."""
        network = self.network
        series = network.fixed_admittance - network.source_admittance - network.shunt_admittance
        return ((series + series.conj().T) / 2).tocsr()

    def watched_by(self, watch: Watch) -> "Circuit":
        _ = self.conductance  # so that the copies share it
        other = copy(self)
        other.watch = watch
        return other


def along(gradient: Complexes, kva: Complexes) -> Floats:
    """Re(g) . p + Im(g) . q, over the last axis."""
    return np.asarray(np.vecdot(gradient, kva).real)


class LinearModel:
    """Exact at `point`. The response makes it the fixed-point model or the Jacobian one."""

    def __init__(self, circuit: Circuit, point: OperatingPoint, response: Response) -> None:
        self.circuit, self.point, self.response = circuit, point, response
        self._voltage_rows: dict[int, Complexes] = {}
        self._phasor_rows: dict[int, Complexes] = {}
        self._slopes = object()  # shared by the models that `through` makes of this one

    def through(self, point: OperatingPoint) -> "LinearModel":
        """The same slopes through another point. Each row is computed once, for both models."""
        # Fixes the slopes at this model's own point.
        _ = self._direction, self._sequences, self._reactive_weights, self.import_gradient
        moved = copy(self)
        moved.point = point
        del moved.__dict__["_source_amps"]
        return moved

    def has_slopes_of(self, other: "LinearModel") -> bool:
        return self._slopes is other._slopes

    @timed("linearizing")
    def predict(self, kva: Complexes) -> list[Reading]:
        """A reading for each row of injections."""
        return self._predict_from([self.point] * len(kva), kva)

    def _predict_from(self, points: Sequence[OperatingPoint], kva: Complexes) -> list[Reading]:
        """With these slopes, but from a point of its own for each row of injections."""
        return self.moved_by(points, self.volts_change(kva - [at.kva for at in points]))

    def moved_by(self, points: Sequence[OperatingPoint], change_volts: Complexes) -> list[Reading]:
        """Each point's reading, to first order in its row of changes of the node volts."""
        watch, change = self.circuit.watch, np.ascontiguousarray(change_volts.T)
        watched, phasors, positive = watch.products(change)
        voltage_pu, (positive_v, unbalance) = (self._direction * watched).real, self._sequences
        source_change = change[self.circuit.source_nodes]
        phasors[:, watch.buses] = (phasors[:, watch.buses] - unbalance * positive) / positive_v
        import_kw = (self._source_weights.sum(axis=0) @ source_change).real
        import_kvar = (self._reactive_weights @ source_change).real
        return [
            Reading(
                reading.voltage_pu + voltage_pu[k],
                reading.phasors + phasors[k],
                reading.import_kw + import_kw[k],
                reading.import_kvar + import_kvar[k],
            )
            for k, reading in enumerate(at.reading for at in points)
        ]

    def loss_gradients(self, volts: Complexes) -> Complexes:
        """For each row of node volts, how the injections change the losses of those, in kW."""
        return self._gradients(2e-3 * (self.circuit.conductance @ volts.T).T.conj())

    def volts_change(self, change_kva: Complexes) -> Complexes:
        """Equation (26): the change of node volts for each row of changes of the injections."""
        port_amps = (change_kva * self._amps_per_kva).conj()
        return self.response.volts((self.circuit.to_nodes @ port_amps.T).T)

    def gradients(self, voltages: Indices, phasors: Indices) -> tuple[Complexes, Complexes]:
        """Rows of A in pu, and rows of B in each phasor's unit, per kW and kvar.

        B is shaped (phasors, 2, ports): for a phasor's real part and its imaginary part.
        """
        watched, limited = voltages.tolist(), phasors.tolist()
        self._compute_rows(
            [row for row in watched if row not in self._voltage_rows],
            [row for row in limited if row not in self._phasor_rows],
        )
        ports = len(self.point.kva)
        return (
            np.array([self._voltage_rows[row] for row in watched], complex).reshape(-1, ports),
            np.array([self._phasor_rows[row] for row in limited], complex).reshape(-1, 2, ports),
        )

    def voltage_room_pu(self, voltages: Indices, limit_pu: Floats) -> Floats:
        """How much these rows of A must add to `point` for the voltages to reach the limits."""
        return np.asarray(limit_pu - self.point.reading.voltage_pu[voltages])

    def _compute_rows(self, voltages: list[int], phasors: list[int]) -> None:
        if not voltages and not phasors:
            return
        watch = self.circuit.watch
        voltage = self._direction[voltages, None] * _dense_rows(watch.voltage_matrix, voltages)
        current = self._phasor_weights(phasors)
        rows = self._gradients(np.concatenate([voltage, current, -1j * current]))
        parts = rows[len(voltage) :].reshape(2, len(current), rows.shape[1]).transpose(1, 0, 2)
        self._voltage_rows.update(zip(voltages, rows, strict=False))
        self._phasor_rows.update(zip(phasors, parts, strict=True))

    def _phasor_weights(self, phasors: list[int]) -> Complexes:
        """For each phasor, the row that takes a change of node volts to its change."""
        watch, numbers = self.circuit.watch, np.array(phasors, int)
        is_current = numbers < watch.buses.start
        weights = np.empty((len(numbers), len(self.point.volts)), complex)
        weights[is_current] = _dense_rows(watch.current_matrix, numbers[is_current].tolist())
        if buses := (numbers[~is_current] - watch.buses.start).tolist():
            positive_v, unbalance = (values[buses, None] for values in self._sequences)
            positive = _dense_rows(watch.positive_matrix, buses)
            weights[~is_current] = (positive.conj() - unbalance * positive) / positive_v
        return weights

    @cached_property
    def reactive_import_gradient(self) -> Complexes:
        return np.asarray(self._source_gradients(self._reactive_weights[None])[0])

    @cached_property
    def import_gradient(self) -> Complexes:
        """The sum of the rows of D."""
        total = self._source_weights.sum(axis=0, keepdims=True)
        return np.asarray(self._source_gradients(total)[0])

    def phase_import_gradients(self) -> Complexes:
        """The three rows of D."""
        return self._source_gradients(self.circuit.source_phases @ self._source_weights)

    def phase_change_kw(self, change_volts: Complexes) -> Floats:
        """What one change of the node volts adds to the import on each phase."""
        by_node = self._source_weights @ change_volts[self.circuit.source_nodes]
        return np.asarray(self.circuit.source_phases @ by_node.real)

    def phase_import_kw(self) -> Floats:
        """The import on each phase at the operating point."""
        volts = self.point.volts[self.circuit.source_nodes]
        return np.asarray(
            self.circuit.source_phases @ (volts * self._source_amps.conj()).real / 1e3
        )

    @timed("linearizing")
    def _gradients(self, weights: Complexes) -> Complexes:
        """The gradient of Re(w . volts) for each row w."""
        per_port_amp = (self.circuit.to_ports @ self.response.adjoint(weights).T).T
        return np.asarray(per_port_amp * self._amps_per_kva.conj())

    def _source_gradients(self, source_weights: Complexes) -> Complexes:
        weights = np.zeros((len(source_weights), len(self.point.volts)), complex)
        weights[:, self.circuit.source_nodes] = source_weights
        return self._gradients(weights)

    @cached_property
    def _amps_per_kva(self) -> Complexes:
        return np.asarray(1e3 / (self.circuit.to_ports @ self.point.volts))

    @cached_property
    def _direction(self) -> Complexes:
        """d|v| = Re(direction * dv), the rule of Appendix A."""
        watched = self.circuit.watch.voltage_matrix @ self.point.volts
        return np.asarray(watched.conj() / np.maximum(np.abs(watched), 1e-12))

    @cached_property
    def _sequences(self) -> tuple[Complexes, Complexes]:
        """V1 and u = V2 / V1 at each three-phase bus. Then du = (dV2 - u dV1) / V1."""
        watch, volts = self.circuit.watch, self.point.volts
        positive_v = watch.positive_matrix @ volts
        return positive_v, (watch.negative_matrix @ volts) / positive_v

    @cached_property
    def _source_amps(self) -> Complexes:
        nodes = self.circuit.source_nodes
        norton_amps = self.circuit.network.norton_amps(self.point.loading)[nodes]
        return np.asarray(norton_amps - self.circuit.source_siemens @ self.point.volts[nodes])

    @cached_property
    def _source_weights(self) -> Complexes:
        """The import in kW at each source node changes by Re(row . change of source volts)."""
        volts = self.point.volts[self.circuit.source_nodes]
        through_impedance = volts.conj()[:, None] * self.circuit.source_siemens
        return np.asarray((np.diag(self._source_amps.conj()) - through_impedance) / 1e3)

    @cached_property
    def _reactive_weights(self) -> Complexes:
        """The import in kvar changes by Re(this . change of source volts)."""
        volts = self.point.volts[self.circuit.source_nodes]
        through_impedance = volts.conj() @ self.circuit.source_siemens
        return np.asarray(-1j * (self._source_amps.conj() + through_impedance) / 1e3)


@timed("linearizing")
def predict_each(models: Sequence[LinearModel], kva: Complexes) -> list[Reading]:
    """Each model's reading at its own row of injections. Models with one slope share a solve."""
    sharing: defaultdict[object, list[int]] = defaultdict(list)
    for row, model in enumerate(models):
        sharing[model._slopes].append(row)
    readings: dict[int, Reading] = {}
    at_once = max(MAX_PREDICTED_VOLTS // len(models[0].point.volts), 1)
    for rows in sharing.values():
        for first in range(0, len(rows), at_once):
            batch = rows[first : first + at_once]
            points = [models[row].point for row in batch]
            found = models[batch[0]]._predict_from(points, kva[batch])
            readings.update(zip(batch, found, strict=True))
    return [readings[row] for row in range(len(models))]


def _dense_rows(matrix: Sparse, rows: list[int]) -> Complexes:
    """`matrix[rows].toarray()`, without scipy's overhead on a handful of rows."""
    dense = np.zeros((len(rows), matrix.shape[1]), complex)
    for place, row in enumerate(rows):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        dense[place, matrix.indices[span]] = matrix.data[span]
    return dense
