"""How an optimum answers to the bounds of a program's border: all rows but its first statement's.

The duals say that of the objective. For any other linear function g'x of the optimum, it is the v
of one more solve with the optimality conditions' matrix: [[P, A'], [A, -W²]] [u, v] = [g, 0].
"""

from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.arrays import Floats, Indices, Sparse, sums_by
from cosim.solver.conic import Matrices, Program, Rows

Triplets: TypeAlias = tuple[Indices, Indices, Floats]

REGULARIZATION = 1e-8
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
        if not self._factored:
            return np.full((len(gradients), len(self.duals)), np.nan)
        factors, (kept, source, weight), count = self._factored
        for_x = np.zeros((len(gradients), factors.shape[0]))
        for_x[:, :count] = gradients
        of_kept, is_border = factors.solve(for_x.T)[count:].T, np.repeat(*self._blocks)
        return np.array(
            [sums_by(source, v[kept] * weight, len(self._z))[is_border] for v in of_kept]
        )

    def release(self) -> None:
        self._problem = None
        self.__dict__.pop("_factored", None)

    @cached_property
    def _factored(self) -> tuple[Any, Triplets, int] | None:
        if not self._problem:
            return None
        problem, count = self._problem, len(self._x)
        mixing, squares = _binding_rows(problem, problem.b - problem.a @ self._x, self._z)
        rows = _mixed(problem.a, *mixing)
        diagonal = np.append(np.full(count, REGULARIZATION), -squares - REGULARIZATION)
        try:
            return _factors(problem.upper_p, rows, diagonal), mixing, count
        except RuntimeError:  # scipy's word for a singular matrix
            return None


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


def _factors(upper_p: Sparse, a: Triplets, diagonal: Floats) -> Any:
    """The matrix is quasi-definite, so any order of pivots on its diagonal will do."""
    count, every = upper_p.shape[0], np.arange(len(diagonal))
    p_row, p_column = upper_p.indices, every[:count].repeat(np.diff(upper_p.indptr))
    below, off = a[0] + count, p_row != p_column
    row = np.concatenate([p_row, p_column[off], below, a[1], every])
    column = np.concatenate([p_column, p_row[off], a[1], below, every])
    value = np.concatenate([upper_p.data, upper_p.data[off], a[2], a[2], diagonal])
    matrix = sp.csc_array((value, (row, column)), (len(every),) * 2)
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)
