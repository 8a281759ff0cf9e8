"""Calls a user's function as the operator's policy."""

import inspect
import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats
from cosim.errors import CosimWarning, InputError, RunError
from cosim.messages import Offer
from cosim.randomness import stream
from cosim.scenario.system import System
from cosim.scenario.user_code import UserCode, plain_memory

_BOUNDS = ["lower_kw", "upper_kw", "base_kvar", "lower_kvar", "upper_kvar"]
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
        self._has_warned, self._code = False, code
        self._last: tuple[int, dict[str, Any]] = -1, {}
        try:
            inspect.signature(self._function).bind("offers", "moment", **self._parameters)
        except TypeError as error:
            raise InputError(
                f"{self._label} cannot be called: {error}. It must take the offers, the moment, "
                "and the keys of operator.parameters."
            ) from None

    def __call__(
        self, offers: Mapping[str, Offer]
    ) -> tuple[dict[str, Floats], dict[str, Floats | None]]:
        """The kW and the kvar of each feeder."""
        first, feeders = next(iter(offers.values())), pd.Index(list(offers), name="feeder")
        if first.step == self._last[0]:  # the offers were made again, at another voltage
            self.memory = self._last[1]
        self._last = first.step, deepcopy(self.memory)
        commands = []
        for offset in range(len(first.base_kw)):
            rows = [
                {k: v[offset] for k, v in vars(one).items() if k != "step" and v is not None}
                for one in offers.values()
            ]
            commands.append(self._ask(pd.DataFrame(rows, feeders), first.step + offset))
        by_name = dict(zip(offers, np.transpose(commands), strict=True))
        kvar = {k: None if offers[k].lower_kvar is None else v.imag for k, v in by_name.items()}
        return {name: kva.real for name, kva in by_name.items()}, kvar

    def _ask(self, offers: pd.DataFrame, step: int) -> Complexes:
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
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"{label} {self._code.failure(error)}") from error
        self.memory = plain_memory(self.memory, label)
        bounds = offers.reindex(columns=_BOUNDS, fill_value=0.0).fillna(0.0).to_numpy().T
        try:
            given = pd.Series(answer, offers.index, object)
            command = given.to_numpy(complex, copy=True)
        except (TypeError, ValueError):
            command = np.array([np.nan])
        if np.isnan(command).any():
            raise RunError(
                f"{label} gave {' '.join(repr(answer).split()):.80}. Return an import in kW, or in "
                f"kW + kvar * 1j, for each of {', '.join(offers.index)}."
            )
        kvar = np.where(given.map(np.iscomplexobj).to_numpy(bool), command.imag, bounds[2])
        allowed = np.clip(command.real, *bounds[:2]) + 1j * np.clip(kvar, *bounds[3:])
        if (
            np.abs(command.real + 1j * kvar - allowed) > _ROUNDING_KW
        ).any() and not self._has_warned:
            self._has_warned = True
            message = f"{label} left an interval. Such commands are cut to the nearest bound."
            warnings.warn(message, CosimWarning, stacklevel=1)
        return np.asarray(allowed)
