"""Each bus's voltage base, held against the ratings of the transformers and sources around it."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.grid.opendss.syntax import quoted
from cosim.readers.tables import listing

_SQRT3 = math.sqrt(3)
_SAME_LEVEL = 0.1  # relative distance within which a rating belongs to a level in use
_SAME_RATING = 0.01
_ENGINE_DEFAULT_KV = (0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0)
_LIVE_PU = 0.3


def ensure_voltage_bases(dss: Any, run: Callable[[str], None]) -> None:
    """Give each bus the nearest of the model's voltage levels. Bases that it states are kept."""
    given_kv = [bus.kVBase() for bus in _buses(dss)]
    if tuple(dss.Settings.VoltageBases()) == _ENGINE_DEFAULT_KV and any(given_kv):
        for index, *_ in _unfitting(dss, _SAME_RATING):  # the engine guessed from its own list
            given_kv[index] = 0
    if all(given_kv):
        return
    in_use_kv = {base_kv * _SQRT3 for base_kv in given_kv if base_kv}
    further_kv = {
        rated_kv
        for _, rated_kv in _rated_levels_kv(dss)
        if not any(math.isclose(rated_kv, kv, rel_tol=_SAME_LEVEL) for kv in in_use_kv)
    }
    run(f"set voltagebases={sorted(in_use_kv | further_kv)}")
    run("calcvoltagebases")
    for bus, base_kv in zip(_buses(dss), given_kv, strict=True):
        if base_kv and not math.isclose(base_kv, bus.kVBase()):
            run(f"setkvbase bus={quoted(bus.Name())} kvln={base_kv!r}")


def bases_kv(dss: Any) -> dict[str, float]:
    """Line to line, of the buses that have one."""
    return {bus.Name(): bus.kVBase() * _SQRT3 for bus in _buses(dss) if bus.kVBase()}


def doubts_of_bases(dss: Any, written_kv: dict[str, float]) -> Iterator[str]:
    """Of a prepared and solved circuit. `written_kv` are the bases that its script left."""
    now_kv = bases_kv(dss)
    if moved := [b for b, kv in written_kv.items() if not math.isclose(kv, now_kv.get(b, kv))]:
        yield (
            f"the script sets no VoltageBases, so OpenDSS gives {listing(moved, 3)} a base from "
            f"its own list, such as {written_kv[moved[0]]:.4g} kV. cosim takes the rated "
            f"{now_kv[moved[0]]:.4g} kV. To confirm, add Set VoltageBases before CalcVoltageBases."
        )
    if unfitting := list(_unfitting(dss, _SAME_LEVEL)):
        _, first, rated_kv = unfitting[0]
        yield (
            f"{listing([name for _, name, _ in unfitting], 3)}: the base of the first is "
            f"{now_kv[first]:.4g} kV, but its transformer or source is rated {rated_kv:.4g} kV, "
            f"so a healthy voltage shows as {rated_kv / now_kv[first]:.2f} pu. Add the level to "
            "Set VoltageBases, line to line, or correct the rating."
        )


def _buses(dss: Any) -> Iterator[Any]:
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        yield dss.Bus


def _unfitting(dss: Any, tolerance: float) -> Iterator[tuple[int, str, float]]:
    """The index, name and nearest rating of each live bus whose base fits no rating of its zone."""
    zone_of, rated_kv = _zones(dss), defaultdict(set)
    for name, level_kv in _rated_levels_kv(dss, as_delta_too=True):
        rated_kv[zone_of.get(name)].add(level_kv)
    for index, bus in enumerate(_buses(dss)):
        base_kv, levels_kv = bus.kVBase() * _SQRT3, rated_kv[zone_of[bus.Name().lower()]]
        if levels_kv and not any(math.isclose(base_kv, kv, rel_tol=tolerance) for kv in levels_kv):
            nearest_kv = min(levels_kv, key=lambda kv: abs(kv - base_kv))
            if base_kv and max(bus.VMagAngle()[::2]) > _LIVE_PU * 1e3 * nearest_kv / _SQRT3:
                yield index, bus.Name(), nearest_kv


def _zones(dss: Any) -> dict[str, int]:
    """A number for each bus, which it shares with those that it reaches without a transformer."""
    index = {name.lower(): number for number, name in enumerate(dss.Circuit.AllBusNames())}
    joined = [
        [index[_bus_of(end)] for end in dss.CktElement.BusNames()]
        for elements in (dss.Lines, dss.Reactors, dss.Capacitors)
        for _ in elements
    ]
    ends = np.array([(pair[0], pair[-1]) for pair in joined], int).reshape(-1, 2).T
    graph = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(index), len(index)))
    return dict(zip(index, connected_components(graph, directed=False)[1].tolist(), strict=True))


def _bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


def _rated_levels_kv(dss: Any, as_delta_too: bool = False) -> Iterator[tuple[str, float]]:
    """Each source's and winding's bus and level, line to line as `Set VoltageBases` takes it.

    A centre-tapped winding may be one side of a delta, whose level is that of both halves.
    """
    for source in dss.Vsources:
        to_line = _SQRT3 if source.Phases() == 1 else 1
        yield _bus_of(dss.CktElement.BusNames()[0]), source.BasekV() * to_line
    for transformer in dss.Transformers:
        single_phase = dss.CktElement.NumPhases() == 1
        nodes, buses = dss.CktElement.NodeOrder(), list(map(_bus_of, dss.CktElement.BusNames()))
        for winding, bus in enumerate(buses):
            transformer.Wdg(winding + 1)
            # To ground or a neutral, as each half of a centre tap is.
            to_neutral = single_phase and not {*nodes[2 * winding : 2 * winding + 2]} <= {1, 2, 3}
            yield bus, transformer.kV() * (_SQRT3 if to_neutral else 1)
            if as_delta_too and to_neutral and buses.count(bus) > 1:
                yield bus, 2 * transformer.kV()
    dss.Circuit.SetActiveClass("AutoTrans")
    for name in dss.ActiveClass.AllNames():
        dss.Circuit.SetActiveElement(f"AutoTrans.{name}")
        to_line = _SQRT3 if dss.CktElement.NumPhases() == 1 else 1
        ratings_kv = re.findall(r"[\d.]+", dss.Properties.Value("kVs"))
        for bus, kv in zip(dss.CktElement.BusNames(), ratings_kv, strict=False):
            yield _bus_of(bus), float(kv) * to_line
