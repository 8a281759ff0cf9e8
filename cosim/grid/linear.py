"""The linear power flow of equation (2), around any operating point.

Injections are complex, p + jq in kVA, one a port. So are gradients: a quantity with gradient g
changes by Re(g) dp + Im(g) dq. Only the rows in use are computed, each by one adjoint solve.
"""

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


def along(gradient: Complexes, kva: Complexes) -> Floats:
    """Re(g) . p + Im(g) . q, over the last axis."""
    return np.asarray((gradient.conj() * kva).real.sum(axis=-1))


class LinearModel:
    """Exact at `point`. The response makes it the fixed-point model or the Jacobian one."""

    def __init__(self, circuit: Circuit, point: OperatingPoint, response: Response) -> None:
        self.circuit, self.point, self.response = circuit, point, response
        self._voltage_rows: dict[int, Complexes] = {}
        self._current_rows: dict[int, Complexes] = {}

    def through(self, point: OperatingPoint) -> "LinearModel":
        """The same slopes through another point. Each row is computed once, for both models."""
        _ = self._direction, self.import_gradient  # fixes the slopes at this model's own point
        moved = copy(self)
        moved.point = point
        del moved.__dict__["_source_amps"]
        return moved

    @timed("linearizing")
    def predict(self, kva: Complexes) -> list[Reading]:
        """A reading for each row of injections."""
        watch, reading = self.circuit.watch, self.point.reading
        change = self.volts_change(kva).T
        voltage_pu = reading.voltage_pu + (self._direction * (watch.voltage_matrix @ change).T).real
        current_a = reading.current_a + (watch.current_matrix @ change).T
        source_change = change[self.circuit.source_nodes]
        import_kw = reading.import_kw + (self._source_weights.sum(axis=0) @ source_change).real
        return [Reading(*row) for row in zip(voltage_pu, current_a, import_kw, strict=True)]

    def volts_change(self, kva: Complexes) -> Complexes:
        """Equation (26): the change of node volts for each row of injections."""
        port_amps = ((kva - self.point.kva) * self._amps_per_kva).conj()
        return self.response.volts((self.circuit.to_nodes @ port_amps.T).T)

    def gradients(self, voltages: Indices, conductors: Indices) -> tuple[Complexes, Complexes]:
        """Rows of A in pu, and rows of B in amps, per kW and kvar.

        B is shaped (conductors, 2, ports): for the current's real part and its imaginary part.
        """
        self._compute_rows(
            [row for row in voltages.tolist() if row not in self._voltage_rows],
            [row for row in conductors.tolist() if row not in self._current_rows],
        )
        ports = len(self.point.kva)
        return (
            np.array([self._voltage_rows[row] for row in voltages], complex).reshape(-1, ports),
            np.array([self._current_rows[row] for row in conductors], complex).reshape(
                -1, 2, ports
            ),
        )

    def _compute_rows(self, voltages: list[int], conductors: list[int]) -> None:
        if not voltages and not conductors:
            return
        watch = self.circuit.watch
        voltage = self._direction[voltages, None] * _dense_rows(watch.voltage_matrix, voltages)
        current = _dense_rows(watch.current_matrix, conductors)
        rows = self._gradients(np.concatenate([voltage, current, -1j * current]))
        parts = rows[len(voltage) :].reshape(2, len(current), rows.shape[1]).transpose(1, 0, 2)
        self._voltage_rows.update(zip(voltages, rows, strict=False))
        self._current_rows.update(zip(conductors, parts, strict=True))

    @cached_property
    def import_gradient(self) -> Complexes:
        """The sum of the rows of D."""
        total = self._source_weights.sum(axis=0, keepdims=True)
        return np.asarray(self._source_gradients(total)[0])

    def phase_import_gradients(self) -> Complexes:
        """The three rows of D."""
        return self._source_gradients(self.circuit.source_phases @ self._source_weights)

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


def _dense_rows(matrix: Sparse, rows: list[int]) -> Complexes:
    """`matrix[rows].toarray()`, without scipy's overhead on a handful of rows."""
    dense = np.zeros((len(rows), matrix.shape[1]), complex)
    for place, row in enumerate(rows):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        dense[place, matrix.indices[span]] = matrix.data[span]
    return dense
