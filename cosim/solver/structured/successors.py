"""Finds each variable and row of a fleet one step later, so that a plan can start from the last."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Indices
from cosim.solver.structured.fleet_matrices import FleetMatrices


class Successors(NamedTuple):
    """For each, the number of its like in the next step. One that has none keeps its own."""

    columns: Indices
    links: Indices
    inequalities: Indices
    cones: Indices

    @classmethod
    def of(cls, fleet: FleetMatrices) -> "Successors":
        stated = len(fleet.steps) - fleet.links.shape[0]
        links = _next_likes(fleet.steps[stated:])
        columns = np.append(_next_likes(fleet.steps[:stated]), stated + links)
        _, inequalities, cones = fleet.row_steps
        return cls(columns, links, _next_likes(inequalities), _next_likes(cones))

    def after(self, steps: int) -> "Successors":
        later: list[Indices] = [np.arange(len(one)) for one in self]
        for _ in range(steps):
            later = [one[so_far] for one, so_far in zip(self, later, strict=True)]
        return Successors(*later)


def _next_likes(steps: Indices) -> Indices:
    """Two steps with equally many items have the same ones, in the same order."""
    order, counts = np.argsort(steps, kind="stable"), np.append(np.bincount(steps), 0)
    count = counts[steps[order]]
    likes = np.empty_like(order)
    likes[order] = order[np.arange(len(order)) + count * (count == counts[steps[order] + 1])]
    return likes
