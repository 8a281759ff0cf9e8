"""Maximal-flexibility power aggregation (MPA), equations (12) to (14)."""

from cosim.optimize.problem import LOWER, UPPER, Problem
from cosim.optimize.terms import Horizon, NetworkLimits, PowerFlow
from cosim.optimize.weights import PENALTY_PER_PRICE
from cosim.problems.device_terms import DeviceLimits, JointConstraints
from cosim.problems.import_terms import Area, OrderedImports


def mpa(horizon: Horizon, price: float = 1.0, phase: int | None = None) -> Problem:
    """The largest area between two trajectories of import: in total, or on one phase."""
    return Problem(
        "MPA",
        (LOWER, UPPER),
        horizon,
        minimize=(Area(price),),  # (12)
        subject_to=(
            PowerFlow(phase=phase),  # (2)
            NetworkLimits(),  # (3) on each trajectory, as in (13)
            DeviceLimits(),  # (4) to (7) on each trajectory, as in (13)
            OrderedImports(),  # (14a)
            JointConstraints(),  # (14b) and (14c)
        ),
        unit_price=price,
        penalty=PENALTY_PER_PRICE * price,
    )
