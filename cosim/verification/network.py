"""The network's limits, equation (3): in OpenDSS, or in the paper's linear model built anew."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.engine import PowerFlowError
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check

VOLTAGE_TOLERANCE_PU = 2e-4
CURRENT_TOLERANCE = 2e-3
UNBALANCE_TOLERANCE = 2e-4
CONNECTION_TOLERANCE = 2e-4  # of the feeder's nominal load, taken as at least 100 kW
DELIVERY_TOLERANCE = 1e-3  # of the interval's width
NARROWEST_KW = 50.0  # a narrower interval gets the tolerance of this one
UNSOLVED = 1e3  # stands for the excess of a power flow that has no solution


class Flow(NamedTuple):
    """The imports of some power flows, and the worst excess over each kind of limit."""

    import_kw: Floats
    import_kvar: Floats
    voltage_pu: Floats
    current: Floats
    transformer: Floats
    unbalance: Floats
    connection_kw: Floats


class Flows:
    """Power flows at any step, in an engine of its own. Each gives the rows of a `Flow`."""

    def __init__(
        self, scenario: Scenario, positions: Sequence[Settings], phase: int | None
    ) -> None:
        self._scenario, self._positions, self._phase = scenario, positions, phase
        self._feeder, network = scenario.open_feeder(), scenario.network
        self._to_ports = network.incidence(network.port_nodes(scenario.fleet.ports))
        self._counted = np.array(
            [phase is None or n.endswith(f".{phase}") for n in network.node_names]
        )

    def in_own_model(self, step: int, dispatches: Complexes) -> Floats:
        """In the model that the scenario's method promises to hold in."""
        is_linear = self._scenario.settings.controller.method == "linear"
        return (self.in_linear_model if is_linear else self.in_opendss)(step, dispatches)

    def in_opendss(self, step: int, dispatches: Complexes) -> Floats:
        idle_volts, loading = self._idle_volts(step), self._scenario.loading(step)
        watch, rows = self._feeder.watch, np.full((len(Flow._fields), len(dispatches)), UNSOLVED)
        for index, kva in enumerate(dispatches):
            try:
                point = self._feeder.solve(loading, kva, idle_volts)
            except PowerFlowError:
                continue
            total_kva = complex(point.reading.import_kw, point.reading.import_kvar)
            own_kva = total_kva if self._phase is None else self._imports(step, point.volts)[0]
            voltage_pu = np.abs(watch.voltage_matrix @ point.volts)
            unbalance = self._unbalance(point.volts)
            excess = self._excess(idle_volts, voltage_pu, point.volts, unbalance)
            beyond_kw = self._beyond_connection_kw(step, total_kva.real)
            rows[:, index] = own_kva.real, own_kva.imag, *excess, beyond_kw
        return rows

    def in_linear_model(self, step: int, dispatches: Complexes) -> Floats:
        """Appendix A, around the step's power flow with every device at zero."""
        idle_volts, watch = self._idle_volts(step), self._feeder.watch
        port_amps = np.conj(1e3 * dispatches / (self._to_ports @ idle_volts))
        changes = splu(self._feeder.admittance.tocsc()).solve(self._to_ports.T @ port_amps.T).T
        watched, idle_kva = watch.voltage_matrix @ idle_volts, self._imports(step, idle_volts)
        rows, idle_unbalance = (
            np.empty((len(Flow._fields), len(changes))),
            self._unbalance(idle_volts),
        )
        for index, change in enumerate(changes):
            voltage_pu = np.abs(watched) * (1 + (watch.voltage_matrix @ change / watched).real)
            # Import is quadratic in the voltages, so a central difference is its exact tangent.
            ahead_kva, behind_kva = (self._imports(step, idle_volts + s * change) for s in (1, -1))
            own_kva, total_kva = idle_kva + (ahead_kva - behind_kva) / 2
            ahead, behind = (self._unbalance(idle_volts + s * change) for s in (1e-3, -1e-3))
            unbalance = idle_unbalance + (ahead - behind) / 2e-3
            excess = self._excess(idle_volts, voltage_pu, idle_volts + change, unbalance)
            beyond_kw = self._beyond_connection_kw(step, total_kva.real)
            rows[:, index] = own_kva.real, own_kva.imag, *excess, beyond_kw
        return rows

    def _idle_volts(self, step: int) -> Complexes:
        self._feeder.hold(self._positions[step])
        return self._feeder.solve(self._scenario.loading(step)).volts

    def _imports(self, step: int, volts: Complexes) -> Complexes:
        """In kVA: that of the phase in question, and the total."""
        network = self._scenario.network
        amps = network.norton_amps(self._scenario.loading(step)) - network.source_admittance @ volts
        kva = volts * amps.conj() / 1e3
        return np.array([kva[self._counted].sum(), kva.sum()])

    def _unbalance(self, volts: Complexes) -> Complexes:
        watch = self._feeder.watch
        return np.asarray((watch.negative_matrix @ volts) / (watch.positive_matrix @ volts))

    def _beyond_connection_kw(self, step: int, import_kw: float) -> float:
        least_kw, most_kw = self._scenario.import_range_kw(step)
        return max(least_kw - import_kw, import_kw - most_kw, -UNSOLVED)

    def _excess(
        self, idle_volts: Complexes, voltage_pu: Floats, volts: Complexes, unbalance: Complexes
    ) -> list[float]:
        stated, watch = self._scenario.settings.feeder, self._feeder.watch
        least_pu, most_pu = np.array(stated.v_min_pu), np.array(stated.v_max_pu)
        most_a, most_unbalance = watch.rating_a, np.array(stated.max_unbalance)
        if stated.limits == "no_worse":
            idle_pu = np.abs(watch.voltage_matrix @ idle_volts)
            least_pu, most_pu = np.minimum(least_pu, idle_pu), np.maximum(most_pu, idle_pu)
            most_a = np.maximum(most_a, np.abs(watch.current_matrix @ idle_volts))
            most_unbalance = np.maximum(most_unbalance, np.abs(self._unbalance(idle_volts)))
        loading = np.abs(watch.current_matrix @ volts) / most_a
        return [
            np.maximum(least_pu - voltage_pu, voltage_pu - most_pu).max(),
            loading[watch.lines].max(initial=0) * stated.line_limits - 1,
            loading[watch.windings].max(initial=0) - 1,
            (np.abs(unbalance) - most_unbalance).max(initial=-1),
        ]


def delivery_check(import_kw: Floats, command_kw: Floats, width_kw: Floats) -> Check:
    miss = np.abs(import_kw - command_kw) / np.maximum(width_kw, NARROWEST_KW)
    return Check("import", "share of width", DELIVERY_TOLERANCE, miss)


def network_checks(scenario: Scenario, flow: Flow) -> Iterator[Check]:
    """Each kind of limit that the scenario enforces. Arrays are shaped (trajectories, steps)."""
    stated = scenario.settings.feeder
    yield Check("voltage", "pu", VOLTAGE_TOLERANCE_PU, flow.voltage_pu)
    yield Check("current", "share of limit", CURRENT_TOLERANCE, flow.current)
    if stated.transformer_limits:
        yield Check("transformer", "share of limit", CURRENT_TOLERANCE, flow.transformer)
    if stated.max_unbalance:
        yield Check("unbalance", "V2 / V1", UNBALANCE_TOLERANCE, flow.unbalance)
    if stated.max_import_kw is not None or stated.max_export_kw is not None:
        tolerance_kw = CONNECTION_TOLERANCE * max(scenario.network.nominal_load_kw, 100)
        yield Check("connection", "kW", tolerance_kw, flow.connection_kw)
