"""The real devices of one kind, with their own state."""

from typing import Any

import numpy as np

from cosim import status
from cosim.messages import DeviceMeasurement, Injections, Report
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed

COMFORT_TOLERANCE = 0.01  # in the unit of the state: degrees, for a building


class DevicePlant:
    def __init__(self, scenario: Scenario, kind: str, memory: dict[str, Any] | None = None) -> None:
        self._scenario, self._kind = scenario, kind
        self._devices = scenario.fleet.by_kind[kind]
        self._physics = scenario.fleet.as_built(kind)
        self._state = self._physics.initial_state()
        if memory:
            self._state = {name: np.array(values) for name, values in memory.items()}

    def measure(self, step: int) -> DeviceMeasurement:
        sees_sun = "pv" in self._physics.weather
        pv = float(self._scenario.outlook(step, 1).pv[0]) if sees_sun else None
        return DeviceMeasurement({self._kind: self._state}, pv)

    @timed("plant")
    def apply(self, step: int, setpoints: Injections) -> tuple[Injections, Report]:
        """Follow the set-points for one step, within the devices' physical limits."""
        now = self._scenario.outlook(step, 1)
        outcome = self._physics.apply(self._state, setpoints.p_kw, setpoints.q_kvar, now)
        self._state = outcome.state
        ports = [(device.name, str(port)) for device in self._devices for port in device.ports]
        tables: dict[str, dict[str, list[Any]]] = {
            "setpoints": {
                "device": [name for name, _ in ports],
                "kind": [self._kind] * len(ports),
                "port": [port for _, port in ports],
                "p_kw": outcome.p_kw.tolist(),
                "q_kvar": outcome.q_kvar.tolist(),
            }
        }
        if outcome.recorded:
            columns = {name: values.tolist() for name, values in outcome.recorded.items()}
            tables["states"] = {"device": [device.name for device in self._devices], **columns}
        violations = int((outcome.discomfort > COMFORT_TOLERANCE).sum())
        report = Report(
            figures={"device_cost": outcome.cost, "comfort_violations": violations},
            flags=(status.COMFORT_BROKEN,) if violations else (),
            tables=tables,
            memory={name: values.tolist() for name, values in self._state.items()},
        )
        return Injections(outcome.p_kw, outcome.q_kvar), report
