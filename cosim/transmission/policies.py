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
        return _by_signal(scenario, offer, signal)
    return _picked(scenario, offer.step, "operator", offer.lower_kw, offer.base_kw, offer.upper_kw)


def pick_by_tick(scenario: Scenario, offer: Offer) -> Floats | None:
    """Steps by ticks, for the signal and the random policies. The others hold their command."""
    policy, ticks = scenario.settings.operator.policy, scenario.timeline.ticks
    bounds = offer.lower_kw, offer.base_kw, offer.upper_kw
    if ticks and policy == "signal":
        steps = range(offer.step, offer.step + len(offer.base_kw))
        signal = np.array([scenario.at_ticks("operator.signal", step) for step in steps])
        return _by_signal(scenario, offer, signal.T).T
    if ticks and policy in _DRAWING:
        return _picked(scenario, offer.step, "operator", *bounds, draws=ticks).reshape(-1, ticks)
    return None


def _by_signal(scenario: Scenario, offer: Offer, signal: Floats) -> Floats:
    centre_kw = signal_centre_kw(scenario, offer)
    end_kw = np.where(signal > 0, offer.lower_kw, offer.upper_kw)
    return np.asarray(centre_kw + np.abs(signal) * (end_kw - centre_kw))


def pick_reactive(scenario: Scenario, offer: Offer) -> Floats | None:
    """The random policies draw the kvar apart from the kW. All others command the base's."""
    if offer.lower_kvar is None or scenario.settings.operator.policy not in _DRAWING:
        return offer.base_kvar
    bounds = offer.lower_kvar, offer.base_kvar, offer.upper_kvar
    return _picked(scenario, offer.step, "operator kvar", *bounds)


def _picked(
    scenario: Scenario, first_step: int, purpose: str, *bounds: Any, draws: int = 1
) -> Floats:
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
    picked = []
    for step, (lower, base, upper) in enumerate(zip(*bounds, strict=True), first_step):
        generator = stream(scenario.settings.seed, purpose, step)
        picked += [picks[stated.policy](lower, base, upper, generator) for _ in range(draws)]
    return np.array(picked)


def signal_centre_kw(scenario: Scenario, offer: Offer) -> Floats:
    """What a signal of zero commands."""
    stated = scenario.settings.operator
    if stated.signal_centre == "base" or stated.policy != "signal":
        return offer.base_kw
    return (offer.lower_kw + offer.upper_kw) / 2
