"""What a solver returns, or raises."""

from typing import NamedTuple

from cosim.arrays import Floats
from cosim.errors import RunError


class SolverError(RunError):
    """The solver neither solved a problem nor proved it infeasible."""


class Optimum(NamedTuple):
    x: Floats
    objective: float
