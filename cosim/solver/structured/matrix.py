"""The constraints' matrix A, and its products."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.border import Border, add_transposed_border, border_times
from cosim.solver.structured.kernels import kernel
from cosim.solver.structured.sparse_rows import (
    SparseRows,
    add_at,
    add_product,
    add_transposed_product,
    taken,
)


class Matrix(NamedTuple):
    """The sum of three parts. Its columns are the fleet's free variables, then the aggregator's."""

    local: SparseRows
    """The fleet's own rows."""
    border: Border
    sparse: SparseRows
    """The entries in the aggregator's columns, and any others that tie blocks."""
    rows: int
    columns: int


@kernel
def a_times(a: Matrix, x: Floats) -> Floats:
    total = add_product(a.local, x, np.zeros(a.rows))
    add_at(total, a.border.rows, border_times(a.border, x), 1.0)
    return add_product(a.sparse, x, total)


@kernel
def a_transposed_times(a: Matrix, z: Floats) -> Floats:
    total = add_transposed_product(a.local, z, np.zeros(a.columns))
    add_transposed_border(a.border, taken(z, a.border.rows), total)
    return add_transposed_product(a.sparse, z, total)
