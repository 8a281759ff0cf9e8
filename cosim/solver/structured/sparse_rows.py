"""A sparse matrix and its products, in a form that kernels can take."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Floats, Indices, Sparse
from cosim.solver.structured.kernels import inner, kernel


class SparseRows(NamedTuple):
    """Compressed rows, of which the k-th is row `rows[k]` of the matrix.

    The indices are unsigned, which spares a kernel the test for negative ones.
    """

    rows: Indices
    starts: Indices
    columns: Indices
    values: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> "SparseRows":
        matrix = sp.csr_array(matrix, dtype=float)
        indices = np.arange(matrix.shape[0]), matrix.indptr, matrix.indices
        rows, starts, columns = (array.astype(np.uint32) for array in indices)
        return cls(rows, starts, columns, matrix.data)

    @classmethod
    def of_triplets(cls, row: Indices, column: Indices, value: Floats) -> "SparseRows":
        """Each entry is kept as a row of its own."""
        starts = np.arange(len(row) + 1, dtype=np.uint32)
        return cls(row.astype(np.uint32), starts, column.astype(np.uint32), value.astype(float))

    @classmethod
    def stacked(cls, top: "SparseRows", bottom: "SparseRows") -> "SparseRows":
        bottom = bottom._replace(starts=bottom.starts[1:] + top.starts[-1])
        parts: list[Any] = list(map(np.append, top, bottom))
        return cls(*parts)


@kernel
def add_product(matrix: SparseRows, vector: Floats, total: Floats) -> Floats:
    rows, starts, columns, values = matrix
    for k in range(len(rows)):
        product = 0.0
        for entry in range(starts[k], starts[k + 1]):
            product += values[entry] * vector[columns[entry]]
        total[rows[k]] += product
    return total


@kernel
def add_transposed_product(matrix: SparseRows, vector: Floats, total: Floats) -> Floats:
    rows, starts, columns, values = matrix
    for k in range(len(rows)):
        factor = vector[rows[k]]
        for entry in range(starts[k], starts[k + 1]):
            total[columns[entry]] += factor * values[entry]
    return total


@inner
def taken(vector: Floats, places: Indices) -> Floats:
    """`vector[places]`, which takes numba far longer to compile."""
    part = np.empty(len(places))
    for k in range(len(places)):
        part[k] = vector[places[k]]
    return part


@inner
def add_at(vector: Floats, places: Indices, values: Floats, factor: float) -> None:
    for k in range(len(places)):
        vector[places[k]] += factor * values[k]


@inner
def add_multiple(total: Floats, factor: float, vector: Floats) -> Floats:
    """Onto the first entries of `total`, if that is the longer one."""
    for k in range(len(vector)):
        total[k] += factor * vector[k]
    return total
