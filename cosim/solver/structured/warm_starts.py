"""Iterates kept from earlier solves, which shorten later ones. They never change an optimum."""

import base64
from collections.abc import Hashable
from dataclasses import astuple
from typing import Any

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.cones import Cones
from cosim.solver.structured.interior_point import Iterate, Waypoint

GAP_FOR_NEXT_PLAN = 0.3  # with less, the iterate has too little room to follow new prices


class WarmStarts:
    def __init__(self) -> None:
        self._last: dict[Hashable, Waypoint] = {}
        self._of_series: Waypoint | None = None

    def take(self, task: Hashable, recurring: bool) -> Waypoint | None:
        """A `recurring` task is the next in a series of like ones."""
        if task in self._last or not recurring or not self._of_series:
            return self._last.get(task)
        point, cones, _, labels = self._of_series
        x, slack, dual = (array.astype(float) for array in point)
        centred = Iterate(x, *cones.centred(slack, dual, GAP_FOR_NEXT_PLAN))
        return Waypoint(centred, cones, GAP_FOR_NEXT_PLAN, labels)

    def keep(self, task: Hashable, recurring: bool, waypoint: Waypoint) -> None:
        self._last = {task: waypoint}
        if recurring:  # rounded as in `memory`, so that a resumed run starts from the same
            rounded = Iterate(*(array.astype("<f4") for array in waypoint.point))
            self._of_series = waypoint._replace(point=rounded)

    @property
    def memory(self) -> dict[str, Any] | None:
        """The start of the next plan, as JSON."""
        if not self._of_series:
            return None
        point, cones, gap, labels = self._of_series
        texts = [_text(array) for array in point]
        return {"point": texts, "cones": astuple(cones), "gap": gap, "labels": _text(labels)}

    @memory.setter
    def memory(self, memory: dict[str, Any] | None) -> None:
        self._of_series = None
        if memory and "labels" in memory:  # without them, its rows cannot be told apart
            point = Iterate(*(_array(text, "<f4") for text in memory["point"]))
            labels = _array(memory["labels"], "<i8")
            self._of_series = Waypoint(point, Cones(*memory["cones"]), memory["gap"], labels)


def _text(array: Floats | Indices) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _array(text: str, dtype: str) -> Any:
    return np.frombuffer(base64.b64decode(text), dtype)
