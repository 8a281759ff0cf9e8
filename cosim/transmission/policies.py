"""How the operator picks a command in an interval."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cosim.transmission.schema import OperatorSection

Policy: TypeAlias = Callable[[float, float, float, np.random.Generator], float]
"""From the lower bound, the base, the upper bound and a seeded generator to the command."""


def make_policy(stated: OperatorSection) -> Policy:
    policies: dict[str, Policy] = {
        "base": lambda lower, base, upper, rng: base,
        "lower": lambda lower, base, upper, rng: lower,
        "upper": lambda lower, base, upper, rng: upper,
        "uniform": lambda lower, base, upper, rng: rng.uniform(lower, upper),
        "corners": lambda lower, base, upper, rng: lower if rng.random() < 0.5 else upper,
        "gaussian": lambda lower, base, upper, rng: rng.normal(
            base, stated.spread * (upper - lower)
        ),
    }
    return policies[stated.policy]
