"""What the controller is told of the devices' states: readings that may be noisy and late."""

from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import DeviceKind, State
from cosim.randomness import stream
from cosim.scenario.resolved import Scenario


class Sensors:
    """Of one kind's devices. The errors are independent from device to device and step to step."""

    def __init__(
        self,
        scenario: Scenario,
        kind: str,
        physics: DeviceKind[Any],
        memory: list[dict[str, list[float]]] | None = None,
    ) -> None:
        self._seed, self._kind = scenario.settings.seed, kind
        stated = scenario.settings.measurement
        exact = scenario.plans_whole_run
        self._delay_steps = 0 if exact else stated.delay_steps
        # For each quantity: its standard deviation, and the range in which a reading lies.
        self._errors: dict[str, tuple[Floats | float, float, Floats | float]] = {}
        if stated.soc_error and not exact:
            self._errors["soc"] = stated.soc_error, 0, 1
            if hasattr(physics.specs[0], "kwh"):
                kwh = physics.values("kwh")
                self._errors["energy_kwh"] = stated.soc_error * kwh, 0, kwh
        if stated.temperature_error_c and not exact:
            self._errors["indoor_c"] = stated.temperature_error_c, -np.inf, np.inf
        self._readings = [{k: np.array(v) for k, v in one.items()} for one in memory or ()]
        """The latest last. The first is the one that arrives."""
        self._step = -1

    @property
    def memory(self) -> list[dict[str, list[float]]]:
        """The readings that later steps still need."""
        kept = self._readings[-self._delay_steps :] if self._delay_steps else []
        return [{name: values.tolist() for name, values in one.items()} for one in kept]

    def read(self, step: int, state: State) -> State:
        """The reading that arrives at `step`. Until the first has arrived, it is that of step 0."""
        if step != self._step:
            self._step = step
            self._readings.append({k: self._noisy(step, k, v) for k, v in state.items()})
            del self._readings[: -self._delay_steps - 1]
        return {name: values.copy() for name, values in self._readings[0].items()}

    def _noisy(self, step: int, quantity: str, true: Floats) -> Floats:
        if quantity not in self._errors:
            return np.array(true)
        deviation, least, most = self._errors[quantity]
        generator = stream(self._seed, f"measured {self._kind} {quantity}", step)
        return np.clip(true + deviation * generator.standard_normal(len(true)), least, most)
