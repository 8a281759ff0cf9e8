"""The network's limits, equation (3): in OpenDSS, or in the paper's linear model built anew."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.engine import PowerFlowError
from cosim.scenario.resolved import Scenario
from cosim.verification.checks import Check

VOLTAGE_TOLERANCE_PU = 2e-4
CURRENT_TOLERANCE = 2e-3
DELIVERY_TOLERANCE = 1e-3  # of the interval's width
NARROWEST_KW = 50.0  # a narrower interval gets the tolerance of this one
UNSOLVED = 1e3  # stands for the excess of a power flow that has no solution


class Flows:
    """Power flows at any step, in an engine of its own.

    Each gives three rows: the import in kW, the worst voltage excess and the worst current excess.
    """

    def __init__(
        self, scenario: Scenario, positions: Sequence[Settings], phase: int | None
    ) -> None:
        self._scenario, self._positions, self._phase = scenario, positions, phase
        self._feeder, network = scenario.open_feeder(), scenario.network
        self._to_ports = network.incidence(network.port_nodes(scenario.fleet.ports))
        self._counted = np.array(
            [phase is None or n.endswith(f".{phase}") for n in network.node_names]
        )

    def in_opendss(self, step: int, dispatches: Complexes) -> Floats:
        idle_volts, loading = self._idle_volts(step), self._scenario.loading(step)
        watch, rows = self._feeder.watch, np.full((3, len(dispatches)), UNSOLVED)
        for index, kva in enumerate(dispatches):
            try:
                point = self._feeder.solve(loading, kva, idle_volts)
            except PowerFlowError:
                continue
            total = self._phase is None
            import_kw = point.reading.import_kw if total else self._import_kw(step, point.volts)
            voltage_pu = np.abs(watch.voltage_matrix @ point.volts)
            rows[:, index] = import_kw, *self._excess(idle_volts, voltage_pu, point.volts)
        return rows

    def in_linear_model(self, step: int, dispatches: Complexes) -> Floats:
        """Appendix A, around the step's power flow with every device at zero."""
        idle_volts, watch = self._idle_volts(step), self._feeder.watch
        port_amps = np.conj(1e3 * dispatches / (self._to_ports @ idle_volts))
        changes = splu(self._feeder.admittance.tocsc()).solve(self._to_ports.T @ port_amps.T).T
        watched, idle_kw = watch.voltage_matrix @ idle_volts, self._import_kw(step, idle_volts)
        rows = np.empty((3, len(dispatches)))
        for index, change in enumerate(changes):
            voltage_pu = np.abs(watched) * (1 + (watch.voltage_matrix @ change / watched).real)
            # Import is quadratic in the voltages, so a central difference is its exact tangent.
            ahead_kw, behind_kw = (self._import_kw(step, idle_volts + s * change) for s in (1, -1))
            excess = self._excess(idle_volts, voltage_pu, idle_volts + change)
            rows[:, index] = idle_kw + (ahead_kw - behind_kw) / 2, *excess
        return rows

    def _idle_volts(self, step: int) -> Complexes:
        self._feeder.hold(self._positions[step])
        return self._feeder.solve(self._scenario.loading(step)).volts

    def _import_kw(self, step: int, volts: Complexes) -> float:
        network = self._scenario.network
        amps = network.norton_amps(self._scenario.loading(step)) - network.source_admittance @ volts
        return float((volts * amps.conj()).real[self._counted].sum() / 1e3)

    def _excess(self, idle_volts: Complexes, voltage_pu: Floats, volts: Complexes) -> Floats:
        stated, watch = self._scenario.settings.feeder, self._feeder.watch
        least_pu, most_pu, most_a = (
            np.array(stated.v_min_pu),
            np.array(stated.v_max_pu),
            watch.rating_a[watch.lines],
        )
        if stated.limits == "no_worse":
            idle_pu = np.abs(watch.voltage_matrix @ idle_volts)
            least_pu, most_pu = np.minimum(least_pu, idle_pu), np.maximum(most_pu, idle_pu)
            most_a = np.maximum(most_a, np.abs(watch.current_matrix @ idle_volts)[watch.lines])
        loading = np.abs(watch.current_matrix @ volts)[watch.lines] / most_a * stated.line_limits
        excess_pu = np.maximum(least_pu - voltage_pu, voltage_pu - most_pu)
        return np.array([excess_pu.max(), loading.max(initial=0) - 1])


def delivery_check(import_kw: Floats, command_kw: Floats, width_kw: Floats) -> Check:
    miss = np.abs(import_kw - command_kw) / np.maximum(width_kw, NARROWEST_KW)
    return Check("import", "share of width", DELIVERY_TOLERANCE, miss)


def network_checks(flows: Floats, command_kw: Floats, width_kw: Floats) -> Iterator[Check]:
    """`flows` is shaped (3, trajectories, steps)."""
    yield delivery_check(flows[0], command_kw, width_kw)
    yield Check("voltage", "pu", VOLTAGE_TOLERANCE_PU, flows[1])
    yield Check("current", "share of limit", CURRENT_TOLERANCE, flows[2])
