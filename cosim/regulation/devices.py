"""One kind's devices through the ticks of a step. It is the same physics, on a faster clock."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Flags, Floats
from cosim.devices.base import Device, DeviceKind, Outcome, Outlook, State
from cosim.devices.pv import Arrays, PvSpec
from cosim.regulation.conditions import tick_weather
from cosim.regulation.response import Lag
from cosim.scenario.resolved import Scenario
from cosim.timeline import Timeline


class TickedKind:
    """`physics` is the kind by whole steps, with the devices' true parameters."""

    def __init__(self, scenario: Scenario, kind: str, physics: DeviceKind[Any]) -> None:
        self._scenario, self._class = scenario, type(physics)
        pairs = zip(scenario.fleet.by_kind[kind], physics.specs, strict=True)
        self._devices = [replace(device, spec=spec) for device, spec in pairs]
        self._has_own_sun = any(_own_sunshine(device) for device in self._devices)
        if not self._has_own_sun:
            self._physics = self._built(list(physics.specs), scenario.timeline.of_ticks)

    def begin(self, step: int, state: State, lag_memory: Any = None) -> None:
        timeline = self._scenario.timeline
        self._state, self._weather = state, tick_weather(self._scenario, step)
        self.lag = Lag(self._devices, timeline.tick_s, lag_memory)
        self._outcomes: list[Outcome] = []
        self._asked: list[Complexes] = []
        if self._has_own_sun:  # one step at a time, since a whole run of ticks may not fit
            clock = Timeline(timeline.time_of(step), timeline.tick_s / 60, timeline.ticks)
            self._physics = self._built([self._in_step(d, step) for d in self._devices], clock)
            self._weather = replace(self._weather, first_step=0)

    def follow(self, kva: Complexes, alone: Flags | None = None) -> Complexes:
        """Run the next tick. A device that is left alone waits for no set-point."""
        physics, state, now = self._physics, self._state, self._now()
        if alone is None:
            kva = self.lag.follow(kva)
        else:
            own_kw = physics.passive_kw(state, now)
            kva = self.lag.follow(np.where(alone, own_kw, kva.real) + 1j * kva.imag)
            q_kvar = kva.imag + alone * physics.passive_kvar(state, now)
            kva = np.where(alone, own_kw, kva.real) + 1j * q_kvar
        self._asked.append(kva)
        return self._apply(kva.real, kva.imag, now)

    def idle(self) -> Complexes:
        """Run the next tick as a passive twin's devices do."""
        physics, now = self._physics, self._now()
        p_kw = np.asarray(physics.passive_kw(self._state, now), float)
        return self._apply(p_kw, physics.passive_kvar(self._state, now), now)

    def outcome(self) -> Outcome:
        """Of the whole step: mean powers, added costs, the last state, and the worst discomfort."""
        ticks, last = self._outcomes, self._outcomes[-1]

        def each(name: str) -> Floats:
            return np.array([getattr(tick, name) for tick in ticks], float)

        recorded = dict(last.recorded)
        if "plugged_share" in recorded:
            recorded["plugged_share"] = np.mean([t.recorded["plugged_share"] for t in ticks], 0)
        has_costs, has_curtailed = (
            one is not None for one in (last.device_costs, last.device_curtailed_kw)
        )
        return Outcome(
            each("p_kw").mean(axis=0),
            each("q_kvar").mean(axis=0),
            float(each("cost").sum()),
            last.state,
            recorded,
            each("discomfort").max(axis=0),
            float(each("curtailed_kw").mean()),
            each("device_costs").sum(axis=0) if has_costs else None,
            each("device_curtailed_kw").mean(axis=0) if has_curtailed else None,
        )

    def cuts(self) -> Complexes:
        """Ticks by ports: what the devices could not follow of the set-points that reached them."""
        applied = [tick.p_kw + 1j * tick.q_kvar for tick in self._outcomes]
        return np.asarray(np.subtract(self._asked, applied))

    @property
    def available_kw(self) -> float:
        """Of PV: the step's mean, of all the devices together."""
        assert isinstance(self._physics, Arrays)
        return float(self._physics.available_kw(self._weather).sum(axis=1).mean())

    def _now(self) -> Outlook:
        tick, weather = len(self._outcomes), self._weather
        own = slice(tick, tick + 1)
        return Outlook(weather.first_step + tick, weather.pv[own], weather.outdoor_c[own])

    def _apply(self, p_kw: Floats, q_kvar: Floats, now: Outlook) -> Complexes:
        outcome = self._physics.apply(self._state, p_kw, q_kvar, now)
        self._outcomes.append(outcome)
        self._state = outcome.state
        return np.asarray(outcome.p_kw + 1j * outcome.q_kvar)

    def _built(self, specs: list[Any], timeline: Timeline) -> DeviceKind[Any]:
        return self._class(specs, [len(device.ports) for device in self._devices], timeline)

    def _in_step(self, device: Device, step: int) -> Any:
        if not (by_step := _own_sunshine(device)):
            return device.spec
        fine = self._scenario.fine_sunshine.get(device.name)
        shares = fine.at_ticks(step, self._scenario.timeline) if fine else by_step[step]
        return device.spec.model_copy(update={"available": shares})


def _own_sunshine(device: Device) -> list[float]:
    """By step; empty unless the device has a series of its own."""
    own = device.spec.available if isinstance(device.spec, PvSpec) else None
    return own if isinstance(own, list) else []
