"""A sparse quadratic program, assembled from arrays and handed straight to Clarabel."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cosim.arrays import Floats, Indices

# Clarabel aims at the first of each pair, and may stop at the second.
_TOLERANCES = ((1e-12, 1e-10), (1e-10, 1e-9), (1e-8, 1e-8))
# Columns that are nearly alike can break the factorization. Either of the last two gets past them.
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"static_regularization_constant": 1e-7, "max_step_fraction": 0.9, "max_iter": 500},
    {"equilibrate_enable": False},
)
_SOLVED = ("Solved", "AlmostSolved")


@dataclass(frozen=True, eq=False)
class Solution:
    values: Floats
    duals: Floats
    """For each row, how much the cost falls for each unit by which its bound rises."""
    cost: float


class Program:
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

    def solve(self) -> Solution | None:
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
        problem = (
            sparse.diags(2 * square[free], format="csc"),
            cost[free],
            matrix,
            np.r_[bound[order], -lower[floors], upper[ceilings]],
            [
                clarabel.ZeroConeT(equalities),
                clarabel.NonnegativeConeT(matrix.shape[0] - equalities),
            ],
        )
        for changes, (aim, enough) in product(_RETRIES, _TOLERANCES):
            if changes and "Infeasible" in self.status:
                break
            found = clarabel.DefaultSolver(*problem, _settings(aim, enough, changes)).solve()
            self.status = str(found.status)
            if self.status in _SOLVED:
                values[free] = found.x
                total = float(cost @ values + square @ values**2)
                return Solution(values, np.array(found.z)[row_place], total)
        return None


def _append(blocks: list[list[Any]], *arrays: ArrayLike) -> Indices:
    start, alike = sum(len(block[0]) for block in blocks), np.broadcast_arrays(*arrays)
    blocks.append([array.ravel() for array in alike])
    return start + np.arange(alike[0].size).reshape(alike[0].shape)


def _joined(blocks: list[list[Any]]) -> list[Any]:
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def _settings(aim: float, enough: float, changes: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, aim)
        setattr(settings, f"reduced_{name}", enough)
    for name, value in changes.items():
        setattr(settings, name, value)
    return settings
