"""Iterates kept from earlier solves, which shorten later ones. They never change an optimum."""

import base64
from collections.abc import Hashable
from dataclasses import astuple
from typing import Any

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.interior_point import Iterate, Minimum, Waypoint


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
        labels = np.frombuffer(base64.b64decode(self.memory.get("labels", "")), "<i8")
        return Waypoint(point, Cones(*self.memory["cones"]), self.memory["gap"], labels)

    def keep(self, task: Hashable, recurring: bool, found: Minimum) -> None:
        if task not in self._last and recurring:
            point, cones, gap, labels = found.for_next_plan
            self.memory = {
                "point": [_text(array.astype("<f4")) for array in point],
                "cones": astuple(cones),
                "gap": gap,
                "labels": _text(labels.astype("<i8")),
            }
        self._last = {task: found.for_more_rows}


def _text(array: Floats | Indices) -> str:
    return base64.b64encode(array.tobytes()).decode()
