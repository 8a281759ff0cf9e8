"""The power flow of a model as its author would solve it, with nothing of cosim's in it."""

from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes
from cosim.grid.network import Network
from cosim.grid.opendss.bases import ensure_voltage_bases
from cosim.grid.opendss.circuit import (
    ends_solved,
    ground_loose_nodes,
    running_script,
    solve_with_controls,
)
from cosim.grid.opendss.controls import Controls, Settings, enabled_elements
from cosim.grid.opendss.iteration import LOOSE_PU
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.primitives import active_primitive, as_complex, import_kva

_PROTECTION = ("fuse", "recloser", "relay")


class AsWritten(NamedTuple):
    """Node vectors are in the network's order."""

    volts: Complexes
    import_kva: complex
    injected_amps: Complexes
    """By all sources as Norton equivalents, and by loads and generators."""
    settings: Settings
    tripped: list[str]
    """The elements that protection opened in the solve that the script leaves to its user."""


def solve_as_written(model: FeederModel, network: Network) -> AsWritten | None:
    """None if OpenDSS finds no solution. Only the limits on iterations are ours."""
    with running_script(model) as (dss, _):
        dss.Text.Command("set maxiterations=500 maxcontroliter=500")
        tripped = []
        if not ends_solved(model):
            before = _opened(dss)
            solve_with_controls(dss, model)
            tripped = sorted(_opened(dss) - before)
        dss.Text.Command(f"set controlmode=off tolerance={LOOSE_PU}")
        if not _solves(dss):
            ground_loose_nodes(dss, dss.Text.Command)  # OpenDSS gives them no number
            ensure_voltage_bases(dss, dss.Text.Command)  # without one, 0 V never converges
            if not _solves(dss):
                return None
        # Only a generator that holds a voltage is slow enough to need many more iterations.
        slow = any(generator.Model() == 3 for generator in dss.Generators)
        if slow:  # measuring its sensitivity has left the engine's matrix out of date
            dss.Text.Command("buildy")
        dss.Text.Command(f"set tolerance=1e-8 maxiterations={500 if slow else 20}")
        dss.Solution.Solve()
        order = [network.node_index[name.lower()] for name in dss.Circuit.YNodeOrder()]
        volts, amps = np.zeros((2, len(network.node_names)), complex)
        volts[order] = as_complex(dss.Circuit.YNodeVArray())
        amps[order] = _injected_amps(dss, volts[order])
        return AsWritten(volts, import_kva(dss), amps, Controls(dss).read(), tripped)


def _solves(dss: Any) -> bool:
    dss.Solution.Solve()
    return bool(dss.Solution.Converged() and np.isfinite(dss.Circuit.YNodeVArray()).all())


def _injected_amps(dss: Any, volts: Complexes) -> Complexes:
    """The engine keeps a part of each load in its matrix, and the rest in its currents."""
    if dss.Solution.Algorithm():  # Newton's method leaves a mismatch in their place
        dss.YMatrix.ZeroInjCurr()
        dss.YMatrix.GetSourceInjCurrents()
        dss.YMatrix.GetPCInjCurr()
    amps, with_ground = np.roll(as_complex(dss.YMatrix.getI()), -1), np.append(volts, 0)
    more = dss.Circuit.FirstPCElement()
    while more > 0:
        _, nodes, siemens = active_primitive(dss)
        np.subtract.at(amps, nodes, siemens @ with_ground[nodes])
        more = dss.Circuit.NextPCElement()
    return amps[:-1]


def _opened(dss: Any) -> set[str]:
    opened = set()
    for control in enabled_elements(dss, _PROTECTION):
        dss.Circuit.SetActiveElement(control)
        element = dss.Properties.Value("switchedobj") or dss.Properties.Value("monitoredobj")
        if element and dss.Circuit.SetActiveElement(element) >= 0:
            terminals = range(1, dss.CktElement.NumTerminals() + 1)
            if any(dss.CktElement.IsOpen(terminal, 0) for terminal in terminals):
                opened.add(element)
    return opened
