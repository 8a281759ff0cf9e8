"""The stored model in an engine of its own, with every control held."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from cosim.arrays import Complexes
from cosim.errors import InputError, RunError

_UNSETTLED = 485
_ADMITTANCE = 2
_STEPPED_CONTROLS = ("regcontrol", "capcontrol")
_HELD_CONTROLS = (
    "espvlcontrol", "expcontrol", "fuse", "gendispatcher", "invcontrol", "recloser", "relay",
    "storagecontroller", "swtcontrol",
)  # fmt: skip
_DRAWING = re.compile(r"(bus|latlong)coords|interpolate|rotate|setbusxy|\w+ energymeter", re.I)
_AFTER_A_SOLVE = re.compile(
    r"makebuslist|calcvoltagebases|set voltagebases|disable \W?(pvsystem|storage)\.", re.I
)


def complexes(pairs: Any) -> Complexes:
    return np.array(pairs, float).view(complex)


class PlainCircuit:
    """`bases_kv` gives the line-to-line base of each bus for which the script has none."""

    def __init__(self, master: Path, bases_kv: Mapping[str, float]) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        opendssdirect.Basic.AllowEditor(False)
        self.dss: Any = opendssdirect.NewContext()
        self._generators: dict[str, int] = {}
        lines = master.read_text(encoding="utf-8").splitlines()
        self.dss.Basic.DataPath(str(master.parent))
        for number, line in enumerate(lines, start=1):
            try:
                self.run(line)
            except opendssdirect.DSSException as error:
                if not _DRAWING.match(line):
                    raise InputError(f"{master}, line {number}: {error}") from None
        self.run("set maxiterations=500 maxcontroliter=500")
        self._give_every_node_a_voltage(bases_kv)
        last = [x for x in lines if x and not _DRAWING.match(x) and not _AFTER_A_SOLVE.match(x)][-1]
        self._hold_controls(solved=last == "solve")
        self.dss.Solution.SolveDirect()
        self._node_numbers = self._numbered_nodes()

    def run(self, command: str) -> None:
        try:
            self.dss.Text.Command(command)
        except opendssdirect.DSSException as error:
            if error.args[0] != _UNSETTLED:
                raise

    def each(self, *kinds: str) -> Iterator[str]:
        """Make each element of these classes that is on the active one, and give its name."""
        for kind in kinds:
            self.dss.Circuit.SetActiveClass(kind)
            for name in self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else ():
                self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
                if self.dss.CktElement.Enabled():
                    yield f"{kind}.{name}"

    def value(self, key: str) -> str:
        """A property of the active element."""
        return str(self.dss.Properties.Value(key))

    def numbers(self, key: str) -> list[float]:
        return [float(text) for text in re.findall(r"[-+.\deE]+", self.value(key))]

    def connect(self, ports: Iterable[str]) -> None:
        """Put a generator of constant power on each port."""
        ports = list(ports)
        for port, volts in zip(ports, np.abs(self.across(ports)), strict=True):
            self.run(
                f'new generator.verify_{len(self._generators)} phases=1 bus1="{port}" '
                f"kv={volts / 1e3} kw=0 kvar=0 model=1 status=fixed vminpu=0.3 vmaxpu=3"
            )
            self._generators[port] = self.dss.Generators.Count()
        self.dss.Solution.SolveDirect()
        self._node_numbers = self._numbered_nodes()

    def position(self, element: str, setting: str) -> None:
        """Apply a row of controls.csv."""
        self.run(f'edit "{element}" {setting}')
        if states := re.match(r"states=\[(.*)](?: ! open (.*))?", setting):
            self.run(f'{"close" if "1" in states[1] else "open"} "{element}" 1')
            for phase in (states[2] or "").split():
                self.run(f'open "{element}" 1 {phase}')

    def solve(self, kva: Mapping[str, complex]) -> None:
        """With no injection, start afresh. Otherwise go on from the last solution."""
        generators, solution = self.dss.Generators, self.dss.Solution
        for port, index in self._generators.items():
            generators.Idx(index)
            generators.kW(kva.get(port, 0j).real)
            generators.kvar(kva.get(port, 0j).imag)
        if not kva:
            solution.SolveDirect()
        if not self.dss.YMatrix.SolutionInitialized():
            # With a generator of model 3, the first solve leaves the engine's matrix out of date.
            solution.SolveSnap()
            self.run("buildy")
        for tolerance, iterations in ((1e-8, 60), (1e-7, 200), (1e-5, 500)):
            solution.Convergence(tolerance)
            solution.MaxIterations(iterations)
            with suppress(opendssdirect.DSSException):
                solution.SolveSnap()
                if solution.Converged() and np.isfinite(self.volts()).all():
                    return
        raise RunError("OpenDSS finds no power flow for the recorded set-points.")

    def volts(self) -> Complexes:
        """Of every node, and last of the ground."""
        return np.append(complexes(self.dss.Circuit.AllBusVolts()), 0)

    def node_number(self, bus: str, node: str | int) -> int:
        if str(node) == "0":
            return -1
        if (name := f"{bus}.{node}".lower()) not in self._node_numbers:
            raise RunError(f"The run names node {name}, which the stored model does not have.")
        return self._node_numbers[name]

    def ends(self, ports: Iterable[str]) -> Any:
        """The two node numbers of each port such as `bus.1.0`, shaped (2, ports)."""
        parts = (port.rsplit(".", 2) for port in ports)
        pairs = [(self.node_number(bus, a), self.node_number(bus, b)) for bus, a, b in parts]
        return np.array(pairs, int).reshape(-1, 2).T

    def across(self, ports: Iterable[str]) -> Complexes:
        return np.asarray(np.subtract(*self.volts()[self.ends(ports)]))

    def _numbered_nodes(self) -> dict[str, int]:
        return {name.lower(): n for n, name in enumerate(self.dss.Circuit.AllNodeNames())}

    def _give_every_node_a_voltage(self, bases_kv: Mapping[str, float]) -> None:
        dss = self.dss
        self.run("makebuslist")
        dss.Solution.SolveDirect()
        for name, volts in zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True):
            if not np.isfinite(volts):  # a dead section with no path to ground
                self.run(f'new "reactor.verify_{name}" phases=1 bus1="{name}" r=1e9 x=0')
        dss.Solution.SolveDirect()
        for name, base_kv in bases_kv.items():
            if dss.Circuit.SetActiveBus(name) >= 0 and not dss.Bus.kVBase():
                self.run(f'setkvbase bus="{name}" kvll={base_kv}')

    def _hold_controls(self, solved: bool) -> None:
        """Regulators and capacitors take the recorded positions. The others act at most once."""
        dss = self.dss
        triggered = [
            name
            for name in self.each("storage")
            if float(self.value("dischargetrigger")) or float(self.value("chargetrigger"))
        ]
        if not solved and (triggered or list(self.each(*_HELD_CONTROLS))):
            self.run("solve")
        self.run("set controlmode=off algorithm=normal miniterations=2")
        for _ in self.each(*_HELD_CONTROLS, *_STEPPED_CONTROLS):
            dss.CktElement.Enabled(False)
        for name in triggered:
            self.run(f'edit "{name}" dispmode=external')
        if dss.Solution.LoadModel() == _ADMITTANCE:
            self.run("set loadmodel=powerflow")
            for name in list(self.each("load", "generator", "pvsystem", "storage")):
                self.run(f'edit "{name}" model=2')
