"""Iterates kept from earlier solves, which shorten later ones. They never change an optimum."""

import base64
from collections.abc import Hashable
from dataclasses import astuple
from typing import Any

import numpy as np

from cosim.solver.structured.cones import Cones
from cosim.solver.structured.interior_point import Iterate, Waypoint

# An iterate nearer the optimum than these has too little room to follow the change.
GAP_FOR_MORE_ROWS = 0.02
GAP_FOR_NEXT_PLAN = 0.5


class WarmStarts:
    def __init__(self) -> None:
        self._last: dict[Hashable, Waypoint] = {}
        self.memory: dict[str, Any] | None = None
        """The start of the next plan. Kept as JSON, so that a resumed run starts from the same."""

    def take(self, task: Hashable, recurring: bool) -> Waypoint | None:
        """A `recurring` task is the next in a series of like ones."""
        if task in self._last or not recurring or not self.memory:
            return self._last.get(task)
        arrays = (np.frombuffer(base64.b64decode(text), "<f4") for text in self.memory["point"])
        point = Iterate(*(array.astype(float) for array in arrays))
        return Waypoint(point, Cones(*self.memory["cones"]), self.memory["gap"])

    def keep(self, task: Hashable, recurring: bool, path: list[Waypoint]) -> None:
        if task not in self._last and recurring:
            point, cones, gap = _last_beyond(path, GAP_FOR_NEXT_PLAN)
            texts = [base64.b64encode(array.astype("<f4").tobytes()).decode() for array in point]
            self.memory = {"point": texts, "cones": astuple(cones), "gap": gap}
        self._last = {task: _last_beyond(path, GAP_FOR_MORE_ROWS)}


def _last_beyond(path: list[Waypoint], gap: float) -> Waypoint:
    return next((waypoint for waypoint in reversed(path) if waypoint.gap >= gap), path[0])
