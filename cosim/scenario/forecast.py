"""What the controller is told about the load, the weather and the energy price."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import Outlook
from cosim.grid.network import Loading
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario

MAX_GROWTH = 3.0
MIN_RATIO = 0.1


class Forecasts:
    """forecast = truth * (1 + error), with an error that grows as the root of the lead time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        stated = scenario.settings.forecast
        self._errors = {
            "load": stated.load_error, "pv": stated.pv_error, "energy_price": stated.price_error,
        }  # fmt: skip
        step_h = scenario.timeline.step_h
        correlation = np.exp(-step_h / stated.correlation_h) if stated.correlation_h else 0.0
        self._noise = {
            name: correlated_noise(
                stream(scenario.settings.seed, f"{name} forecast"), scenario.reach, correlation
            )
            for name, error in self._errors.items()
            if error
        }
        self.may_err = (
            bool(stated.load_error or stated.pv_error)
            or stated.load is not None
            or stated.pv is not None
            or any(simulator.feeds for simulator in scenario.settings.simulators)
        )
        self._quantile = NormalDist().inv_cdf(scenario.settings.controller.confidence)

    def loadings(self, step: int, steps: int, measured: Loading | None = None) -> list[Loading]:
        """A source that a transmission system sets is expected to stay as `measured`."""
        loadings = [
            replace(self._scenario.loading(step + lead), scale=float(scale))
            for lead, scale in enumerate(self.load_scales(step, steps))
        ]
        federate, stated = self._scenario.parts.federate, self._scenario.settings.operator
        if measured and (stated.power_flow == "ac" or (federate and federate.sets_voltage)):
            return [replace(loading, source_pu=measured.source_pu) for loading in loadings]
        return loadings

    def load_scales(self, step: int, steps: int) -> Floats:
        return self._forecast("load", "feeder.load", step, steps)

    def energy_prices(self, step: int) -> Floats | None:
        """Over the horizon, whose first price is known. None where all of them are."""
        scenario = self._scenario
        is_exact = (
            "energy_price" not in self._noise and "forecast.energy_price" not in scenario.series
        )
        if is_exact or scenario.plans_whole_run:
            return None
        key = "market.energy_price"
        later = self._forecast("energy_price", key, step + 1, max(scenario.horizon_at(step) - 1, 0))
        return np.append(scenario.values(key, step, 1), later)

    def outlook(self, step: int, steps: int) -> Outlook:
        stated = self._scenario.settings
        return replace(
            self._scenario.outlook(step, steps),
            pv=self._forecast("pv", "weather.pv", step, steps),
            own_pv_ratio=self._ratio("pv", step, steps),
            promised_steps=math.ceil(stated.held_steps or stated.controller.commit_steps),
        )

    def truth_ratios(self, name: str, steps: int, too_high: bool) -> Floats:
        """Truth over forecast at each lead, if the error reaches the `confidence` quantile."""
        error = self._quantile * self._deviation(name, steps)
        return 1 / np.maximum(1 + (error if too_high else -error), MIN_RATIO)

    def _deviation(self, name: str, steps: int) -> Floats:
        return self._errors[name] * np.minimum(np.sqrt(np.arange(1, steps + 1)), MAX_GROWTH)

    def _forecast(self, name: str, truth_key: str, step: int, steps: int) -> Floats:
        if f"forecast.{name}" in self._scenario.series:
            return self._scenario.values(f"forecast.{name}", step, steps)
        return self._scenario.values(truth_key, step, steps) * self._ratio(name, step, steps)

    def _ratio(self, name: str, step: int, steps: int) -> Floats | float:
        if name not in self._noise:
            return 1.0
        error = self._deviation(name, steps) * self._noise[name][step : step + steps]
        return np.maximum(1 + error, MIN_RATIO)


def correlated_noise(generator: np.random.Generator, steps: int, correlation: float) -> Floats:
    """A stationary first-order autoregression with unit variance."""
    noise = generator.standard_normal(steps)
    for step in range(1, steps):
        noise[step] = correlation * noise[step - 1] + (1 - correlation**2) ** 0.5 * noise[step]
    return noise
