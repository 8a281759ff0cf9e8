"""Calls a user's function as the operator's policy."""

import inspect
import json
import traceback
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import CosimWarning, InputError, RunError
from cosim.messages import Offer
from cosim.randomness import stream
from cosim.scenario.system import System
from cosim.scenario.user_code import UserCode

_BOUNDS = ("lower_kw", "base_kw", "upper_kw")
_PRICES = ("energy_price", "reg_up_price", "reg_down_price")
_ROUNDING_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Moment:
    """What a policy knows besides the offers."""

    step: int
    time: pd.Timestamp
    step_h: float
    energy_price: float
    reg_up_price: float
    reg_down_price: float
    random: np.random.Generator
    """Seeded by the scenario and the step."""
    memory: dict[str, Any]
    """The policy's own, kept from step to step and through a resumed run. JSON values only."""


class OwnPolicy:
    def __init__(self, system: System, code: UserCode, memory: dict[str, Any]) -> None:
        self._system, self._function, self.memory = system, code.get(), memory
        self._parameters = system.farthest.settings.operator.parameters
        self._label = f"{system.path.name}: operator.policy: {code.name}"
        self._has_warned = False
        try:
            inspect.signature(self._function).bind("offers", "moment", **self._parameters)
        except TypeError as error:
            raise InputError(
                f"{self._label} cannot be called: {error}. It must take the offers, the moment, "
                "and the keys of operator.parameters."
            ) from None

    def __call__(self, offers: Mapping[str, Offer]) -> dict[str, Floats]:
        first, feeders = next(iter(offers.values())), pd.Index(list(offers), name="feeder")
        commands_kw = []
        for offset in range(len(first.base_kw)):
            bounds = {
                key: [getattr(one, key)[offset] for one in offers.values()] for key in _BOUNDS
            }
            commands_kw.append(self._ask(pd.DataFrame(bounds, feeders), first.step + offset))
        return dict(zip(offers, np.transpose(commands_kw), strict=True))

    def _ask(self, offers: pd.DataFrame, step: int) -> Floats:
        scenario, label = self._system.farthest, f"{self._label}, at step {step},"
        moment = Moment(
            step=step,
            time=scenario.timeline.time_of(step),
            step_h=scenario.timeline.step_h,
            random=stream(self._system.seed, "operator", step),
            memory=self.memory,
            **{key: float(scenario.values(f"market.{key}", step, 1)[0]) for key in _PRICES},
        )
        try:
            answer = self._function(offers.copy(), moment, **self._parameters)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            line = frames[min(1, len(frames) - 1)].lineno
            raise RunError(
                f"{label} failed in line {line}: {type(error).__name__}: {error}."
            ) from error
        self._keep_memory_plain(label)
        try:
            command_kw = pd.Series(answer, offers.index, float).to_numpy()
        except (TypeError, ValueError):
            command_kw = np.array([np.nan])
        if np.isnan(command_kw).any():
            raise RunError(
                f"{label} gave {' '.join(repr(answer).split()):.80}. Return an import in kW for "
                f"each of {', '.join(offers.index)}."
            )
        allowed_kw = np.clip(
            command_kw, offers["lower_kw"].to_numpy(), offers["upper_kw"].to_numpy()
        )
        if (np.abs(command_kw - allowed_kw) > _ROUNDING_KW).any() and not self._has_warned:
            self._has_warned = True
            message = f"{label} left an interval. Such commands are cut to the nearest bound."
            warnings.warn(message, CosimWarning, stacklevel=1)
        return np.asarray(allowed_kw)

    def _keep_memory_plain(self, label: str) -> None:
        """As it would be after a resume, so that resuming changes nothing."""
        try:
            self.memory = json.loads(json.dumps(self.memory, default=lambda item: item.tolist()))
        except (AttributeError, TypeError, ValueError):
            raise RunError(
                f"{label} put something in moment.memory that cannot be saved. Keep to numbers, "
                "text, lists and dicts."
            ) from None
