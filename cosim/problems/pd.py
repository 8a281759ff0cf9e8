"""Power disaggregation (PD), equation (18)."""

from cosim.arrays import Floats
from cosim.messages import Prices
from cosim.optimize.problem import BASE, Problem, per_kw
from cosim.optimize.terms import Horizon, NetworkLimits, PowerFlow
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import FREE_END, DeviceCosts, DeviceLimits, EndValue, tie_breaks
from cosim.problems.import_terms import EnergyCost, Tracking
from cosim.scenario.schema.settings import Settings


def pd(
    command: Floats,
    prices: Prices,
    settings: Settings,
    tolerance_kw: float,
    end_value: EndValue = FREE_END,
) -> Problem:
    """The cheapest dispatch that delivers a command: a row a step, of kW and perhaps kvar."""
    step_h = settings.step_h
    weights = Weights.of(prices, step_h)
    rho = (settings.controller.tracking_penalty or 0.0) * step_h / 1e6
    return Problem(
        "PD",
        (BASE,),
        Horizon(prices.step, len(command), measured=True),
        minimize=(  # (18a)
            DeviceCosts(),  # (16), of the devices
            EnergyCost(per_kw(prices.energy, step_h)),  # (16), of the import
            end_value,  # not in the paper, and nothing without a price
            tie_breaks((BASE,), weights, settings.controller),  # not in the paper
        ),
        subject_to=(
            Tracking(command, rho),  # the last term of (18a); without rho, the command binds
            PowerFlow(with_kvar=command.shape[1] > 1),  # (2)
            NetworkLimits(),  # (3), as in (18b)
            DeviceLimits(),  # (4) to (7), as in (18b)
        ),
        unit_price=weights.reserve + weights.energy,
        penalty=weights.penalty,
        is_final=True,
        import_tolerance_kw=tolerance_kw,
    )
