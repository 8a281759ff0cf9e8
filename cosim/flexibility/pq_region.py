"""Each step's region of active and reactive import.

As in QuickFlex (arXiv 2107.00114), a polygon grows by pushing outwards across its edges. The region
in AC need not be convex, so each edge is then solved along its length, and bent where it must be.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim import status
from cosim.arrays import Complexes
from cosim.devices.base import State
from cosim.flexibility.dispatch import Dispatcher, PeriodDispatch
from cosim.grid.watch import Reading
from cosim.optimize.central import Central
from cosim.optimize.correction import Corrector
from cosim.optimize.period import PeriodModel
from cosim.problems.user_terms import UserTerms
from cosim.scenario.resolved import Scenario

GAIN_SHARE = 2e-3  # of the area: an edge whose push gains less is not pushed again
MAX_PUSHES = 64
LEAST_KVA = 0.01
STRAIGHT_SHARE, STRAIGHT_KVA = 1e-3, 0.05  # how far the AC image of an edge may lie from it
SHARES = (0.5, 0.25, 0.75)
MAX_BENDS = 6  # of one edge, each within the last
ALONG_PU = 3e-4  # an edge runs along a limit if both its ends are this near it


class Vertex(NamedTuple):
    import_kva: complex
    dispatch: PeriodDispatch

    @staticmethod
    def of(dispatch: PeriodDispatch) -> "Vertex":
        reading = dispatch.checks[0].reading
        return Vertex(complex(reading.import_kw, reading.import_kvar), dispatch)


@dataclass(frozen=True, eq=False)
class PqRegion:
    """Each part has an entry for each vertex, anticlockwise from that of the least kW."""

    import_kva: Complexes
    kva: Complexes
    readings: list[Reading]
    limits: list[int | None]
    """The network limit along the edge to the next vertex. None where only the devices bind."""
    flags: set[str]
    """Of the whole region."""


def regions(
    scenario: Scenario, period: PeriodModel, central: Central, user_terms: Sequence[UserTerms]
) -> Iterator[PqRegion]:
    """One a step, for devices that nobody has controlled before it."""
    stated = scenario.settings.controller
    corrector = Corrector(central, stated.max_rounds)
    unpaid = period.inverters if stated.reactive_losses == "ignored" else None
    for grid, states in zip(period.grids, _passive_states(scenario), strict=True):
        central.fleet.observe(states, None)
        yield _Search(
            Dispatcher(period, corrector, [grid], unpaid, user_terms), period.is_ac
        ).region()


def _passive_states(scenario: Scenario) -> Iterator[dict[str, State]]:
    kinds = {name: scenario.fleet.as_modelled(name) for name in scenario.fleet.by_kind}
    states = {name: kind.initial_state() for name, kind in kinds.items()}
    for step in range(scenario.timeline.steps):
        yield dict(states)
        now = scenario.outlook(step, 1)
        for name, kind in kinds.items():
            p_kw = kind.passive_kw(states[name], now)
            states[name] = kind.apply(states[name], p_kw, 0 * p_kw, now).state


class _Search:
    def __init__(self, dispatcher: Dispatcher, is_ac: bool) -> None:
        self._dispatcher, self._is_ac = dispatcher, is_ac
        self._flags = set(dispatcher.resting.checked.flags[0])

    def region(self) -> PqRegion:
        ring = self._grown()
        if self._is_ac and len(ring) > 1:
            points = np.array([vertex.import_kva for vertex in ring])
            size_kva = np.abs(points - points[:, None]).max()
            straight_kva = max(STRAIGHT_SHARE * size_kva, STRAIGHT_KVA)
            ring = [v for a, b in _edges(ring) for v in self._bent(a, b, straight_kva, MAX_BENDS)]
        first = int(np.argmin([vertex.import_kva.real for vertex in ring]))
        ring = ring[first:] + ring[:first]
        return PqRegion(
            np.array([vertex.import_kva for vertex in ring]),
            np.array([vertex.dispatch.kva[0] for vertex in ring]),
            [vertex.dispatch.checks[0].reading for vertex in ring],
            [_limit_along(a.dispatch, b.dispatch) for a, b in _edges(ring)],
            self._flags.union(*(vertex.dispatch.checked.flags[0] for vertex in ring)),
        )

    def _grown(self) -> list[Vertex]:
        resting = self._dispatcher.resting
        pushed = (self._pushed(1j**turn, resting) for turn in range(4))
        ring = _hull([Vertex.of(resting), *(vertex for vertex in pushed if vertex)])
        done: set[tuple[complex, complex]] = set()
        for _ in range(MAX_PUSHES if len(ring) > 1 else 0):
            left = [(a, b) for a, b in _edges(ring) if (a.import_kva, b.import_kva) not in done]
            if not left:
                break
            a, b = max(left, key=lambda edge: abs(edge[1].import_kva - edge[0].import_kva))
            start, end = a.import_kva, b.import_kva
            done.add((start, end))
            outward = -1j * (end - start) / abs(end - start)
            new = self._pushed(outward, self._between(a, b, 0.5).dispatch)
            if new and (gain_kva := ((new.import_kva - start) / outward).real) > LEAST_KVA:
                ring = _hull([*ring, new])
                area = polygon_area(np.array([vertex.import_kva for vertex in ring]))
                if gain_kva * abs(end - start) / 2 < GAIN_SHARE * area:
                    done |= {(start, new.import_kva), (new.import_kva, end)}
        return ring

    def _pushed(self, direction: complex, start: PeriodDispatch) -> Vertex | None:
        """The farthest point that way, if one is found that keeps the limits."""
        dispatcher, prices = self._dispatcher, np.array([-direction], complex)
        found = dispatcher.cheapest(prices, start)
        if self._is_ac and (found.pressed[0] or not found.checks[0].holds):
            found = dispatcher.cheapest(prices, found)
        found = dispatcher.mended(found)
        return Vertex.of(found) if found.checks[0].holds else None

    def _between(self, a: Vertex, b: Vertex, share: float) -> Vertex:
        first, last = a.dispatch, b.dispatch
        mixed = self._dispatcher.of(first.kva + share * (last.kva - first.kva))
        return Vertex.of(mixed._replace(pressed=[first.pressed[0] | last.pressed[0]]))

    def _bent(self, a: Vertex, b: Vertex, straight_kva: float, bends: int) -> list[Vertex]:
        """`a`, and the vertices that make the way to `b` straight and within limits in AC."""
        for share in SHARES:
            inside = self._between(a, b, share)
            held = inside.dispatch.checks[0].holds
            if held and _distance(inside.import_kva, a.import_kva, b.import_kva) <= straight_kva:
                continue
            inside = Vertex.of(self._dispatcher.mended(inside.dispatch))
            if bends and inside.dispatch.checks[0].holds:
                halves = ((a, inside), (inside, b))
                return [v for half in halves for v in self._bent(*half, straight_kva, bends - 1)]
            if not held:
                self._flags.add(status.NETWORK_RELAXED)
        return [a]


def _limit_along(first: PeriodDispatch, last: PeriodDispatch) -> int | None:
    checks = (first.checks[0], last.checks[0])
    excess_pu = np.min([check.by_limit_pu for check in checks], axis=0)
    near = [n for n in sorted(first.pressed[0] | last.pressed[0]) if excess_pu[n] > -ALONG_PU]
    return max(near, key=lambda number: round(excess_pu[number], 6), default=None)


def polygon_area(points: Complexes) -> float:
    centred = points - points[0]
    return float((centred.conj() * np.roll(centred, -1)).imag.sum() / 2)


def _edges(ring: Sequence[Vertex]) -> list[tuple[Vertex, Vertex]]:
    return list(zip(ring, [*ring[1:], ring[0]], strict=True))


def _distance(point: complex, start: complex, end: complex) -> float:
    share = ((point - start) / (end - start)).real if end != start else 0.0
    return abs(point - start - min(max(share, 0), 1) * (end - start))


def _hull(vertices: Sequence[Vertex]) -> list[Vertex]:
    """Andrew's monotone chain. Unlike Qhull, it takes a region that is a line or a point."""
    ordered = sorted(vertices, key=lambda v: (v.import_kva.real, v.import_kva.imag))
    ring: list[Vertex] = []
    for side in (ordered, ordered[::-1]):
        chain: list[Vertex] = []
        for vertex in side:
            while len(chain) > 1 and _turn(*(v.import_kva for v in (*chain[-2:], vertex))) <= 0:
                chain.pop()
            chain.append(vertex)
        ring += chain[:-1]
    for vertex in list(ring):  # drop those that add nothing but rounding
        at = next(place for place, other in enumerate(ring) if other is vertex)
        before, after = ring[at - 1].import_kva, ring[(at + 1) % len(ring)].import_kva
        if len(ring) > 1 and _distance(vertex.import_kva, before, after) < LEAST_KVA / 2:
            del ring[at]
    return ring or ordered[:1]


def _turn(first: complex, second: complex, third: complex) -> float:
    return ((second - first).conjugate() * (third - first)).imag
