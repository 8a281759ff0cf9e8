"""Calls a user's function for the set-points of each step."""

from collections.abc import Mapping
from copy import deepcopy
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from cosim.devices.fleet import Fleet
from cosim.errors import RunError, did_you_mean
from cosim.messages import Injections, Prices
from cosim.rules.now import Briefing
from cosim.rules.now import Now as Now
from cosim.rules.situation import Situation
from cosim.scenario.user_code import UserCode, plain_memory


class OwnFunction:
    def __init__(self, situation: Situation, code: UserCode) -> None:
        self._situation, self._code, self._function = situation, code, code.get()
        nodes = situation.grid_model.feeder.watch.voltage_names
        self._briefing = Briefing(situation.scenario, nodes)

    def __call__(
        self, broadcast: Prices, memory: dict[str, Any]
    ) -> tuple[Injections, dict[str, Any]]:
        """The set-points, and the memory that the function has left."""
        situation, scenario = self._situation, self._situation.scenario
        now = self._briefing.now(situation.feeder, situation.devices, broadcast, deepcopy(memory))
        label = f"{scenario.path.name}: controller.method: {self._code.name}, at step {now.step},"
        try:
            answer = self._function(now)
        except Exception as error:
            raise RunError(f"{label} {self._code.failure(error)}") from error
        setpoints = setpoints_of({} if answer is None else answer, scenario.fleet, label)
        return setpoints, plain_memory(now.memory, label)


def setpoints_of(answer: Any, fleet: Fleet, label: str) -> Injections:
    """From power by device name. `label` names the rule in an error."""
    first = fleet.devices[0].name
    if not isinstance(answer, Mapping | pd.Series):
        raise RunError(
            f'{label} returned {answer!r:.60}. Return kW by device name, as in {{"{first}": -100}}.'
        )
    stops = np.cumsum([len(device.ports) for device in fleet.devices]).tolist()
    ports_of = {
        device.name: slice(stop - len(device.ports), stop)
        for device, stop in zip(fleet.devices, stops, strict=True)
    }
    kva, left_alone = np.zeros(stops[-1], complex), np.ones(stops[-1], bool)
    for name, value in answer.items():
        if (ports := ports_of.get(name)) is None:  # type: ignore[arg-type]
            hint = did_you_mean(str(name), ports_of) or f" Its devices begin with {first}."
            raise RunError(f'{label} named "{name}", which is no device.{hint}')
        if not isinstance(value, Number) or not np.isfinite(complex(value)):  # type: ignore[call-overload]
            raise RunError(
                f'{label} gave {value!r:.40} for "{name}". Give a finite number: kW, or '
                "kW + kvar * 1j."
            )
        kva[ports], left_alone[ports] = complex(value) / (ports.stop - ports.start), False  # type: ignore[call-overload]
    return Injections(kva.real.copy(), kva.imag.copy(), left_alone)
