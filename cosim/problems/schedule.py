"""A schedule: the one trajectory that is cheapest at some prices."""

from cosim.arrays import Floats
from cosim.optimize.problem import BASE, Problem
from cosim.optimize.terms import Horizon, NetworkLimits, PowerFlow
from cosim.problems.device_terms import DeviceLimits
from cosim.problems.import_terms import EnergyCost


def schedule(
    horizon: Horizon,
    price: Floats,
    unit_price: float,
    penalty: float,
    kvar_price: Floats | None = None,
) -> Problem:
    """Only the import has a price here. A feeder that has costs of its own adds them."""
    return Problem(
        "schedule",
        (BASE,),
        horizon,
        minimize=(EnergyCost(price, 0.0 if kvar_price is None else kvar_price),),
        subject_to=(PowerFlow(with_kvar=kvar_price is not None), NetworkLimits(), DeviceLimits()),
        unit_price=unit_price,
        penalty=penalty,
    )
