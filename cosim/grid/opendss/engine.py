"""OpenDSS's nonlinear power flow, with a constant-power generator on each device port."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.errors import RunError
from cosim.grid.network import Loading, Network, Port, Primitive, volts_across
from cosim.grid.opendss.circuit import (
    CONTROLS_DID_NOT_SETTLE,
    EngineException,
    open_circuit,
    reason_of,
)
from cosim.grid.opendss.controls import Controls, Settings, other_controls
from cosim.grid.opendss.grounding import explain_divergence
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import active_primitive
from cosim.grid.opendss.syntax import quoted
from cosim.stopwatch import timed

# Some load models jump at their voltage limits, and then the tight tolerance is never met.
TOLERANCES_PU = (1e-7, 1e-5)
MAX_ITERATIONS = 500
_CONTROL_OFF, _CONTROL_STATIC = -1, 0
_WHOLE_MATRIX = 2


class PowerFlowError(RunError):
    """The power flow found no solution."""


def device_commands(dss: Any, network: Network, ports: Sequence[Port], kva: Complexes) -> list[str]:
    """For each port, a generator that holds its power at any ordinary voltage and any GenMult."""
    prefix = "cosim_"
    while any(name.startswith(prefix) for name in dss.Generators.AllNames()):
        prefix += "_"  # the model is itself an exported step
    port_v = np.abs(volts_across(network.port_nodes(ports), network.reference_volts))
    return [
        f"new generator.{prefix}{k} phases=1 bus1={quoted(str(port))} kv={volts / 1e3:.8g} "
        f"kw={power.real!r} kvar={power.imag!r} model=1 status=fixed vminpu=0.3 vmaxpu=3"
        for k, (port, volts, power) in enumerate(zip(ports, port_v, kva.tolist(), strict=True))
    ]


def _factors(loading: Loading) -> tuple[tuple[float, ...], ...]:
    return loading.load_factors, loading.kvar_factors


class Engine:
    """One circuit in its own OpenDSS context. A solution never depends on earlier ones."""

    def __init__(self, model: FeederModel, network: Network, ports: Sequence[Port]) -> None:
        self._name, self._network = model.name, network
        self._dss = dss = open_circuit(model)
        self._load_mult = dss.Solution.LoadMult()
        self._load_indices = [load.Idx() for load in dss.Loads]
        self._first_generator = dss.Generators.Count() + 1
        self._kva: Complexes = np.zeros(len(ports), complex)
        commands = [f"disable {quoted(name)}" for name in other_controls(dss)]
        commands += device_commands(dss, network, ports, self._kva)
        dss("\n".join([*commands, f"set maxiterations={MAX_ITERATIONS}"]))
        dss.Solution.SolveDirect()
        # Adding elements may renumber the nodes.
        self._order = np.array([network.node_index[n.lower()] for n in dss.Circuit.YNodeOrder()])
        self._controls = Controls(dss)
        self._loading = Loading()
        self._settings = self._controls.read()
        self._controls.write(self._settings)

    @property
    def settings(self) -> Settings:
        return self._settings

    @timed("power flow")
    def hold(self, settings: Settings) -> None:
        """Put regulators and capacitors in these positions."""
        self._controls.write(tuple(pair for pair in settings if pair not in self._settings))
        self._settings = settings

    @timed("power flow")
    def settle(self, loading: Loading, kva: Complexes) -> None:
        """Let regulators and capacitors act until they rest, and hold them there."""
        solution = self._dss.Solution
        if not self._settings:
            return
        solution.ControlMode(_CONTROL_STATIC)
        try:
            self.solve(loading, kva)
            self._settings = self._controls.read()
        finally:
            solution.ControlMode(_CONTROL_OFF)
            self._dss.CtrlQueue.ClearQueue()
            # As rounded for the record, so that a replay gives the same figures.
            self._controls.write(self._settings)

    @timed("power flow")
    def solve(
        self, loading: Loading, kva: Complexes, start_volts: Complexes | None = None
    ) -> tuple[Complexes, complex]:
        """Node volts and the import in kW + j kvar, with `kva` injected at the ports."""
        dss = self._dss
        self._set_loading(loading)
        self._set_injections(kva)
        self._rebuild_if_changed()
        start = self._network.reference_volts if start_volts is None else start_volts
        for tolerance_pu in TOLERANCES_PU:
            self._engine_volts()[:] = start[self._order]
            dss.Solution.Convergence(tolerance_pu)
            try:
                dss.Solution.Solve()
            except EngineException as error:
                raise self._failure(error, loading) from error
            if dss.Solution.Converged() and np.isfinite(self._engine_volts()).all():
                volts = np.empty(len(self._order), complex)
                volts[self._order] = self._engine_volts()
                return volts, -complex(*dss.Circuit.TotalPower()[:2])
        raise PowerFlowError(
            f"{self._name}: the power flow did not converge in {MAX_ITERATIONS} iterations at a "
            f"load scale of {loading.scale:.4g} with devices injecting {kva.real.sum():.4g} kW. "
            + (explain_divergence(dss) or "Lower feeder.load or the devices' ratings.")
        )

    def controlled_primitives(self) -> list[Primitive]:
        """The admittances of regulators and capacitors, at their present settings."""
        self._rebuild_if_changed()
        primitives = []
        for element in self._controls.elements:
            self._dss.Circuit.SetActiveElement(element)
            primitive = active_primitive(self._dss)
            primitives.append(primitive._replace(nodes=np.append(self._order, -1)[primitive.nodes]))
        return primitives

    def _failure(self, error: Exception, loading: Loading) -> RunError:
        if error.args[0] != CONTROLS_DID_NOT_SETTLE:
            return PowerFlowError(f"{self._name}: OpenDSS cannot solve it: {reason_of(error)}")
        moving = ", ".join(self._controls.hunting()) or "unknown"
        return RunError(
            f"{self._name}: the controls did not settle in "
            f"{self._dss.Solution.MaxControlIterations()} iterations at a load scale of "
            f"{loading.scale:.4g}. Still moving: {moving}. "
            "In the model, widen that RegControl's band or the gap between that CapControl's on "
            "and off settings, or disable it."
        )

    def _rebuild_if_changed(self) -> None:
        """The engine's matrix holds the loads as they were when built, so always use the same."""
        if self._dss.YMatrix.SystemYChanged():
            loading, kva = self._loading, self._kva
            self._set_loading(Loading(source_pu=loading.source_pu))
            self._set_injections(0 * kva)
            self._dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
            self._dss.YMatrix.SolutionInitialized(True)  # or it would discard the starting voltages
            self._set_loading(loading)
            self._set_injections(kva)

    def _engine_volts(self) -> Complexes:
        """A writable view of the engine's node voltages, without its ground entry."""
        size = 16 * (len(self._order) + 1)
        memory = self._dss.dss_ffi.buffer(self._dss.YMatrix.VVector(), size)
        return np.frombuffer(memory, dtype=complex)[1:]

    def _set_loading(self, loading: Loading) -> None:
        dss = self._dss
        dss.Solution.LoadMult(self._load_mult * loading.scale)
        if _factors(loading) != _factors(self._loading):
            kva = self._network.load_kva(loading).tolist()
            for index, value in zip(self._load_indices, kva, strict=True):
                dss.Loads.Idx(index)
                dss.Loads.kW(value.real)
                dss.Loads.kvar(value.imag)
        if loading.source_pu != self._loading.source_pu:
            dss.Vsources.First()
            dss.Vsources.PU(loading.source_pu or self._network.source_pu)
        self._loading = loading

    def _set_injections(self, kva: Complexes) -> None:
        generators = self._dss.Generators
        changed = np.flatnonzero(kva != self._kva)
        for index, value in zip(changed.tolist(), kva[changed].tolist(), strict=True):
            generators.Idx(self._first_generator + index)
            generators.kW(value.real)
            generators.kvar(value.imag)  # second, because setting kW rescales it
        self._kva = kva.copy()
