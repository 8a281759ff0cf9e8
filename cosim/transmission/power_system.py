"""The operator's power system through the run: its series, its events and its feeders' places."""

from dataclasses import dataclass

import numpy as np
from pypower.idx_bus import PD, QD

from cosim.arrays import Flags, Floats, sums_by
from cosim.scenario.events import event_spans
from cosim.scenario.system import System
from cosim.transmission.dc_network import DcNetwork
from cosim.transmission.equipment import equipment_of
from cosim.transmission.profiles import GridProfiles

RESERVE_HOURS = 10 / 60  # a unit holds as much reserve as it can ramp in this time
_KEPT_NETWORKS = 16
_LEAST_FORESIGHT_STEPS, _FORESEEN_RAMPS = 48, 4


@dataclass(frozen=True, eq=False)
class SystemConditions:
    """What the operator knows, at one step, of that step and some after it. Rows are steps."""

    demand_mw: Floats
    """A column a bus."""
    max_mw: Floats
    """A column a generator. Like `min_mw`, it is of a unit that is wholly on."""
    min_mw: Floats
    committed: Flags
    running: Flags
    """Committed, and not tripped."""
    line_share: Floats
    """A column a line: the share of its limit that remains. At 0 it is open."""
    dc_line_share: Floats
    reserve_mw: Floats
    """The requirement, up and down."""

    def during(self, steps: slice) -> "SystemConditions":
        return SystemConditions(*(values[steps] for values in vars(self).values()))


