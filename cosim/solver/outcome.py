"""What a solver returns, or raises."""

from typing import NamedTuple

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.solver.marginals import Marginals


class SolverError(RunError):
    """The solver neither solved a problem nor proved it infeasible."""


class Optimum(NamedTuple):
    x: Floats
    objective: float
    duals: Floats | None = None
    """Of a solver that gives them: one for each row, in the units that it was given."""
    marginals: Marginals | None = None
