"""One kind's devices through the ticks of a step. It is the same physics, on a faster clock."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Flags, Floats
from cosim.devices.base import Device, DeviceKind, Outcome, Outlook, State
from cosim.devices.pv import Arrays, PvSpec
from cosim.messages import Injections
from cosim.regulation.conditions import tick_weather
from cosim.regulation.response import Lag
from cosim.scenario.resolved import Scenario
from cosim.timeline import Timeline

UNCURTAILED = 1e-3  # of the rating: a set-point this near to the available power asks for all of it


class TickedKind:
    """`physics` is the kind by whole steps, with the devices' true parameters."""

    def __init__(self, scenario: Scenario, kind: str, physics: DeviceKind[Any]) -> None:
        self._scenario, self._by_step = scenario, physics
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

    def follow(self, kva: Complexes) -> Complexes:
        """Run the next tick on these set-points."""
        applied = self._aim_at(self.lag.follow(kva), self._now())
        self.lag.settle(applied)
        return applied

    def hold(self, step: int, setpoints: Injections, factors: Floats | None) -> Iterator[Complexes]:
        """Run each tick on the step's set-points, times the ports' `presence_factors`.

        What a device does by itself has no lag.
        """
        physics, asked_kw, asked_kvar = self._physics, setpoints.p_kw, setpoints.q_kvar
        alone = (
            np.zeros(len(asked_kw), bool) if setpoints.left_alone is None else setpoints.left_alone
        )
        is_sunny, sunny_kw = self._following_the_sun(step, setpoints)
        for tick in range(self._scenario.timeline.ticks):
            now, own_kvar = self._now(), 0 * asked_kvar
            present_kw = asked_kw if factors is None else asked_kw * factors[tick]
            own_kw = np.where(is_sunny, sunny_kw[tick], present_kw)
            if alone.any():
                own_kw = np.where(alone, physics.passive_kw(self._state, now), own_kw)
                own_kvar = alone * physics.passive_kvar(self._state, now)
            lagged = self.lag.follow(own_kw + 1j * asked_kvar)
            p_kw = np.where(alone | is_sunny, own_kw, lagged.real)
            applied = self._aim_at(p_kw + 1j * (lagged.imag + own_kvar), now)
            self.lag.settle(applied.real + 1j * np.where(alone, lagged.imag, applied.imag))
            yield applied

    def _following_the_sun(self, step: int, setpoints: Injections) -> tuple[Flags, Floats]:
        """The ports of PV that is asked for all of a changing sun, and what they give at each tick.

        With no command to meet, it would serve nothing to cap them at the step's mean.
        """
        physics, by_step = self._physics, self._by_step
        if not (isinstance(physics, Arrays) and isinstance(by_step, Arrays)):
            return np.zeros(len(setpoints.p_kw), bool), np.zeros(self._scenario.timeline.ticks)
        room_kw = np.sqrt(np.maximum(physics.port_kva**2 - setpoints.q_kvar**2, 0))
        mean_kw = by_step.available_kw(self._scenario.outlook(step, 1))[0]
        sun_kw = physics.available_kw(self._weather)
        is_whole = setpoints.p_kw >= np.minimum(mean_kw, room_kw) - UNCURTAILED * physics.port_kva
        return is_whole & (np.ptp(sun_kw, axis=0) > 0), np.minimum(sun_kw, room_kw)

    def _aim_at(self, kva: Complexes, now: Outlook) -> Complexes:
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
        return type(self._by_step)(specs, [len(device.ports) for device in self._devices], timeline)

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
