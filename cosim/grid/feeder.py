"""A feeder that can be solved and linearized. The plant has one, and the controller another."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Sparse
from cosim.grid.linear import Circuit, LinearModel, OperatingPoint
from cosim.grid.network import Convergence, Loading, Network, Port, Primitive, volts_across
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.engine import Engine, PowerFlowError
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import sum_primitives
from cosim.grid.response import Response, ResponseBuilder
from cosim.grid.watch import Across, Watch
from cosim.stopwatch import timed

NUDGE_PU = 5e-3  # more than the jump of a load moves its own voltage
DISTINCT_PU = 1e-5
MAX_KEPT_NODES = 200_000  # over all the positions whose matrices are kept


class _AtPositions:
    """The matrices of a feeder, at one set of positions of its regulators and capacitors."""

    def __init__(self, unplaced: Circuit, controlled: list[Primitive], banks: set[str]) -> None:
        self.controlled, self._banks = controlled, banks
        self.circuit = unplaced.watched_by(unplaced.watch.with_regulators(controlled))

    @cached_property
    def admittance(self) -> Sparse:
        network = self.circuit.network
        return network.fixed_admittance + sum_primitives(self.controlled, len(network.node_names))

    @cached_property
    def lossy_admittance(self) -> Sparse:
        network = self.circuit.network
        banks = [
            primitive for primitive in self.controlled if primitive.element.lower() in self._banks
        ]
        shunts = network.shunt_admittance + sum_primitives(banks, len(network.node_names))
        return self.admittance - network.source_admittance - shunts

    @cached_property
    def responses(self) -> ResponseBuilder:
        circuit = self.circuit
        return ResponseBuilder(self.admittance, circuit.network.background, circuit.port_nodes)

    @cached_property
    def passive_response(self) -> Response:
        return self.responses.passive()


class Feeder:
    def __init__(
        self, model: FeederModel, network: Network, ports: Sequence[Port], across: Across = "auto"
    ) -> None:
        self.network, self.ports = network, tuple(ports)
        self.no_injection: Complexes = np.zeros(len(ports), complex)
        self._unplaced = Circuit(network, Watch(network, across), ports)
        self._engine = Engine(model, network, ports)
        self._by_settings: dict[Settings, _AtPositions] = {}

    @property
    def settings(self) -> Settings:
        return self._engine.settings

    @property
    def circuit(self) -> Circuit:
        return self._present.circuit

    @property
    def watch(self) -> Watch:
        return self.circuit.watch

    @property
    def admittance(self) -> Sparse:
        """The network's and the source's admittance at the present settings, without loads."""
        return self._present.admittance

    @property
    def elements(self) -> tuple[Primitive, ...]:
        """Each passive element, at the present settings."""
        return (*self.network.fixed_elements, *self._present.controlled)

    @property
    def other_injectors(self) -> list[str]:
        """The elements that inject power, and are no part of the network's `background`."""
        return self._engine.other_injectors

    def hold(self, settings: Settings) -> None:
        """Put regulators and capacitors in these positions."""
        if settings != self.settings:
            self._engine.hold(settings)

    def taps_between(self, before: Settings, after: Settings) -> int:
        """How many tap steps the regulators are apart, all together."""
        return self._engine.controls.taps_between(before, after)

    def settle(self, loading: Loading, kva: Complexes | None = None) -> None:
        """Let regulators and capacitors act, by default with every device at zero."""
        if self.network.controls_act:
            self._engine.settle(loading, self.no_injection if kva is None else kva)

    def solve(
        self, loading: Loading, kva: Complexes | None = None, start_volts: Complexes | None = None
    ) -> OperatingPoint:
        """The nonlinear power flow, by default with every device at zero."""
        kva = self.no_injection if kva is None else kva
        volts, import_kva = self._engine.solve(loading, kva, start_volts)
        return OperatingPoint(loading, kva, volts, self.watch.read(volts, import_kva))

    def regulators_outside_band(self) -> int:
        """How many would move in the power flow that was solved last."""
        return self._engine.regulators_outside_band()

    def learn_convergence(self) -> Convergence:
        """What this model's power flow can reach, for `Network.convergence`."""
        return self._engine.learn_convergence()

    def other_solutions(self, point: OperatingPoint) -> Iterator[OperatingPoint]:
        """A load whose power jumps at `vminpu` or `vmaxpu` can hold itself on either side."""
        background = self.network.background
        port_v = np.abs(volts_across(background.port_nodes, point.volts))
        for side in background.jumps_near(port_v, NUDGE_PU):
            with suppress(PowerFlowError):
                other = self.solve(point.loading, point.kva, point.volts * (1 + side * NUDGE_PU))
                if np.abs(other.reading.voltage_pu - point.reading.voltage_pu).max() > DISTINCT_PU:
                    yield other

    def losses_kw(self, point: OperatingPoint) -> float:
        """In lines, transformers and the other series elements, as OpenDSS counts them."""
        amps = self._present.lossy_admittance @ point.volts
        return float((point.volts @ amps.conj()).real / 1e3)

    def fixed_point_model(self, point: OperatingPoint) -> LinearModel:
        """The paper's model (Appendix A): every other injection keeps its current."""
        return LinearModel(self.circuit, point, self._present.passive_response)

    @timed("linearizing")
    def jacobian_model(self, point: OperatingPoint) -> LinearModel:
        """The tangent of the power flow, voltage-dependent loads included."""
        response = self._present.responses.jacobian(point.loading, point.kva, point.volts)
        return LinearModel(self.circuit, point, response)

    @property
    def _present(self) -> _AtPositions:
        kept = self._by_settings
        if self.settings not in kept:
            if len(kept) >= min(MAX_KEPT_NODES // len(self.network.node_names), 64) and kept:
                del kept[next(iter(kept))]
            controlled = self._engine.controlled_primitives()
            kept[self.settings] = _AtPositions(self._unplaced, controlled, self._engine.shunts)
        return kept[self.settings]
