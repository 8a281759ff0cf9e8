"""A feeder that can be solved and linearized. The plant has one, and the controller another."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Sparse
from cosim.grid.linear import Circuit, LinearModel, OperatingPoint
from cosim.grid.network import Loading, Network, Port, volts_across
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.engine import Engine, PowerFlowError
from cosim.grid.opendss.model import FeederModel
from cosim.grid.response import Response, ResponseBuilder
from cosim.grid.watch import Across, Watch
from cosim.stopwatch import timed

NUDGE_PU = 5e-3  # more than the jump of a load moves its own voltage
DISTINCT_PU = 1e-5


class Feeder:
    def __init__(
        self, model: FeederModel, network: Network, ports: Sequence[Port], across: Across = "auto"
    ) -> None:
        self.network = network
        self.watch = Watch(network, across)
        self.circuit = Circuit(network, self.watch, ports)
        self.no_injection: Complexes = np.zeros(len(ports), complex)
        self._engine = Engine(model, network, ports)

    @property
    def settings(self) -> Settings:
        return self._engine.settings

    def hold(self, settings: Settings) -> None:
        """Put regulators and capacitors in these positions."""
        if settings != self.settings:
            self._engine.hold(settings)
            self._forget_admittance()

    def settle(self, loading: Loading, kva: Complexes | None = None) -> None:
        """Let regulators and capacitors act, by default with every device at zero."""
        before = self.settings
        self._engine.settle(loading, self.no_injection if kva is None else kva)
        if self.settings != before:
            self._forget_admittance()

    def solve(
        self, loading: Loading, kva: Complexes | None = None, start_volts: Complexes | None = None
    ) -> OperatingPoint:
        """The nonlinear power flow, by default with every device at zero."""
        kva = self.no_injection if kva is None else kva
        volts, import_kw = self._engine.solve(loading, kva, start_volts)
        return OperatingPoint(loading, kva, volts, self.watch.read(volts, import_kw))

    def other_solutions(self, point: OperatingPoint) -> Iterator[OperatingPoint]:
        """A load whose power jumps at `vminpu` or `vmaxpu` can hold itself on either side."""
        background = self.network.background
        port_v = np.abs(volts_across(background.port_nodes, point.volts))
        for side in background.jumps_near(port_v, NUDGE_PU):
            with suppress(PowerFlowError):
                other = self.solve(point.loading, point.kva, point.volts * (1 + side * NUDGE_PU))
                if np.abs(other.reading.voltage_pu - point.reading.voltage_pu).max() > DISTINCT_PU:
                    yield other

    @cached_property
    def admittance(self) -> Sparse:
        return self._engine.admittance()

    def fixed_point_model(self, point: OperatingPoint) -> LinearModel:
        """The paper's model (Appendix A): every other injection keeps its current."""
        return LinearModel(self.circuit, point, self._passive_response)

    @timed("linearizing")
    def jacobian_model(self, point: OperatingPoint) -> LinearModel:
        """The tangent of the power flow, voltage-dependent loads included."""
        response = self._responses.jacobian(point.loading, point.kva, point.volts)
        return LinearModel(self.circuit, point, response)

    @cached_property
    def _responses(self) -> ResponseBuilder:
        return ResponseBuilder(self.admittance, self.network.background, self.circuit.port_nodes)

    @cached_property
    def _passive_response(self) -> Response:
        return self._responses.passive()

    def _forget_admittance(self) -> None:
        for name in ("admittance", "_responses", "_passive_response"):
            self.__dict__.pop(name, None)
