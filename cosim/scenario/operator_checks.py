"""What can be checked of `[operator]` only once its series are read."""

import numpy as np

from cosim.errors import InputError
from cosim.scenario.events import check_events
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.operator import name_problem

_ROUNDING = 1e-6


def check_operator(scenario: Scenario) -> None:
    stated = scenario.settings.operator
    signal = scenario.values("operator.signal", 0, scenario.timeline.steps)
    for step in np.flatnonzero(np.abs(signal) > 1 + _ROUNDING)[:1]:
        raise InputError(
            f"operator.signal: {signal[step]:g} at step {step} is outside -1..1. Set its `scale`."
        )
    if stated.policy == "dispatch":
        if stated.lines and (problem := name_problem(stated.bus, stated.buses)):
            raise InputError(f"operator.bus: {problem}")
        check_events(stated.events, scenario.timeline)
