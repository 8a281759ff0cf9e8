"""What can be checked of a scenario only once its series are read."""

import numpy as np

from cosim.errors import InputError
from cosim.scenario.events import check_events
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.operator import name_problem
from cosim.scenario.system import System

_ROUNDING = 1e-6


def check_scenario(scenario: Scenario | System) -> None:
    system = System.of(scenario)
    _check_operator(system.farthest)
    for feeder in system.feeders.values():
        _check_import_range(feeder)


def _check_import_range(scenario: Scenario) -> None:
    keys = ("feeder.max_import_kw", "feeder.max_export_kw")
    if all(key in scenario.series for key in keys):
        import_kw, export_kw = (scenario.values(key, 0, scenario.reach) for key in keys)
        for step in np.flatnonzero(import_kw < -export_kw)[:1]:
            raise InputError(
                f"feeder.max_export_kw: {export_kw[step]:g} at step {step} leaves no import up to "
                f"max_import_kw ({import_kw[step]:g}). Give both as positive numbers."
            )


def _check_operator(scenario: Scenario) -> None:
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
