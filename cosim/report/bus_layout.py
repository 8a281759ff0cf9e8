"""Where each bus stands on a map."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.arrays import Floats


@dataclass(frozen=True, eq=False)
class BusLayout:
    xy: pd.DataFrame
    """By bus."""
    geographic: bool
    """Whether the model gave the coordinates."""

    @classmethod
    def of(cls, buses: pd.DataFrame, branches: pd.DataFrame) -> "BusLayout":
        """By the coordinates, if a quarter of the buses have them. Otherwise as a tree.

        A bus without coordinates stands on a neighbour. The first bus is the source.
        """
        xy = buses.set_index("bus")[["x", "y"]].astype(float)
        neighbours: defaultdict[str, list[str]] = defaultdict(list)
        for start, end in zip(branches["from_bus"], branches["to_bus"], strict=True):
            neighbours[start].append(end)
            neighbours[end].append(start)
        placed = xy.dropna()
        if 4 * len(placed) < len(xy) or len(placed.drop_duplicates()) < 2:
            return cls(_tree(list(xy.index), neighbours).reindex(xy.index), geographic=False)
        stands_on: dict[str, str] = {}
        for bus, parent in _spread(placed.index, neighbours, {}).items():
            stands_on[bus] = bus if parent is None else stands_on[parent]
        return cls(xy.reindex(xy.index.map(stands_on)).set_axis(xy.index), geographic=True)

    def paths(self, branches: pd.DataFrame) -> tuple[Floats, Floats]:
        """The x and y of all the branches as one line with gaps. A tree's turn a corner."""
        start, end = (self.xy.reindex(branches[side]).to_numpy() for side in ("from_bus", "to_bus"))
        points = [start, end, np.full_like(start, np.nan)]
        if not self.geographic:
            outward = start[:, :1] <= end[:, :1]
            near, far = np.where(outward, start, end), np.where(outward, end, start)
            points.insert(1, np.c_[near[:, 0], far[:, 1]])
        x, y = np.stack(points, axis=1).reshape(-1, 2).T
        return x, y


def _spread(
    roots: Iterable[str], neighbours: dict[str, list[str]], parents: dict[str, str | None]
) -> dict[str, str | None]:
    """Add each bus that the roots reach to `parents`, nearest first."""
    queue = [root for root in roots if root not in parents]
    parents |= dict.fromkeys(queue)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in parents:
                parents[other] = bus
                queue.append(other)
    return parents


def _tree(buses: list[str], neighbours: dict[str, list[str]]) -> pd.DataFrame:
    """x counts branches from the source. The largest subtree goes straight on; others go below."""
    parents: dict[str, str | None] = {}
    for bus in buses:
        _spread([bus], neighbours, parents)
    children: defaultdict[str | None, list[str]] = defaultdict(list)
    size: dict[str, int] = {}
    for bus in reversed(parents):
        size[bus] = 1 + sum(size[child] for child in children[bus])
        children[parents[bus]].append(bus)
    places, row = {}, 0
    stack = [(root, 0) for root in children[None]]
    while stack:
        bus, depth = stack.pop()
        places[bus] = (depth, -row)
        stack += [(child, depth + 1) for child in sorted(children[bus], key=size.__getitem__)]
        row += not children[bus]
    return pd.DataFrame.from_dict(places, orient="index", columns=["x", "y"], dtype=float)
