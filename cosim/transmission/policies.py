"""The policies that answer each feeder's interval by itself."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from cosim.arrays import Floats
from cosim.messages import Offer
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario

Pick: TypeAlias = Callable[[float, float, float, np.random.Generator], float]
"""From the lower bound, the base, the upper bound and a seeded generator to the command."""
_DRAWING = ("uniform", "corners", "gaussian")


def pick_in_interval(scenario: Scenario, offer: Offer) -> Floats:
    stated = scenario.settings.operator
    if stated.policy == "signal":
        signal = scenario.values("operator.signal", offer.step, len(offer.base_kw))
        centre_kw = signal_centre_kw(scenario, offer)
        end_kw = np.where(signal > 0, offer.lower_kw, offer.upper_kw)
        return centre_kw + np.abs(signal) * (end_kw - centre_kw)
    return _picked(scenario, offer.step, "operator", offer.lower_kw, offer.base_kw, offer.upper_kw)


def pick_reactive(scenario: Scenario, offer: Offer) -> Floats | None:
    """The random policies draw the kvar apart from the kW. All others command the base's."""
    if offer.lower_kvar is None or scenario.settings.operator.policy not in _DRAWING:
        return offer.base_kvar
    bounds = offer.lower_kvar, offer.base_kvar, offer.upper_kvar
    return _picked(scenario, offer.step, "operator kvar", *bounds)


def _picked(scenario: Scenario, first_step: int, purpose: str, *bounds: Any) -> Floats:
    stated = scenario.settings.operator
    picks: dict[str, Pick] = {
        "base": lambda lower, base, upper, rng: base,
        "lower": lambda lower, base, upper, rng: lower,
        "upper": lambda lower, base, upper, rng: upper,
        "uniform": lambda lower, base, upper, rng: rng.uniform(lower, upper),
        "corners": lambda lower, base, upper, rng: lower if rng.random() < 0.5 else upper,
        "gaussian": lambda lower, base, upper, rng: rng.normal(
            base, stated.spread * (upper - lower)
        ),
    }
    return np.array(
        [
            picks[stated.policy](lower, base, upper, stream(scenario.settings.seed, purpose, step))
            for step, (lower, base, upper) in enumerate(zip(*bounds, strict=True), first_step)
        ]
    )


def signal_centre_kw(scenario: Scenario, offer: Offer) -> Floats:
    """What a signal of zero commands."""
    if scenario.settings.operator.signal_centre == "base":
        return offer.base_kw
    return (offer.lower_kw + offer.upper_kw) / 2
