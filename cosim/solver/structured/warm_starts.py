"""Iterates kept from earlier solves, which shorten later ones. They never change an optimum."""

from collections.abc import Hashable
from dataclasses import astuple
from typing import Any

from cosim.arrays import packed, unpacked
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.interior_point import Iterate, Waypoint

# The room that an iterate needs to follow new prices. A longer plan changes less, and needs less.
NEXT_PLAN_GAP, UP_TO_STEPS = 0.3, 12


class WarmStarts:
    def __init__(self) -> None:
        self._last: dict[Hashable, Waypoint] = {}
        self.memory: dict[str, Any] | None = None
        """The start of the next plan. Kept as JSON, so that a resumed run starts from the same."""

    def take(self, task: Hashable, steps: range | None) -> Waypoint | None:
        """A task with `steps` is the next in a series of like ones, whose horizon moves on."""
        memory = self.memory or {}  # an earlier release kept other keys
        if task in self._last or not steps or "first_step" not in memory:
            return self._last.get(task)
        x, difference = (unpacked(memory[key], "<f4") for key in ("x", "slack_less_dual"))
        cones, gap = Cones(*memory["cones"]), NEXT_PLAN_GAP * min(UP_TO_STEPS / len(steps), 1)
        point = Iterate(x.astype(float), *cones.centred(difference.astype(float), gap))
        labels = unpacked(memory["labels"], "<i8")
        return Waypoint(point, cones, gap, labels, steps.start - memory["first_step"])

    def keep(self, task: Hashable, steps: range | None, waypoint: Waypoint) -> None:
        self._last = {task: waypoint}
        if steps:
            x, slack, dual = waypoint.point
            self.memory = {
                "first_step": steps.start,
                "x": packed(x, "<f4"),
                "slack_less_dual": packed(slack - dual, "<f4"),
                "cones": astuple(waypoint.cones),
                "labels": packed(waypoint.labels, "<i8"),
            }
