"""Economic power aggregation (EPA), equation (15)."""

from cosim.messages import Prices
from cosim.optimize.problem import BASE, LOWER, UPPER, Problem, per_kw
from cosim.optimize.terms import Horizon, NetworkLimits, PowerFlow
from cosim.optimize.weights import Weights
from cosim.problems.device_terms import (
    FREE_END,
    DeviceCosts,
    DeviceLimits,
    EndValue,
    JointConstraints,
    tie_breaks,
)
from cosim.problems.import_terms import EnergyCost, OrderedImports, ReserveIncome
from cosim.scenario.schema.settings import Settings

TRAJECTORIES = (LOWER, BASE, UPPER)


def epa(prices: Prices, settings: Settings, end_value: EndValue = FREE_END) -> Problem:
    """The cheapest base, less what the room between it and the two outer trajectories earns."""
    step_h = settings.step_h
    weights = Weights.of(prices, step_h)
    energy, up, down = (per_kw(p, step_h) for p in (prices.energy, prices.reg_up, prices.reg_down))
    from_base = settings.market is None or settings.market.baseline == "declared"
    return Problem(
        "EPA",
        TRAJECTORIES,
        Horizon(prices.step, len(energy)),
        minimize=(  # (15a)
            DeviceCosts(),  # (16), of the devices
            EnergyCost(energy),  # (16), of the import
            ReserveIncome(up, down, from_base),  # (17)
            end_value,  # not in the paper, and nothing without a price
            tie_breaks(TRAJECTORIES, weights, settings.controller),  # not in the paper
        ),
        subject_to=(
            PowerFlow(),  # (2)
            NetworkLimits(),  # (3) on each trajectory, as in (13) and (15c)
            DeviceLimits(),  # (4) to (7) on each trajectory, as in (13) and (15c)
            JointConstraints(),  # (14b) and (14c)
            OrderedImports(),  # (15d), which implies (14a)
        ),
        unit_price=weights.reserve,
        penalty=weights.penalty,
        recurs=True,
    )