class PowerSystem:
    def __init__(self, system: System) -> None:
        scenario = system.farthest
        self.stated = stated = scenario.settings.operator
        self.case, self.timeline = scenario.parts.case, scenario.timeline
        self.buses, self.generators, self.lines, self.dc_lines = equipment_of(scenario)
        self.step_h, self.bus_count = scenario.timeline.step_h, len(self.buses.names)
        self.has_reserve = stated.requires_reserve
        self.knows_whole_run = scenario.plans_whole_run and stated.policy == "dispatch"
        self._profiles = GridProfiles(scenario, self.buses, self.generators)
        self._spans = event_spans(stated.events, scenario.timeline)
        self._subjects = [self._subject(event.generator, event.line) for event in stated.events]
        self._networks: dict[bytes, DcNetwork] = {}

        ramping_steps = self._ramping_steps()
        self.is_slow: Flags = ramping_steps > 1
        """The generators whose ramp can bind."""
        self.has_ramps = bool(self.is_slow.any())
        self._horizon_steps = scenario.settings.controller.horizon_steps
        self._reach = self._profiles.reach
        if self.knows_whole_run:  # later steps than these have no bearing on the present one
            self._reach = self.timeline.steps
            slowest = min(_FORESEEN_RAMPS * ramping_steps.max(), self._reach)
            self._horizon_steps = max(self._horizon_steps, _LEAST_FORESIGHT_STEPS, int(slowest))

        places = [feeder.settings.operator for feeder in system.feeders.values()]
        self.feeders = list(system.feeders)
        self.feeder_bus = np.array([self._bus_index(place.bus) for place in places])
        self.copies = np.array([place.copies for place in places])
        self.taps = np.array([place.tap for place in places])
        self._keeps_demand = np.ones(self.bus_count)
        self._keeps_demand[self.feeder_bus[[place.replaces_demand for place in places]]] = 0

    def by_bus(self, of_feeders: Floats) -> Floats:
        """From kW or kvar, a column a feeder, to MW or Mvar of all copies, a column a bus."""
        totals = np.zeros((*of_feeders.shape[:-1], self.bus_count))
        np.add.at(totals.T, self.feeder_bus, (of_feeders * self.copies / 1e3).T)
        return totals

    def generation_by_bus(self, of_generators: Floats) -> Floats:
        return sums_by(self.generators.bus, of_generators, self.bus_count)

    def losses_by_bus(self, of_lines: Floats) -> Floats:
        """Half of each line's loss at each of its ends."""
        return sums_by(self.lines.ends.ravel(), of_lines.repeat(2) / 2, self.bus_count)

    def dc_line_losses_mw(self, sent_mw: Floats, share: Floats) -> Floats:
        """At the bus that each line reaches."""
        lost_mw = (share > 0) * self.dc_lines.loss_mw + self.dc_lines.loss_share * sent_mw
        return sums_by(self.dc_lines.ends[:, 1], lost_mw, self.bus_count)

    def dc_line_injections_mw(self, sent_mw: Floats, share: Floats) -> Floats:
        at_ends_mw = np.outer(sent_mw, [-1, 1]).ravel()
        lossless_mw = sums_by(self.dc_lines.ends.ravel(), at_ends_mw, self.bus_count)
        return lossless_mw - self.dc_line_losses_mw(sent_mw, share)

    def network(self, line_share: Floats) -> DcNetwork:
        key = (line_share > 0).tobytes()
        if key not in self._networks:
            if len(self._networks) >= _KEPT_NETWORKS:
                self._networks.clear()
            self._networks[key] = DcNetwork(self.lines, line_share > 0, self.bus_count)
        return self._networks[key]

    def demand_mva(self, step: int) -> np.ndarray:
        """Of a case. A series keeps the power factor of its bus."""
        assert self.case
        active_mw, written_mw = self._profiles.demand_mw(np.array([step]))[0], self.case.bus[:, PD]
        factor = np.full(self.bus_count, self._profiles.multiplier[step])
        np.divide(active_mw, written_mw, out=factor, where=written_mw != 0)
        return np.asarray((active_mw + 1j * factor * self.case.bus[:, QD]) * self._keeps_demand)

    def price_weights(self, step: int) -> Floats:
        """Each bus's share of the demand, by which its price counts in the system's."""
        weights = self.buses.demand
        if self.stated.loads:
            weights = self._profiles.demand_mw(np.array([step]))[0]
        weights = np.maximum(weights, 0)
        weights = weights if weights.any() else self.by_bus(np.ones(len(self.feeders)))
        return np.asarray(weights / weights.sum())

    def horizon_at(self, step: int) -> int:
        return min(self._horizon_steps, self._reach - step)

    def turned_out_as_seen(self, planned_at: int, step: int) -> bool:
        """Whether no event has begun since a plan, and its forecast of `step` was right."""
        then, now = self.seen_from(planned_at, step - planned_at + 1), self.seen_from(step, 1)
        is_same = np.array_equal(then.max_mw[-1], now.max_mw[0])
        return is_same and self._events_known_at(planned_at) == self._events_known_at(step)

    def seen_from(self, step: int, count: int | None = None) -> SystemConditions:
        """The horizon that starts at `step`. An event's end is known once it has begun.

        With `count` it has that many steps, and each series goes on at its last value.
        """
        steps, profiles = step + np.arange(count or self.horizon_at(step)), self._profiles
        units, branches = self.generators, len(self.lines.names)
        unit_share = np.ones((len(steps), len(units.names)))
        line_share = np.ones((len(steps), branches + len(self.dc_lines.names)))
        for event, index, (first, stop), known in zip(
            self.stated.events,
            self._subjects,
            self._spans,
            self._events_known_at(step),
            strict=True,
        ):
            during: Flags = known & (first <= steps) & (steps < stop)
            column = (unit_share if event.line is None else line_share)[:, index]
            column[during] = np.minimum(column[during], event.available)
        committed = profiles.committed(steps)
        unit_share *= committed
        max_mw = unit_share * profiles.max_mw(steps, self.knows_whole_run | (steps == step))
        # A unit that can draw power, such as a pump, loses that share of its range too.
        min_mw = np.minimum(np.maximum(units.min_mw, unit_share * units.min_mw), max_mw)
        return SystemConditions(
            profiles.demand_mw(steps) * self._keeps_demand,
            max_mw,
            min_mw,
            committed,
            unit_share > 0,
            line_share[:, :branches],
            line_share[:, branches:],
            profiles.reserve_mw(steps),
        )

    def range_mw(self, seen: SystemConditions) -> tuple[Floats, Floats]:
        """Each generator's least and greatest output. A relaxed unit may also be off."""
        relaxed = self.generators.is_relaxed
        return (
            np.where(relaxed, np.minimum(seen.min_mw, 0), seen.min_mw),
            np.where(relaxed, np.maximum(seen.max_mw, 0), seen.max_mw),
        )

    def reach_mw(self, seen: SystemConditions, previous_mw: Floats) -> tuple[Floats, Floats]:
        """That range in the first step, within the ramp from `previous_mw`, unless it is NaN.

        A trip takes output away at once, and a unit that returns is at its minimum at once.
        """
        ramp_mw = self.generators.ramp_mw_per_hour * self.step_h
        low, high = (end[0] for end in self.range_mw(seen))
        return (
            np.minimum(np.fmax(previous_mw - ramp_mw, low), high),
            np.maximum(np.fmin(previous_mw + ramp_mw, high), low),
        )

    def reserve_limit_mw(self) -> Floats:
        """The most that each generator holds while it is wholly on. It may be infinite."""
        units = self.generators
        return np.where(units.is_curtailable, 0, units.ramp_mw_per_hour * RESERVE_HOURS)

    def _ramping_steps(self) -> Floats:
        """How long each generator takes through its range, which an event can stretch to zero."""
        units, may_rest = self.generators, self.generators.is_relaxed.copy()
        for event, index in zip(self.stated.events, self._subjects, strict=True):
            if event.line is None:
                may_rest[index] = True
        ends_mw = np.array([units.min_mw, units.max_mw])
        range_mw = np.ptp([*ends_mw, np.where(may_rest, 0, units.min_mw)], axis=0)
        return np.asarray(range_mw / np.maximum(units.ramp_mw_per_hour * self.step_h, 1e-9))

    def _events_known_at(self, step: int) -> list[bool]:
        events = zip(self.stated.events, self._spans, strict=True)
        return [self.knows_whole_run or e.planned or first <= step for e, (first, _) in events]

    def _bus_index(self, name: str | None) -> int:
        if self.case:
            return self.case.buses.index(name)
        return self.buses.names.index(str(name)) if self.lines.names else 0

    def _subject(self, generator: str | None, line: str | None) -> int:
        if line is not None:
            return self.case.line_index(line) if self.case else self.lines.names.index(line)
        if self.case:
            return self.case.generator_index(generator)
        return self.generators.names.index(str(generator))
