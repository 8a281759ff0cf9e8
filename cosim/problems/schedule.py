"""A schedule: the one trajectory that is cheapest at some prices."""

from cosim.arrays import Floats
from cosim.messages import Prices
from cosim.optimize.problem import BASE, Problem, per_kw
from cosim.optimize.terms import Horizon, NetworkLimits, PowerFlow
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import DeviceCosts, DeviceLimits, EndValue, tie_breaks
from cosim.problems.import_terms import EnergyCost
from cosim.scenario.schema.settings import Settings


def schedule(
    horizon: Horizon,
    price: Floats,
    unit_price: float,
    penalty: float,
    kvar_price: Floats | None = None,
) -> Problem:
    """Only the import has a price here."""
    return Problem(
        "schedule",
        (BASE,),
        horizon,
        minimize=(EnergyCost(price, 0.0 if kvar_price is None else kvar_price),),
        subject_to=(PowerFlow(with_kvar=kvar_price is not None), NetworkLimits(), DeviceLimits()),
        unit_price=unit_price,
        penalty=penalty,
    )


def own_schedule(prices: Prices, settings: Settings, end_value: EndValue) -> Problem:
    """The schedule that is cheapest for the feeder, with all of its costs."""
    weights, horizon = Weights.of(prices, settings.step_h), Horizon(prices.step, len(prices.energy))
    # The costs of one exchange must be on one scale, and no trial price may outbid comfort.
    penalty = max(weights.penalty, settings.operator.lost_load_cost_per_mwh * settings.step_h / 1e3)
    price, ties = (
        per_kw(prices.energy, settings.step_h),
        tie_breaks((BASE,), weights, settings.controller),
    )
    problem = schedule(horizon, price, weights.reserve + weights.energy, penalty)
    return problem.adding_costs(DeviceCosts(), end_value, ties)
