"""Calls a user's function for the set-points of each step."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from cosim.control.extension import series_ahead
from cosim.errors import RunError, did_you_mean
from cosim.messages import Injections, Prices
from cosim.rules.situation import Situation
from cosim.scenario.user_code import UserCode, plain_memory

_PRIVATE_KEYS = {"name", "count", "plant"}


@dataclass(frozen=True, eq=False)
class Now:
    """What a rule of your own knows at the start of a step."""

    time: pd.Timestamp
    step: int
    step_h: float
    """The length of a step, in hours."""
    states: pd.DataFrame
    """Measured, with a row for each device's name: `soc`, `energy_kwh`, `indoor_c` and the like."""
    devices: pd.DataFrame
    """A row for each device's name: its `kind`, and its keys as the scenario states them."""
    forecast: pd.DataFrame
    """A row for each step of the horizon: `load_scale`, `pv`, `outdoor_c`, the three prices, and
    each of `controller.series`."""
    voltages: "pd.Series[float]"
    """Measured at each node in pu, while the devices still have the last step's power."""
    memory: dict[str, Any]
    """The rule's own, kept from step to step and through a resumed run. JSON values only."""


class OwnFunction:
    def __init__(self, situation: Situation, code: UserCode) -> None:
        self._situation, self._code, self._function = situation, code, code.get()
        devices = situation.scenario.fleet.devices
        self._devices = pd.DataFrame(
            [
                {"kind": d.kind, **d.spec.model_dump(exclude=_PRIVATE_KEYS), "bus": d.ports[0].bus}
                for d in devices
            ],
            pd.Index([device.name for device in devices], name="device"),
        )
        self._owner = np.repeat(self._devices.index, [len(device.ports) for device in devices])

    def __call__(self, prices: Prices, memory: dict[str, Any]) -> tuple[Injections, dict[str, Any]]:
        """The set-points, and the memory that the function has left."""
        scenario, now = self._situation.scenario, self._now(prices, deepcopy(memory))
        label = f"{scenario.path.name}: controller.method: {self._code.name}, at step {now.step},"
        try:
            answer = self._function(now)
        except Exception as error:
            raise RunError(f"{label} {self._code.failure(error)}") from error
        return self._setpoints({} if answer is None else answer, label), plain_memory(
            now.memory, label
        )

    def _now(self, prices: Prices, memory: dict[str, Any]) -> Now:
        situation, scenario, step = self._situation, self._situation.scenario, prices.step
        states = pd.DataFrame(index=self._devices.index)
        for kind, state in situation.devices.states.items():
            for quantity, values in state.items():
                states.loc[self._devices["kind"] == kind, quantity] = values
        if "kwh" in self._devices:  # batteries measure the one, and vehicles the other
            both, kwh = states.reindex(columns=["soc", "energy_kwh"]), self._devices["kwh"]
            states["soc"] = both["soc"].fillna(both["energy_kwh"] / kwh)
            states["energy_kwh"] = both["energy_kwh"].fillna(both["soc"] * kwh)
        forecast = series_ahead(scenario, prices)
        weather = situation.forecasts.outlook(step, len(forecast))
        forecast["load_scale"] = [
            one.scale for one in situation.forecasts.loadings(step, len(forecast))
        ]
        forecast["pv"], forecast["outdoor_c"] = weather.pv, weather.outdoor_c
        nodes = situation.grid.model.circuit.watch.voltage_names
        voltages = pd.Series(situation.feeder.voltage_pu, pd.Index(nodes, name="node"), float)
        time, step_h = scenario.timeline.time_of(step), scenario.timeline.step_h
        return Now(time, step, step_h, states, self._devices.copy(), forecast, voltages, memory)

    def _setpoints(self, answer: Any, label: str) -> Injections:
        if not isinstance(answer, Mapping | pd.Series):
            raise RunError(
                f"{label} returned {answer!r:.60}. Return kW by device name, as in "
                f'{{"{self._owner[0]}": -100}}.'
            )
        kva, left_alone = np.zeros(len(self._owner), complex), np.ones(len(self._owner), bool)
        for name, value in answer.items():
            if not (ports := self._owner == name).any():
                names = self._devices.index.tolist()
                hint = did_you_mean(str(name), names) or f" Its devices begin with {names[0]}."
                raise RunError(f'{label} named "{name}", which is no device.{hint}')
            if not isinstance(value, Number) or not np.isfinite(complex(value)):  # type: ignore[call-overload]
                raise RunError(
                    f'{label} gave {value!r:.40} for "{name}". Give a finite number: kW, or '
                    "kW + kvar * 1j."
                )
            kva[ports], left_alone[ports] = complex(value) / ports.sum(), False  # type: ignore[call-overload]
        return Injections(kva.real.copy(), kva.imag.copy(), left_alone)
