"""A linear model as a study names it: one of cosim's, or the user's function."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import InputError, did_you_mean
from cosim.grid.limits import Limits
from cosim.grid.linear import LinearModel, OperatingPoint
from cosim.grid.models.built_in import MODELS, Linearizer
from cosim.grid.models.own_tables import own_model
from cosim.grid.models.tables import LinearPowerFlow
from cosim.scenario.user_code import UserCode


def check_model_name(name: str) -> str:
    if name not in MODELS and ":" not in name:
        raise InputError(
            f'must be one of {", ".join(MODELS)}, or your own as "model.py:name", not "{name}".'
            f"{did_you_mean(name, MODELS)}"
        )
    return name


@dataclass(frozen=True)
class ModelChoice:
    name: str
    code: UserCode | None = None
    """None for a built-in model."""

    @classmethod
    def load(cls, given: Any, folder: Path) -> "ModelChoice":
        """From a built-in model's name, a reference such as "model.py:name", or a function."""
        if not isinstance(given, str) and not callable(given):
            raise InputError(f"must be a model's name or a function, not {given!r:.60}.")
        if isinstance(given, str) and check_model_name(given) in MODELS:
            return cls(given)
        code = UserCode.load(given, folder)
        if not code.is_lost and not callable(code.get()):
            raise InputError(f'"{code.name}" is not a function. Name one.')
        return cls(code.name, code)

    def at(self, linearizer: Linearizer, point: OperatingPoint, limits: Limits) -> LinearModel:
        """Taken at `point`. The reading at its own point is the model's, not the power flow's."""
        if self.code is None:
            return linearizer.model(self.name, point)
        try:
            return own_model(self._call, linearizer.feeder, point, limits)
        except InputError as error:
            raise InputError(f'the linear model "{self.name}" {error}') from error.__cause__

    def _call(self, model: LinearPowerFlow) -> Any:
        assert self.code
        function = self.code.get()
        try:
            return function(model)
        except Exception as error:
            raise InputError(self.code.failure(error)) from error
