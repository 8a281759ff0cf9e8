"""The positions of regulators and capacitors, in OpenDSS's own words."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, TypeAlias

from cosim.grid.opendss.syntax import quoted

Settings: TypeAlias = tuple[tuple[str, str], ...]
"""Pairs such as ("Transformer.reg1a", "wdg=2 tap=1.0375") and ("Capacitor.c83", "states=[1]")."""

_HUNTING_ITERATIONS = 8
_OTHER_CONTROLS = {
    "espvlcontrol", "expcontrol", "fuse", "gendispatcher", "invcontrol", "recloser", "relay",
    "storagecontroller", "swtcontrol", "upfccontrol",
}  # fmt: skip


def other_controls(dss: Any) -> list[str]:
    """Controls that would change the circuit in ways that a result folder cannot record."""
    names = dss.Circuit.AllElementNames()
    return [name for name in names if name.partition(".")[0].lower() in _OTHER_CONTROLS]


class Controls:
    """Reads and sets every regulated winding and every capacitor of one circuit."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        windings = [
            (control.Transformer().lower().rpartition(".")[2], control.TapWinding())
            for control in dss.RegControls
        ]
        self._windings = [
            (element, winding)
            for name, winding in dict.fromkeys(windings)
            for element in (f"Transformer.{name}", f"AutoTrans.{name}")
            if dss.Circuit.SetActiveElement(element) >= 0 and dss.CktElement.Enabled()
        ]
        self._capacitors = [capacitor.Name() for capacitor in dss.Capacitors]
        # The engine's clock stands still between steps, so a dead time would never run out, and
        # whether a capacitor had ever opened would decide which control acts first.
        for control in dss.CapControls:
            control.DeadTime(0)

    @property
    def elements(self) -> list[str]:
        regulators = dict.fromkeys(element for element, _ in self._windings)
        return [*regulators, *(f"Capacitor.{name}" for name in self._capacitors)]

    def read(self) -> Settings:
        dss, settings = self._dss, []
        for element, winding in self._windings:
            dss.Circuit.SetActiveElement(element)
            taps = re.findall(r"[-+.\deE]+", dss.Properties.Value("taps"))
            settings.append((element, f"wdg={winding} tap={float(taps[winding - 1]):.10g}"))
        for name in self._capacitors:
            dss.Capacitors.Name(name)
            closed = not all(
                dss.CktElement.IsOpen(1, phase + 1) for phase in range(dss.CktElement.NumPhases())
            )
            states = " ".join(str(int(state and closed)) for state in dss.Capacitors.States())
            settings.append((f"Capacitor.{name}", f"states=[{states}]"))
        return tuple(settings)

    def write(self, settings: Settings) -> None:
        for command in setting_commands(settings):
            self._dss.Text.Command(command)

    def hunting(self) -> list[str]:
        """The elements that still move in a few more control iterations."""
        solution, seen = self._dss.Solution, set(self.read())
        self._dss.Text.Command("_initsnap")  # a command clears the engine's failed state
        for _ in range(_HUNTING_ITERATIONS):
            solution.SolveNoControl()
            solution.SampleControlDevices()
            solution.DoControlActions()
            seen |= set(self.read())
        positions = Counter(element for element, _ in seen)
        positions.subtract(element for element, _ in self.read())
        return sorted(+positions)


def setting_commands(settings: Settings) -> Iterator[str]:
    for element, setting in settings:
        yield f"edit {quoted(element)} {setting}"
        if setting.startswith("states"):
            # A CapControl reads the terminal's switch, not the states.
            yield f"{'close' if '1' in setting else 'open'} {quoted(element)} 1"
