"""The result of holding some trajectories against one kind of limit."""

from typing import NamedTuple

from cosim.arrays import Floats


class Check(NamedTuple):
    name: str
    unit: str
    tolerance: float
    excess: Floats
    """How far the limit is exceeded, shaped (trajectories, steps); negative where it holds."""
