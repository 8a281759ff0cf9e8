"""The real devices of one kind, with their own state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim import status
from cosim.arrays import Flags, Floats
from cosim.devices.base import Device, DeviceKind, Outcome, State
from cosim.messages import DeviceMeasurement, Injections, Report
from cosim.plant.sensors import Sensors
from cosim.scenario.resolved import Scenario
from cosim.stopwatch import timed

COMFORT_TOLERANCE = 0.01  # in the unit of the state: degrees, for a building
CUT_DECIMALS = 3  # less than a watt is a solver's rounding
_READINGS = "readings under way"


class DevicePlant:
    """Set-points for a step may come again; the last ones count."""

    def __init__(self, scenario: Scenario, kind: str, memory: dict[str, Any] | None = None) -> None:
        self._scenario, self._kind = scenario, kind
        self._devices = scenario.fleet.by_kind[kind]
        self._physics = scenario.fleet.as_built(kind)
        self._state = self._physics.initial_state()
        memory = dict(memory or {})
        self._sensors = Sensors(scenario, kind, self._physics, memory.pop(_READINGS, None))
        if memory:
            self._state = {name: np.array(values) for name, values in memory.items()}
        self._end_state = self._state

    def measure(self, step: int) -> DeviceMeasurement:
        """Begin a step."""
        self._state = self._end_state
        sees_sun = "pv" in self._physics.weather
        pv = float(self._scenario.outlook(step, 1).pv[0]) if sees_sun else None
        return DeviceMeasurement({self._kind: self._sensors.read(step, self._state)}, pv)

    @timed("plant")
    def apply(self, step: int, setpoints: Injections) -> tuple[Injections, Report]:
        """Follow the set-points for one step, within the devices' physical limits."""
        now = self._scenario.outlook(step, 1)
        p_kw, q_kvar, alone = setpoints.p_kw, setpoints.q_kvar, setpoints.left_alone
        if alone is not None:
            p_kw = np.where(alone, self._physics.passive_kw(self._state, now), p_kw)
            q_kvar = q_kvar + alone * self._physics.passive_kvar(self._state, now)
        outcome = self._physics.apply(self._state, p_kw, q_kvar, now)
        cuts = (p_kw - outcome.p_kw)[None], (q_kvar - outcome.q_kvar)[None]
        return Injections(outcome.p_kw, outcome.q_kvar), self.close(outcome, *cuts, alone)

    @property
    def state(self) -> State:
        """The true one, at the start of the step last measured."""
        return self._state

    def close(
        self, outcome: Outcome, cuts_kw: Floats, cuts_kvar: Floats, alone: Flags | None
    ) -> Report:
        """End the step. The cuts from the set-points have a row for each tick."""
        self._end_state = outcome.state
        cuts_kw = cuts_kw * (True if alone is None else ~alone)
        cut_kw = cuts_kw.mean(axis=0)
        # Where reactive power follows from active power, its set-point means nothing.
        cut_kvar = cuts_kvar.mean(axis=0) * self._physics.free_reactive_power
        ports = [(device.name, str(port)) for device in self._devices for port in device.ports]
        tables: dict[str, dict[str, list[Any]]] = {
            "setpoints": {
                "device": [name for name, _ in ports],
                "kind": [self._kind] * len(ports),
                "port": [port for _, port in ports],
                "p_kw": outcome.p_kw.tolist(),
                "q_kvar": outcome.q_kvar.tolist(),
                "cut_kw": (cut_kw.round(CUT_DECIMALS) + 0.0).tolist(),
                "cut_kvar": (cut_kvar.round(CUT_DECIMALS) + 0.0).tolist(),
            }
        }
        tables["real_devices"] = by_device(self._devices, self._physics, outcome)
        if outcome.recorded:
            columns = {name: values.tolist() for name, values in outcome.recorded.items()}
            tables["states"] = {"device": [device.name for device in self._devices], **columns}
        violations = int((outcome.discomfort > COMFORT_TOLERANCE).sum())
        memory: dict[str, Any] = {name: values.tolist() for name, values in outcome.state.items()}
        if readings := self._sensors.memory:
            memory[_READINGS] = readings
        return Report(
            figures={
                "device_cost": outcome.cost,
                "comfort_violations": violations,
                "curtailed_kw": outcome.curtailed_kw,
                "cut_kw": float(np.abs(cuts_kw).mean(axis=0).round(CUT_DECIMALS).sum()),
            },
            flags=(status.COMFORT_BROKEN,) if violations else (),
            tables=tables,
            memory=memory,
        )


def by_device(
    devices: Sequence[Device], kind: DeviceKind[Any], outcome: Outcome
) -> dict[str, list[Any]]:
    """For the accounts. A total of several devices that a kind does not split is none of theirs."""
    columns = {"device": [one.name for one in devices], "p_kw": kind.totals(outcome.p_kw).tolist()}
    for name, total, parts in (
        ("cost", outcome.cost, outcome.device_costs),
        ("curtailed_kw", outcome.curtailed_kw, outcome.device_curtailed_kw),
    ):
        each = [0.0] * len(devices) if parts is None else np.asarray(parts, float).tolist()
        columns[name] = [float(total)] if len(devices) == 1 else each
    return columns
