"""How an optimum answers to the bounds of a program's border: all rows but its first statement's.

The duals say that of the objective. For any other linear function g'x of the optimum, it is the v
of one more solve with the optimality conditions' matrix: [[P, A'], [A, -W²]] [u, v] = [g, 0].
"""

from contextlib import suppress
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.arrays import Floats, Indices, Sparse, sums_by
from cosim.solver.conic import Matrices, Program, Rows

Triplets: TypeAlias = tuple[Indices, Indices, Floats]

REGULARIZATION = 1e-8
PIVOT_THRESHOLDS, MOST_RESIDUAL = (0.0, 0.1), 1e-4
SLACK_FROM_SQUARE = 1e4  # a row with more slack for each unit of its dual restrains nothing


class Marginals(Protocol):
    @property
    def duals(self) -> Floats:
        """By how much the cost falls for each unit by which the bound of a row rises."""

    def slopes(self, gradients: Floats) -> Floats:
        """For each row of gradients on the variables, that function's slope in each bound.

        NaN where the matrix cannot be factored, or has been released.
        """

    def release(self) -> None:
        """Free what only `slopes` needs."""


def border_of(program: Program) -> list[Rows]:
    return [*program.equalities[1:], *program.inequalities[1:], *program.cones[1:]]


class ActiveSetMarginals:
    """For a solver that keeps its factors to itself. Only the rows that bind are factored."""

    def __init__(
        self, program: Program, scaled: Matrices, x: Floats, z: Floats, unit_price: float
    ) -> None:
        """`x` and `z` are the solution of `scaled`."""
        kinds = program.equalities, program.inequalities, program.cones
        sizes = [len(rows.bound) for kind in kinds for rows in kind]
        self._blocks = [place > 0 for kind in kinds for place in range(len(kind))], sizes
        self._problem: Matrices | None = scaled
        self._x, self._z, self._unit_price = x, z, unit_price

    @cached_property
    def duals(self) -> Floats:
        return np.asarray(self._unit_price * self._z[np.repeat(*self._blocks)])

    def slopes(self, gradients: Floats) -> Floats:
        unknown = np.full((len(gradients), len(self.duals)), np.nan)
        if not self._problem:
            return unknown
        (matrix, (kept, source, weight)), count = self._conditions, len(self._x)
        for_x = np.zeros((matrix.shape[0], len(gradients)))
        for_x[:count] = gradients.T
        if (solved := _solved(matrix, for_x)) is None:
            return unknown
        by_row = [sums_by(source, v[kept] * weight, len(self._z)) for v in solved[count:].T]
        return np.asarray(np.array(by_row)[:, np.repeat(*self._blocks)])

    def release(self) -> None:
        self._problem = None
        self.__dict__.pop("_conditions", None)

    @cached_property
    def _conditions(self) -> tuple[Sparse, Triplets]:
        """Their matrix, and how its rows are mixed from the problem's."""
        problem = self._problem
        assert problem
        mixing, squares = _binding_rows(problem, problem.b - problem.a @ self._x, self._z)
        diagonal = np.append(np.full(len(self._x), REGULARIZATION), -squares - REGULARIZATION)
        return _symmetric(problem.upper_p, _mixed(problem.a, *mixing), diagonal), mixing


def _binding_rows(problem: Matrices, slack: Floats, dual: Floats) -> tuple[Triplets, Floats]:
    """Each as a mix of the problem's rows, in triplets, and how soft it is: its W².

    A cone that binds is stiff along its normal, and gives along its surface by its curvature.
    """
    first = problem.equalities + problem.inequalities
    squares = slack[:first].clip(0) / dual[:first].clip(1e-30)
    squares[: problem.equalities] = 0
    lines = np.flatnonzero(squares < SLACK_FROM_SQUARE)
    parts, softness = [(np.arange(len(lines)), lines, np.ones(len(lines)))], [squares[lines]]
    sizes = np.array(problem.cone_sizes, int)
    starts, made = first + np.cumsum(sizes) - sizes, len(lines)
    for size in np.unique(sizes):
        rows = starts[sizes == size, None] + np.arange(size)
        radius, price = np.linalg.norm(slack[rows[:, 1:]], axis=1), dual[rows[:, 0]].clip(1e-30)
        room = (slack[rows[:, 0]] - radius).clip(0)
        binds = room < SLACK_FROM_SQUARE * price
        rows, radius, price, room = rows[binds], radius[binds], price[binds], room[binds]
        outward = slack[rows[:, 1:]] / radius.clip(1e-30)[:, None]
        mix = np.zeros((len(rows), size, size))
        mix[:, 0, 0], mix[:, 0, 1:] = 1, -outward
        mix[:, 1:, 1:] = np.eye(size - 1) - outward[:, :, None] * outward[:, None]
        own = np.repeat(made + np.arange(rows.size), size)
        parts.append((own, np.repeat(rows, size, axis=0).ravel(), mix.ravel()))
        softness.append((np.column_stack([room, *[radius] * (size - 1)]) / price[:, None]).ravel())
        made += rows.size
    kept, source, weight = (np.concatenate(part) for part in zip(*parts, strict=True))
    return (kept, source, weight), np.concatenate(softness)


def _mixed(a: Sparse, kept: Indices, source: Indices, weight: Floats) -> Triplets:
    """Mixes of the rows of `a`. scipy's product would take longer than the factors do."""
    by_row = a.tocsr()
    counts = np.diff(by_row.indptr)[source]
    entry = np.repeat(by_row.indptr[source] + counts - np.cumsum(counts), counts)
    entry += np.arange(len(entry))
    return kept.repeat(counts), by_row.indices[entry], weight.repeat(counts) * by_row.data[entry]


def _symmetric(upper_p: Sparse, a: Triplets, diagonal: Floats) -> Sparse:
    """[[P, A'], [A, 0]], and the diagonal."""
    count, every = upper_p.shape[0], np.arange(len(diagonal))
    p_row, p_column = upper_p.indices, every[:count].repeat(np.diff(upper_p.indptr))
    below, off = a[0] + count, p_row != p_column
    row = np.concatenate([p_row, p_column[off], below, a[1], every])
    column = np.concatenate([p_column, p_row[off], a[1], below, every])
    value = np.concatenate([upper_p.data, upper_p.data[off], a[2], a[2], diagonal])
    return sp.csc_array((value, (row, column)), (len(every),) * 2)


def _solved(matrix: Sparse, right: Floats) -> Floats | None:
    """Pivots on the diagonal keep the factors sparse. Where rounding spoils them, others do."""
    options = {"SymmetricMode": True, "Equil": False}
    for threshold in PIVOT_THRESHOLDS:
        with suppress(RuntimeError):  # scipy's word for a singular matrix
            factors = splu(
                matrix, "MMD_AT_PLUS_A", threshold, relax=1, panel_size=1, options=options
            )
            residual = matrix @ (solved := factors.solve(right)) - right
            if (np.abs(residual).max(axis=0) <= MOST_RESIDUAL * np.abs(right).max(axis=0)).all():
                return np.asarray(solved)
    return None
