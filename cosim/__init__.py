"""Receding-horizon co-simulation of the flexibility that a feeder can promise.

Names load when first used, so that the command line starts without any numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import CosimError, CosimWarning, InputError, RunError

if TYPE_CHECKING:
    from cosim.control.controller import Controller
    from cosim.messages import Command, Injections, Offer
    from cosim.plant.whole import Plant
    from cosim.results.loading import load_results
    from cosim.scenario.loading import load_scenario
    from cosim.scenario.resolved import Scenario
    from cosim.scenario.system import System
    from cosim.studies.compare import compare
    from cosim.studies.environment import make_env
    from cosim.studies.flex.study import flex
    from cosim.studies.linear_model import linear_model
    from cosim.studies.run import run
    from cosim.studies.sweep.study import sweep
    from cosim.studies.validate.study import validate
    from cosim.transmission.operator import Operator

_HOMES = {
    "Command": "cosim.messages",
    "Controller": "cosim.control.controller",
    "Injections": "cosim.messages",
    "Offer": "cosim.messages",
    "Operator": "cosim.transmission.operator",
    "Plant": "cosim.plant.whole",
    "Scenario": "cosim.scenario.resolved",
    "System": "cosim.scenario.system",
    "compare": "cosim.studies.compare",
    "flex": "cosim.studies.flex.study",
    "linear_model": "cosim.studies.linear_model",
    "load_results": "cosim.results.loading",
    "load_scenario": "cosim.scenario.loading",
    "make_env": "cosim.studies.environment",
    "run": "cosim.studies.run",
    "sweep": "cosim.studies.sweep.study",
    "validate": "cosim.studies.validate.study",
}

__all__ = [
    "Command",
    "Controller",
    "CosimError",
    "CosimWarning",
    "Injections",
    "InputError",
    "Offer",
    "Operator",
    "Plant",
    "RunError",
    "Scenario",
    "System",
    "compare",
    "flex",
    "linear_model",
    "load_results",
    "load_scenario",
    "make_env",
    "run",
    "sweep",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
