"""What each RegControl would make of a solution, read without letting it act."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.grid.opendss.primitives import as_complex

_SETTINGS = """vreg band r x ldc_z revvreg revband revr revx rev_z ptratio remoteptratio ctprim
    vlimit revthreshold maxtapchange"""
_MODES = ("reversible", "cogen", "revneutral")
_TAP_ROUNDING = 1e-6


@dataclass(frozen=True)
class Regulator:
    element: str
    winding: int
    """That it watches, from 0."""
    tap_winding: int
    is_delta: bool
    tap_range: tuple[float, float]
    pt_phase: str
    """A number from 1, "max" or "min"."""
    remote_bus: str
    modes: frozenset[str]
    """Those of `_MODES` that are on."""
    settings: dict[str, float]


def read_regulators(dss: Any) -> list[Regulator]:
    value, found = dss.Properties.Value, []
    for name in [control.Name() for control in dss.RegControls]:
        dss.RegControls.Name(name)
        owner = dss.RegControls.Transformer().rpartition(".")[2]
        winding, tap_winding = dss.RegControls.Winding(), dss.RegControls.TapWinding()
        settings = {key: float(value(key)) for key in _SETTINGS.split()}
        modes = frozenset(mode for mode in _MODES if value(mode).lower().startswith(("y", "t")))
        sensing = value("ptphase").lower(), value("bus")
        for element in (f"Transformer.{owner}", f"AutoTrans.{owner}"):
            if dss.Circuit.SetActiveElement(element) >= 0 and dss.CktElement.Enabled():
                is_delta = re.findall(r"\w+", value("conns"))[winding - 1].lower() == "delta"
                value("wdg", str(tap_winding))
                taps = float(value("mintap")), float(value("maxtap"))
                places = element, winding - 1, tap_winding - 1
                found.append(Regulator(*places, is_delta, taps, *sensing, modes, settings))
    return [regulator for regulator in found if regulator.settings["maxtapchange"]]


def would_move(dss: Any, regulator: Regulator) -> bool:
    """Whether it is outside its band in the engine's last solution, with a tap left to take."""
    if not (wanted := _wanted_direction(dss, regulator)):
        return False
    tap = _tap(dss, regulator)
    room = regulator.tap_range[1] - tap if wanted > 0 else tap - regulator.tap_range[0]
    return room > _TAP_ROUNDING


def _wanted_direction(dss: Any, regulator: Regulator) -> float:
    stated = regulator.settings
    dss.Circuit.SetActiveElement(regulator.element)
    phases, conductors = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    volts, amps = (
        as_complex(values).reshape(-1, conductors)[regulator.winding]
        for values in (dss.CktElement.Voltages(), dss.CktElement.Currents())
    )
    backward_kw = (volts @ amps.conj()).real / 1e3
    reverse = regulator.modes - {"revneutral"} and backward_kw > stated["revthreshold"]
    turns_round = reverse and "cogen" not in regulator.modes
    if turns_round and "revneutral" in regulator.modes:
        return float(np.sign(round(1 - _tap(dss, regulator), 6)))
    keys = "revvreg revband revr revx rev_z" if reverse else "vreg band r x ldc_z"
    target_v, band_v, r, x, z = (stated[key] for key in keys.split())

    local_v = _across(volts, phases, regulator.is_delta) / stated["ptratio"]
    if regulator.remote_bus:
        phase, seen_v = 0, _remote_v(dss, regulator) / stated["remoteptratio"]
    else:
        choices = {"max": np.abs(local_v).argmax(), "min": np.abs(local_v).argmin()}
        named = regulator.pt_phase
        phase = int(named) - 1 if named.isdigit() else choices[named]
        drop_a = amps[phase] / stated["ctprim"]
        seen_v = abs(local_v[phase] + (0 if z else complex(r, x) * drop_a)) - abs(drop_a) * z
    if 0 < stated["vlimit"] < abs(local_v[phase]):
        return -1
    if abs(target_v - seen_v) <= band_v / 2:
        return 0
    flipped = regulator.tap_winding != regulator.winding or turns_round
    return float(np.sign(target_v - seen_v)) * (-1 if flipped else 1)


def _across(volts: Any, phases: int, is_delta: bool) -> Any:
    """Each phase's winding voltage, from those of its conductors."""
    if is_delta and phases > 1:
        return volts[:phases] - np.roll(volts[:phases], -1)
    return volts[:phases] - volts[phases]


def _remote_v(dss: Any, regulator: Regulator) -> float:
    """At another bus, the control has one pair of conductors."""
    name, *spelled = regulator.remote_bus.split(".")
    dss.Circuit.SetActiveBus(name)
    at_node = dict(zip(dss.Bus.Nodes(), as_complex(dss.Bus.Voltages()), strict=True))
    first, second, *_ = *map(int, spelled or ["1"]), 0
    return float(abs(at_node.get(first, 0) - regulator.is_delta * at_node.get(second, 0)))


def _tap(dss: Any, regulator: Regulator) -> float:
    dss.Circuit.SetActiveElement(regulator.element)
    return float(re.findall(r"[-+.\deE]+", dss.Properties.Value("taps"))[regulator.tap_winding])
