"""The market's prices: as they will be settled, and as a feeder is told them."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Prices
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario

_PRICE_KEYS = ("market.energy_price", "market.reg_up_price", "market.reg_down_price")
_TOKEN_SHARE = 0.01  # of the energy price


def true_prices(scenario: Scenario, step: int, steps: int) -> Prices:
    energy, up, down = (scenario.values(key, step, steps) for key in _PRICE_KEYS)
    has_reactive = "market.reactive_price" in scenario.series
    reactive = scenario.values("market.reactive_price", step, steps) if has_reactive else None
    return Prices(step, energy, up, down, reactive)


def asking_for_reserve(prices: Prices, scenario: Scenario) -> Prices:
    """Where reserve is required, a token price makes feeders offer the room that they have."""
    if not scenario.settings.operator.requires_reserve:
        return prices
    token, steps = _TOKEN_SHARE * max(np.abs(prices.energy).mean(), 1.0), len(prices.energy)

    def at_least_token(price: Floats, key: str) -> Floats:
        is_required = scenario.values(key, prices.step, steps).any()
        return np.maximum(price, token) if is_required else price

    return replace(
        prices,
        reg_up=at_least_token(prices.reg_up, "operator.reserve_up_mw"),
        reg_down=at_least_token(prices.reg_down, "operator.reserve_down_mw"),
    )


def as_forecast(true: Prices, forecasts: Forecasts) -> Prices:
    """With one feeder's forecast of the energy price, if it has one, and as far as that reaches."""
    energy = forecasts.energy_prices(true.step)
    return true if energy is None else replace(true.during(0, len(energy)), energy=energy)
