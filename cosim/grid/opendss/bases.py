"""Voltage bases for the buses that a model leaves without one."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from cosim.grid.opendss.syntax import quoted

_SQRT3 = math.sqrt(3)
_SAME_LEVEL = 0.1  # relative distance within which a rating belongs to a level in use


def ensure_voltage_bases(dss: Any, run: Callable[[str], None]) -> None:
    """Give each bus the nearest of the model's voltage levels. Bases already set are kept."""
    given_kv = [bus.kVBase() for bus in _buses(dss)]
    if all(given_kv):
        return
    in_use_kv = {base_kv * _SQRT3 for base_kv in given_kv if base_kv}
    further_kv = {
        rated_kv
        for rated_kv in _rated_levels_kv(dss)
        if not any(math.isclose(rated_kv, kv, rel_tol=_SAME_LEVEL) for kv in in_use_kv)
    }
    run(f"set voltagebases={sorted(in_use_kv | further_kv)}")
    run("calcvoltagebases")
    for bus, base_kv in zip(_buses(dss), given_kv, strict=True):
        if base_kv and not math.isclose(base_kv, bus.kVBase()):
            run(f"setkvbase bus={quoted(bus.Name())} kvln={base_kv!r}")


def _buses(dss: Any) -> Iterator[Any]:
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        yield dss.Bus


def _rated_levels_kv(dss: Any) -> set[float]:
    """Line-to-line levels, as `Set VoltageBases` takes them, of the sources and windings."""
    levels = {source.BasekV() * (_SQRT3 if source.Phases() == 1 else 1) for source in dss.Vsources}
    for transformer in dss.Transformers:
        single_phase = dss.CktElement.NumPhases() == 1
        nodes = dss.CktElement.NodeOrder()
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            # To ground or a neutral, as each half of a centre tap is.
            to_neutral = single_phase and not {*nodes[2 * winding : 2 * winding + 2]} <= {1, 2, 3}
            levels.add(transformer.kV() * (_SQRT3 if to_neutral else 1))
    dss.Circuit.SetActiveClass("AutoTrans")
    for name in dss.ActiveClass.AllNames():
        dss.Circuit.SetActiveElement(f"AutoTrans.{name}")
        to_line = _SQRT3 if dss.CktElement.NumPhases() == 1 else 1
        levels |= {float(kv) * to_line for kv in re.findall(r"[\d.]+", dss.Properties.Value("kVs"))}
    return levels
