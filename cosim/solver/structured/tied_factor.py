"""Factors the dense matrix of the rows that tie the fleet's blocks together."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from cosim.arrays import Floats, Indices
from cosim.solver.structured.blocks import UnsuitedError
from cosim.solver.structured.kernels import kernel

REGULARIZATION = 1e-9
EXTRA_DIAGONAL = (0.0, 1e-13, 1e-11, 1e-9, 1e-7)


class TiedFactor:
    """The Cholesky factor L of G Z G' + W². Each cone's radius meets only that cone's other two
    rows, so it is eliminated by hand, and a third of the dense matrix is saved."""

    def __init__(
        self, schur: Callable[[], Floats], diagonal: Floats, parts: Indices, conic: Floats
    ) -> None:
        """`schur` gives the upper half of G Z G'. W² is `diagonal` for the inequalities, and
        `conic` for the cones, whose two rows on the fleet are `parts`."""
        self._parts, self._root = parts, np.sqrt(conic[0] + REGULARIZATION)
        self._link = conic[1:3] / self._root
        self._factor = cholesky_of_tied_rows(
            lambda: _with_scaling(schur(), diagonal, parts, conic, self._link)
        )

    def forward(self, vector: Floats) -> Floats:
        """The inverse of L, times this vector, which is overwritten."""
        _eliminate_radii(vector.reshape(-1, 1), self._parts, self._root, self._link)
        dense = vector[: len(self._factor)]
        dense[:] = blas.dtrsv(self._factor, dense, lower=True)
        return vector

    def forward_columns(self, columns: Floats, first: int) -> Floats:
        """The same for columns that are zero before row `first`, without those rows."""
        columns = columns.copy()
        _eliminate_radii(columns, self._parts, self._root, self._link)
        if len(dense := columns[first : len(self._factor)]):
            dense[:] = blas.dtrsm(1.0, self._factor[first:, first:], dense, lower=True)
        return columns[first:]

    def backward(self, vector: Floats) -> Floats:
        """The inverse of the transpose of L, times this vector, which is overwritten."""
        dense = vector[: len(self._factor)]
        dense[:] = blas.dtrsv(self._factor, dense, lower=True, trans=1)
        _restore_radii(vector, self._parts, self._root, self._link)
        return vector


def cholesky_of_tied_rows(assemble: Callable[[], Floats]) -> Floats:
    """The lower factor, in place of the upper half of the matrix that `assemble` gives.

    Near the optimum, rounding can make nearly parallel rows indefinite. A heavier diagonal then
    makes the step less exact, but not the answer: its residuals are tested.
    """
    for share in EXTRA_DIAGONAL:
        upper = assemble()
        if share:
            upper.flat[:: len(upper) + 1] *= 1 + share
        factor, failure = lapack.dpotrf(upper.T, lower=True, clean=False, overwrite_a=True)
        if not failure:
            return np.asarray(factor)
    raise UnsuitedError


@kernel
def _with_scaling(
    upper: Floats, diagonal: Floats, parts: Indices, conic: Floats, link: Floats
) -> Floats:
    for row in range(len(upper)):
        upper[row, row] += diagonal[row] + REGULARIZATION
    for k in range(parts.shape[1]):
        real, imaginary = parts[0, k], parts[1, k]
        upper[real, real] += conic[3, k] - link[0, k] ** 2
        upper[min(real, imaginary), max(real, imaginary)] += conic[4, k] - link[0, k] * link[1, k]
        upper[imaginary, imaginary] += conic[5, k] - link[1, k] ** 2
    return upper


@kernel
def _eliminate_radii(columns: Floats, parts: Indices, root: Floats, link: Floats) -> None:
    first = len(columns) - len(root)
    for k in range(len(root)):
        for column in range(columns.shape[1]):
            radius = columns[first + k, column] = columns[first + k, column] / root[k]
            columns[parts[0, k], column] -= link[0, k] * radius
            columns[parts[1, k], column] -= link[1, k] * radius


@kernel
def _restore_radii(vector: Floats, parts: Indices, root: Floats, link: Floats) -> None:
    first = len(vector) - len(root)
    for k in range(len(root)):
        linked = link[0, k] * vector[parts[0, k]] + link[1, k] * vector[parts[1, k]]
        vector[first + k] = (vector[first + k] - linked) / root[k]
