"""The feasibility problem, equation (25): can any dispatch deliver this trajectory of imports?"""

from cosim.arrays import Floats
from cosim.optimize.problem import BASE, Problem
from cosim.optimize.terms import Horizon, NetworkLimits, PowerFlow
from cosim.optimize.weights import PENALTY_PER_PRICE
from cosim.problems.device_terms import DeviceLimits
from cosim.problems.import_terms import Tracking


def feasibility(command_kw: Floats, phase: int | None) -> Problem:
    """It always has a solution. A miss, or else a broken limit, shows that the answer is no."""
    return Problem(
        "feasibility",
        (BASE,),
        Horizon(0, len(command_kw)),
        minimize=(),
        subject_to=(
            Tracking(command_kw[:, None]),
            PowerFlow(phase=phase),
            NetworkLimits(),
            DeviceLimits(),
        ),
        unit_price=1.0,
        penalty=PENALTY_PER_PRICE,
    )
