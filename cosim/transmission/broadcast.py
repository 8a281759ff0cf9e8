"""The market's prices: as they will be settled, and as a feeder is told them."""

from dataclasses import replace

from cosim.messages import Prices
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario

_PRICE_KEYS = ("market.energy_price", "market.reg_up_price", "market.reg_down_price")


def true_prices(scenario: Scenario, step: int, steps: int) -> Prices:
    energy, up, down = (scenario.values(key, step, steps) for key in _PRICE_KEYS)
    has_reactive = "market.reactive_price" in scenario.series
    reactive = scenario.values("market.reactive_price", step, steps) if has_reactive else None
    return Prices(step, energy, up, down, reactive)


def as_forecast(true: Prices, forecasts: Forecasts) -> Prices:
    """With one feeder's forecast of the energy price, if it has one, and as far as that reaches."""
    energy = forecasts.energy_prices(true.step)
    return true if energy is None else replace(true.during(0, len(energy)), energy=energy)
