"""A sparse quadratic program, assembled from arrays and handed straight to Clarabel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cosim.arrays import Floats, Indices
from cosim.solver.conic import Matrices
from cosim.solver.ladder import climb


@dataclass(frozen=True, eq=False)
class QuadraticSolution:
    values: Floats
    duals: Floats
    """For each row, how much the cost falls for each unit by which its bound rises."""
    cost: float


class QuadraticProgram:
    """Variables and rows are arrays of indices, of any shape. All arguments are broadcast."""

    def __init__(self) -> None:
        self._variables: list[list[Any]] = []
        self._rows: list[list[Any]] = []
        self._terms: list[list[Any]] = []
        self.status = "unsolved"

    def variables(
        self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0, square: ArrayLike = 0
    ) -> Indices:
        """Each adds `cost` x + `square` x² to what is minimized."""
        return _append(self._variables, lower, upper, cost, square)

    def rows(self, bound: ArrayLike, equal: bool = False) -> Indices:
        """The terms of each add up to at most its bound, or to exactly that."""
        return _append(self._rows, bound, equal)

    def add(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike = 1) -> None:
        self._terms.append([a.ravel() for a in np.broadcast_arrays(rows, variables, factors)])

    def solve(self) -> QuadraticSolution | None:
        """None if there is no solution; `status` then says why."""
        lower, upper, cost, square = (part.astype(float) for part in _joined(self._variables))
        (bound, equal), (row, column, factor) = _joined(self._rows), _joined(self._terms)
        # An interior-point method needs room, so variables that have none become constants.
        free = lower < upper
        values, place = np.where(free, 0.0, lower), np.cumsum(free) - 1
        bound = bound - np.bincount(row, factor * values[column], len(bound))
        kept = free[column] & (factor != 0)
        floors, ceilings = (np.flatnonzero(free & np.isfinite(end)) for end in (lower, upper))
        order = np.argsort(~equal, kind="stable")
        row_place, ends = np.argsort(order), np.r_[floors, ceilings]
        matrix = sparse.csc_matrix(
            (
                np.r_[factor[kept], -np.ones(len(floors)), np.ones(len(ceilings))],
                (
                    np.r_[row_place[row[kept]], len(bound) + np.arange(len(ends))],
                    place[np.r_[column[kept], ends]],
                ),
            ),
            shape=(len(bound) + len(ends), free.sum()),
        )
        equalities = int(equal.sum())
        curvature = sparse.diags(2 * square[free], format="csc")
        bounds = np.r_[bound[order], -lower[floors], upper[ceilings]]
        counts = equalities, matrix.shape[0] - equalities
        found = climb(
            Matrices(curvature, cost[free], 0.0, matrix, bounds, *counts, []), precise=True
        )
        self.status = found.statuses[-1]
        if not found.is_solved:
            return None
        values[free] = found.x
        total = float(cost @ values + square @ values**2)
        return QuadraticSolution(values, found.duals[row_place], total)


def _append(blocks: list[list[Any]], *arrays: ArrayLike) -> Indices:
    start, alike = sum(len(block[0]) for block in blocks), np.broadcast_arrays(*arrays)
    blocks.append([array.ravel() for array in alike])
    return start + np.arange(alike[0].size).reshape(alike[0].shape)


def _joined(blocks: list[list[Any]]) -> list[Any]:
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
