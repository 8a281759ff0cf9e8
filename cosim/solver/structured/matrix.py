"""The constraints' matrix A, and its products."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.solver.structured.border import Border, add_transposed_border, border_times
from cosim.solver.structured.kernels import kernel
from cosim.solver.structured.sparse_rows import (
    SparseRows,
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


def a_times(a: Matrix, x: Floats) -> Floats:
    """No kernel of its own, which would take longer to compile than it saves."""
    total = add_product(a.local, x, np.zeros(a.rows))
    total[a.border.rows] += border_times(a.border, x)
    return add_product(a.sparse, x, total)


@kernel
def a_transposed_times(a: Matrix, z: Floats) -> Floats:
    total = add_transposed_product(a.local, z, np.zeros(a.columns))
    add_transposed_border(a.border, taken(z, a.border.rows), total)
    return add_transposed_product(a.sparse, z, total)
