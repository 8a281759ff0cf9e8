"""OpenDSS's nonlinear power flow, with a constant-power generator on each device port."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.errors import RunError
from cosim.grid.network import Convergence, Loading, Network, Port, Primitive, volts_across
from cosim.grid.opendss.circuit import (
    CONTROLS_DID_NOT_SETTLE,
    EngineException,
    open_circuit,
    reason_of,
)
from cosim.grid.opendss.controls import Controls, Settings, enabled_elements, other_controls
from cosim.grid.opendss.drive import Drive
from cosim.grid.opendss.grounding import explain_divergence
from cosim.grid.opendss.iteration import MAX_ITERATIONS, Iteration
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import active_primitive, import_kva, shunt_elements
from cosim.grid.opendss.regulators import read_regulators, would_move
from cosim.grid.opendss.syntax import quoted
from cosim.stopwatch import timed

_CONTROL_OFF, _CONTROL_STATIC = -1, 0
_WHOLE_MATRIX = 2
_PROBED_SCALES = (1.0, 0.8, 0.6)


class EngineError(RunError):
    """OpenDSS could not solve a feeder. It does not know the step, or whose feeder it is."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem


class PowerFlowError(EngineError):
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


class Engine:
    """One circuit in its own OpenDSS context. A solution never depends on earlier ones."""

    def __init__(self, model: FeederModel, network: Network, ports: Sequence[Port]) -> None:
        self._name, self._network = model.name, network
        self._dss = dss = open_circuit(model)
        self._first_generator = dss.Generators.Count() + 1
        self._drive = Drive(dss, network)
        self._kva: Complexes = np.zeros(len(ports), complex)
        self.controls = Controls(dss)
        self._settings = self.controls.read()
        self._regulators = read_regulators(dss)
        for name in other_controls(dss):  # the Disable command would reset what they control
            dss.Circuit.SetActiveElement(name)
            dss.CktElement.Enabled(False)
        for command in device_commands(dss, network, ports, self._kva):
            dss.Text.Command(command)
        dss.CtrlQueue.ClearQueue()
        # The engine's clock does not run, so a dead time would never run out, and whether a
        # capacitor had ever opened would decide which control acts first.
        for control in dss.CapControls:
            control.DeadTime(0)  # this closes its bank too, until the settings are written below
        dss.Solution.SolveDirect()
        dss.YMatrix.SolutionInitialized(True)  # or the first solve would discard its start
        # Adding elements may renumber the nodes.
        self._order = np.array([network.node_index[n.lower()] for n in dss.Circuit.YNodeOrder()])
        self.shunts = shunt_elements(dss)
        self.other_injectors = enabled_elements(dss, ["indmach012", "isource", "vccs"])
        self._total_is_import = not enabled_elements(dss, ["isource"]) and all(
            not any(dss.CktElement.NodeOrder()[dss.CktElement.NumConductors() :])
            for _ in dss.Vsources
        )
        base_v = [network.buses[name.rpartition(".")[0]].base_v for name in network.node_names]
        self._iteration = Iteration(
            dss, np.array(base_v)[self._order], self._drive.restart_generators
        )
        self.controls.write(self._settings)
        if self._drive.has_regulating_generators:  # each needs its sensitivity, measured once
            dss.YMatrix.SolutionInitialized(False)
            dss.Solution.Solve()
            dss.YMatrix.SystemYChanged(True)  # the measuring leaves the matrix out of date

    @property
    def settings(self) -> Settings:
        return self._settings

    @timed("power flow")
    def hold(self, settings: Settings) -> None:
        """Put regulators and capacitors in these positions."""
        self.controls.write(tuple(pair for pair in settings if pair not in self._settings))
        self._settings = settings

    @timed("power flow")
    def settle(self, loading: Loading, kva: Complexes) -> None:
        """Let regulators and capacitors act until they rest, and hold them there."""
        solution = self._dss.Solution
        if not self._settings:
            return
        solution.ControlMode(_CONTROL_STATIC)
        at_rest = False
        try:
            self.solve(loading, kva)
            at_rest = not self._iteration.controls_acted
            if not at_rest:
                self._settings = self.controls.read()
        finally:
            solution.ControlMode(_CONTROL_OFF)
            self._dss.CtrlQueue.ClearQueue()
            if not at_rest:  # as rounded for the record, so that a replay gives the same figures
                self.controls.write(self._settings)

    @timed("power flow")
    def solve(
        self, loading: Loading, kva: Complexes, start_volts: Complexes | None = None
    ) -> tuple[Complexes, complex]:
        """Node volts and the import in kW + j kvar, with `kva` injected at the ports."""
        dss = self._dss
        self._load(loading, kva)
        start = self._network.reference_volts if start_volts is None else start_volts
        try:
            found = self._iteration.solve(start[self._order], self._network.convergence)
        except EngineException as error:
            raise self._failure(error, loading) from error
        if found:
            volts = np.empty(len(self._order), complex)
            volts[self._order] = self._iteration.volts()
            return volts, self._import_kva()
        raise PowerFlowError(
            f"{self._name}: the power flow did not converge in {MAX_ITERATIONS} iterations at a "
            f"load scale of {loading.scale:.4g} with devices injecting {kva.real.sum():.4g} kW. "
            + (explain_divergence(dss) or "Lower feeder.load or the devices' ratings.")
        )

    def regulators_outside_band(self) -> int:
        """In the last solution, of those that have a tap left to take."""
        return sum(would_move(self._dss, regulator) for regulator in self._regulators)

    def learn_convergence(self) -> Convergence:
        """A stall at most loads is the model's own. Others are noticed as they come."""
        start, probes = self._network.reference_volts[self._order], []
        for scale in _PROBED_SCALES:
            self._load(Loading(scale), 0 * self._kva)
            with suppress(EngineException):  # a step will say so, if it gets there
                probes.append(self._iteration.probe(start))
        stalled = [probe for probe in probes if probe.stalls]
        if 2 * len(stalled) > len(probes):
            return max(stalled)
        return Convergence(max(probes, default=Convergence()).usual_iterations + 1)

    def controlled_primitives(self) -> list[Primitive]:
        """The admittances of regulators and capacitors, at their present settings."""
        self._rebuild_if_changed()
        primitives = []
        for element in self.controls.elements:
            self._dss.Circuit.SetActiveElement(element)
            primitive = active_primitive(self._dss)
            primitives.append(primitive._replace(nodes=np.append(self._order, -1)[primitive.nodes]))
        return primitives

    def _failure(self, error: Exception, loading: Loading) -> EngineError:
        if error.args[0] != CONTROLS_DID_NOT_SETTLE:
            return PowerFlowError(f"{self._name}: OpenDSS cannot solve it: {reason_of(error)}")
        moving = ", ".join(self.controls.hunting()) or "unknown"
        return EngineError(
            f"{self._name}: the controls did not settle in "
            f"{self._dss.Solution.MaxControlIterations()} iterations at a load scale of "
            f"{loading.scale:.4g}. Still moving: {moving}. "
            "In the model, widen that RegControl's band or the gap between that CapControl's on "
            "and off settings, or disable it."
        )

    def _import_kva(self) -> complex:
        if self._total_is_import:  # the quicker way
            return -complex(*self._dss.Circuit.TotalPower()[:2])
        return import_kva(self._dss)

    def _load(self, loading: Loading, kva: Complexes) -> None:
        self._drive.set(loading)
        self._set_injections(kva)
        self._rebuild_if_changed()

    def _rebuild_if_changed(self) -> None:
        """The engine's matrix holds the loads as they were when built, so always use the same."""
        if self._dss.YMatrix.SystemYChanged():
            kva = self._kva
            self._set_injections(0 * kva)
            with self._drive.as_stated():
                self._dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
            self._dss.YMatrix.SolutionInitialized(True)  # or it would discard the starting voltages
            self._set_injections(kva)

    def _set_injections(self, kva: Complexes) -> None:
        # The library's own calls, without the wrapper's check after each: none of them can fail.
        lib = self._dss.Generators._lib
        select, set_kw, set_kvar = (
            lib.Generators_Set_idx,
            lib.Generators_Set_kW,
            lib.Generators_Set_kvar,
        )
        changed = np.flatnonzero(kva != self._kva)
        for index, value in zip(changed.tolist(), kva[changed].tolist(), strict=True):
            select(self._first_generator + index)
            set_kw(value.real)
            set_kvar(value.imag)  # second, because setting kW rescales it
        self._kva = kva.copy()
