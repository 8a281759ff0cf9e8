"""Factors G Z G' + W², the dense matrix of the rows that tie the fleet's blocks together.

Each cone's radius meets only that cone's other two rows, so it is eliminated by hand, and a third
of the dense matrix is saved. In a vector, the radii follow the dense rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from cosim.arrays import Floats, Indices
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.unsuited import UnsuitedError

REGULARIZATION = 1e-9
EXTRA_DIAGONAL = (0.0, 1e-13, 1e-11, 1e-9, 1e-7)


class TiedFactor(NamedTuple):
    """The Cholesky factor L."""

    upper: Floats
    """The transpose of its dense part."""
    parts: Indices
    """For each cone, its two dense rows."""
    radii: Floats
    """For each cone, the column of its radius: the entries in those two rows, then the pivot."""


@kernel
def add_scaling(tied: TiedFactor, diagonal: Floats, conic: Floats) -> None:
    """Add W² to the Schur complement in `tied.upper`, and eliminate the radii.

    W² is the sum of `diagonal`, over all tied rows, and the cones' blocks in `conic`.
    """
    upper, parts, radii = tied
    for k in range(len(upper)):
        upper[k, k] += diagonal[k] + REGULARIZATION
    for k in range(len(parts)):
        one, other = parts[k, 0], parts[k, 1]
        row, column = (one, other) if one < other else (other, one)
        root = math.sqrt(conic[0, k] + diagonal[len(upper) + k] + REGULARIZATION)
        radii[k, 0], radii[k, 1], radii[k, 2] = conic[1, k] / root, conic[2, k] / root, root
        upper[one, one] += conic[3, k] - radii[k, 0] * radii[k, 0]
        upper[row, column] += conic[4, k] - radii[k, 0] * radii[k, 1]
        upper[other, other] += conic[5, k] - radii[k, 1] * radii[k, 1]


def cholesky_in_place(upper: Floats, assemble_again: Callable[[], object]) -> None:
    """Replace the upper half of a matrix by the transpose of its Cholesky factor.

    Near the optimum, rounding can make nearly parallel rows indefinite. A heavier diagonal then
    makes the step less exact, but not the answer: its residuals are tested.
    """
    for share in EXTRA_DIAGONAL:
        if share:
            assemble_again()
            upper.flat[:: len(upper) + 1] *= 1 + share
        if not lapack.dpotrf(upper.T, lower=True, clean=False, overwrite_a=True)[1]:
            return
    raise UnsuitedError


def forward_columns(tied: TiedFactor, columns: Floats, first: int) -> Floats:
    """The inverse of L, times columns that are zero before row `first`, without those rows."""
    columns = columns.copy()
    _eliminate_radii(tied, columns)
    if len(dense := columns[first : len(tied.upper)]):
        dense[:] = blas.dtrsm(1.0, tied.upper[first:, first:].T, dense, lower=True)
    return columns[first:]


@inner
def forward(tied: TiedFactor, vector: Floats) -> None:
    """Multiply by the inverse of L, in place."""
    _eliminate_radii(tied, vector.reshape(len(vector), 1))
    upper = tied.upper
    for i in range(len(upper)):
        solved = vector[i] = vector[i] / upper[i, i]
        for j in range(np.uint64(i + 1), np.uint64(len(upper))):
            vector[j] -= solved * upper[i, j]


@inner
def backward(tied: TiedFactor, vector: Floats) -> None:
    """Multiply by the inverse of the transpose of L, in place."""
    upper, parts, radii = tied
    for i in range(len(upper) - 1, -1, -1):
        known = 0.0
        for j in range(np.uint64(i + 1), np.uint64(len(upper))):
            known += upper[i, j] * vector[j]
        vector[i] = (vector[i] - known) / upper[i, i]
    for k in range(len(parts)):
        known = radii[k, 0] * vector[parts[k, 0]] + radii[k, 1] * vector[parts[k, 1]]
        vector[len(upper) + k] = (vector[len(upper) + k] - known) / radii[k, 2]


@kernel
def _eliminate_radii(tied: TiedFactor, columns: Floats) -> None:
    upper, parts, radii = tied
    for k in range(len(parts)):
        row = len(upper) + k
        for column in range(columns.shape[1]):
            solved = columns[row, column] = columns[row, column] / radii[k, 2]
            columns[parts[k, 0], column] -= radii[k, 0] * solved
            columns[parts[k, 1], column] -= radii[k, 1] * solved
