"""The positions of regulators and capacitors, in OpenDSS's own words."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

from cosim.grid.opendss.syntax import quoted

Settings: TypeAlias = tuple[tuple[str, str], ...]
"""Pairs such as ("Transformer.reg1a", "wdg=2 tap=1.0375") and ("Capacitor.c83", "states=[1]").

A bank with only some phases open says so in a comment: "states=[1] ! open 2".
"""

_HUNTING_ITERATIONS = 8
_OPEN_PHASES = " ! open "
_OTHER_CONTROLS = {
    "espvlcontrol", "expcontrol", "fuse", "gendispatcher", "invcontrol", "recloser", "relay",
    "storagecontroller", "swtcontrol", "upfccontrol",
}  # fmt: skip


def other_controls(dss: Any) -> list[str]:
    """Controls that would change the circuit in ways that a result folder cannot record."""
    return enabled_elements(dss, _OTHER_CONTROLS)


def enabled_elements(dss: Any, classes: Iterable[str]) -> list[str]:
    names = []
    for kind in sorted(classes):
        dss.Circuit.SetActiveClass(kind)
        more = dss.ActiveClass.First()
        while more > 0:
            if dss.CktElement.Enabled():
                names.append(dss.CktElement.Name())
            more = dss.ActiveClass.Next()
    return names


def elements_with(dss: Any, kind: str, *keys: str) -> list[str]:
    """The elements in which one of these numbers is not zero."""
    names = []
    for name in enabled_elements(dss, [kind]):
        dss.Circuit.SetActiveElement(name)
        if any(float(dss.Properties.Value(key)) for key in keys):
            names.append(name)
    return names


def triggered_storage(dss: Any) -> list[str]:
    return elements_with(dss, "storage", "dischargetrigger", "chargetrigger")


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

    @property
    def elements(self) -> list[str]:
        regulators = dict.fromkeys(element for element, _ in self._windings)
        return [*regulators, *(f"Capacitor.{name}" for name in self._capacitors)]

    @cached_property
    def _tap_steps_pu(self) -> list[float]:
        return [_tap_step_pu(self._dss, *winding) for winding in self._windings]

    def read(self) -> Settings:
        dss, settings = self._dss, []
        for element, winding in self._windings:
            dss.Circuit.SetActiveElement(element)
            taps = re.findall(r"[-+.\deE]+", dss.Properties.Value("taps"))
            settings.append((element, f"wdg={winding} tap={float(taps[winding - 1]):.10g}"))
        for name in self._capacitors:
            dss.Capacitors.Name(name)
            phases = range(1, dss.CktElement.NumPhases() + 1)
            opened = [str(phase) for phase in phases if dss.CktElement.IsOpen(1, phase)]
            closed = len(opened) < len(phases)
            states = " ".join(str(int(state and closed)) for state in dss.Capacitors.States())
            partly = _OPEN_PHASES + " ".join(opened) if opened and closed else ""
            settings.append((f"Capacitor.{name}", f"states=[{states}]{partly}"))
        return tuple(settings)

    def write(self, settings: Settings) -> None:
        for command in setting_commands(settings):
            self._dss.Text.Command(command)

    def taps_between(self, before: Settings, after: Settings) -> int:
        taps = 0
        # The capacitors come after the regulators, and have no tap step.
        for step_pu, (_, old), (_, new) in zip(self._tap_steps_pu, before, after, strict=False):
            if old != new:
                move_pu = abs(float(new.rpartition("=")[2]) - float(old.rpartition("=")[2]))
                taps += max(round(move_pu / step_pu), 1) if step_pu else 1
        return taps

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


def _tap_step_pu(dss: Any, element: str, winding: int) -> float:
    dss.Circuit.SetActiveElement(element)
    dss.Properties.Value("wdg", str(winding))
    most, least, count = (float(dss.Properties.Value(k)) for k in ("maxtap", "mintap", "numtaps"))
    return (most - least) / count if count else 0.0


def setting_commands(settings: Settings) -> Iterator[str]:
    for element, whole in settings:
        setting, _, opened = whole.partition(_OPEN_PHASES)
        yield f"edit {quoted(element)} {setting}"
        if setting.startswith("states"):
            # A CapControl reads the terminal's switch, not the states.
            yield f"{'close' if '1' in setting else 'open'} {quoted(element)} 1"
            yield from (f"open {quoted(element)} 1 {phase}" for phase in opened.split())
