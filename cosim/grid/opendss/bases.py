"""Voltage bases for the buses that a model leaves without one."""

import math
from typing import Any

_SQRT3 = math.sqrt(3)


def ensure_voltage_bases(dss: Any) -> None:
    """Give each bus the nearest of the model's voltage levels. Bases already set are kept."""
    given_kv = [bus.kVBase() for bus in _buses(dss)]
    if all(given_kv):
        return
    levels_kv = dss.Settings.VoltageBases() if any(given_kv) else []
    dss.Settings.VoltageBases(sorted({*levels_kv, *_rated_levels_kv(dss)}))
    dss.Text.Command("calcvoltagebases")
    for bus, base_kv in zip(_buses(dss), given_kv, strict=True):
        if base_kv and base_kv != bus.kVBase():
            dss.Text.Command(f'setkvbase bus="{bus.Name()}" kvln={base_kv!r}')


def _buses(dss: Any) -> Any:
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        yield dss.Bus


def _rated_levels_kv(dss: Any) -> set[float]:
    """Line-to-line levels, as `Set VoltageBases` takes them, of the sources and windings."""
    levels = {
        source.BasekV() * (_SQRT3 if source.Phases() == 1 else 1) for source in dss.Vsources
    }
    for transformer in dss.Transformers:
        single_phase = dss.CktElement.NumPhases() == 1
        nodes = dss.CktElement.NodeOrder()
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            rated_kv = transformer.kV()
            if not single_phase:
                levels.add(rated_kv)
            elif not {*nodes[2 * winding : 2 * winding + 2]} <= {1, 2, 3}:
                levels.add(rated_kv * _SQRT3)  # to ground or neutral, as each half of a centre tap
            else:
                levels.add(rated_kv)
    return levels
