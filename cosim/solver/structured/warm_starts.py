"""Iterates kept from earlier solves, which shorten later ones. They never change an optimum."""

from collections.abc import Hashable
from dataclasses import astuple
from typing import Any

from cosim.arrays import packed, unpacked
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.interior_point import Iterate, Waypoint

NEXT_PLAN_GAP = 0.3  # with less, the iterate has too little room to follow new prices


class WarmStarts:
    def __init__(self) -> None:
        self._last: dict[Hashable, Waypoint] = {}
        self.memory: dict[str, Any] | None = None
        """The start of the next plan. Kept as JSON, so that a resumed run starts from the same."""

    def take(self, task: Hashable, recurring: bool) -> Waypoint | None:
        """A `recurring` task is the next in a series of like ones."""
        memory = self.memory or {}  # an earlier release kept other keys
        if task in self._last or not recurring or "slack_less_dual" not in memory:
            return self._last.get(task)
        x, difference = (unpacked(memory[key], "<f4") for key in ("x", "slack_less_dual"))
        cones = Cones(*memory["cones"])
        point = Iterate(x.astype(float), *cones.centred(difference.astype(float), NEXT_PLAN_GAP))
        return Waypoint(point, cones, NEXT_PLAN_GAP, unpacked(memory["labels"], "<i8"))

    def keep(self, task: Hashable, recurring: bool, waypoint: Waypoint) -> None:
        self._last = {task: waypoint}
        if recurring:
            x, slack, dual = waypoint.point
            self.memory = {
                "x": packed(x, "<f4"),
                "slack_less_dual": packed(slack - dual, "<f4"),
                "cones": astuple(waypoint.cones),
                "labels": packed(waypoint.labels, "<i8"),
            }
