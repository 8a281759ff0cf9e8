"""From each tick's command to set-points. Of the plant, a tracker sees the substation's meter."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cosim.arrays import Complexes
from cosim.errors import CosimError, RunError
from cosim.messages import Injections, TrackingTable
from cosim.regulation.response import Lag
from cosim.scenario.resolved import Scenario
from cosim.scenario.user_code import UserCode, plain_memory


class Tracker(Protocol):
    @property
    def memory(self) -> dict[str, Any]: ...

    def __call__(
        self, tick: int, table: TrackingTable, command_kw: float, meter_kw: float | None
    ) -> Complexes:
        """`meter_kw` is the reading of the tick before, which the run's first tick lacks."""


def tracker_for(scenario: Scenario, step: int, memory: dict[str, Any]) -> Tracker:
    """For one step. `memory` is that of the step before, and stays as it is."""
    if code := scenario.parts.tracker:
        return _OwnTracker(scenario, code, step, memory)
    return _TableTracker(scenario, step, memory)


class _TableTracker:
    """Looks the command up, less the import that the table does not explain.

    It expects the lags that the scenario states, so it neither rings on them nor winds up at a
    bound.
    """

    def __init__(self, scenario: Scenario, step: int, memory: dict[str, Any]) -> None:
        stated = scenario.settings.controller
        self._gain = stated.feedback_gain * stated.feedback
        self._plugged = scenario.fleet.plugged_by_tick(step)
        self._lag = Lag(scenario.fleet.devices, scenario.timeline.tick_s, memory.get("lag"))
        self._unexplained_kw: float = memory.get("unexplained_kw", 0.0)
        self._expected_kw: float | None = memory.get("expected_kw")

    @property
    def memory(self) -> dict[str, Any]:
        figures = {"unexplained_kw": self._unexplained_kw, "expected_kw": self._expected_kw}
        return figures | {"lag": self._lag.memory}

    def __call__(
        self, tick: int, table: TrackingTable, command_kw: float, meter_kw: float | None
    ) -> Complexes:
        if meter_kw is not None and self._expected_kw is not None:
            surprise_kw = meter_kw - self._expected_kw - self._unexplained_kw
            self._unexplained_kw += self._gain * surprise_kw
        reach_kw = table.import_kw
        aim_kw = min(max(command_kw - self._unexplained_kw, reach_kw[0]), reach_kw[-1])
        kva = table.kva_at(aim_kw)
        if self._gain:
            expected_kva = self._lag.follow(kva)
            if self._plugged is not None:  # a vehicle that leaves stops at once
                self._lag.settle(expected_kva := expected_kva * (self._plugged[tick] > 0))
            self._expected_kw = float(aim_kw + (kva - expected_kva).real.sum())
        return kva


@dataclass(frozen=True, eq=False)
class Tick:
    """What a tracker of the user's knows."""

    step: int
    second: float
    """From the run's start."""
    tick_s: float
    command_kw: float
    meter_kw: float | None
    """The import of the tick before, with the meter's error. None at the run's first tick."""
    table: TrackingTable
    memory: dict[str, Any]
    """The tracker's own, kept from tick to tick and through a resumed run. JSON values only."""


class _OwnTracker:
    def __init__(
        self, scenario: Scenario, code: UserCode, step: int, memory: dict[str, Any]
    ) -> None:
        self._code, self._function, self._memory = code, code.get(), deepcopy(memory)
        self._step, self._timeline = step, scenario.timeline
        self._label = f"{scenario.path.name}: controller.tracker: {code.name}, at step {step},"

    @property
    def memory(self) -> dict[str, Any]:
        return plain_memory(self._memory, self._label)

    def __call__(
        self, tick: int, table: TrackingTable, command_kw: float, meter_kw: float | None
    ) -> Complexes:
        step, tick_s = self._step, self._timeline.tick_s
        second = (step * self._timeline.ticks + tick) * tick_s
        try:
            given = self._function(
                Tick(step, second, tick_s, command_kw, meter_kw, table, self._memory)
            )
        except CosimError:
            raise
        except Exception as error:
            raise RunError(f"{self._label} {self._code.failure(error)}") from error
        ports = table.p_kw.shape[1]
        if isinstance(given, Injections):
            if _are_finite(given.p_kw, (ports,)) and _are_finite(given.q_kvar, (ports,)):
                return np.asarray(given.p_kw) + 1j * np.asarray(given.q_kvar)
        elif _are_finite(given, ()):
            return table.kva_at(float(given))
        raise RunError(
            f"{self._label} gave {' '.join(repr(given).split()):.80}. Return the import in kW to "
            f"look up in the table, or cosim.Injections with {ports} finite numbers in each of "
            "p_kw and q_kvar."
        )


def _are_finite(given: Any, shape: tuple[int, ...]) -> bool:
    try:
        values = np.asarray(given)
    except ValueError:
        return False
    return values.shape == shape and values.dtype.kind in "iuf" and bool(np.isfinite(values).all())
