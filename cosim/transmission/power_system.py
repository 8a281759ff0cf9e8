"""The operator's power system through the run: its demand, its events and its feeders' places."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Flags, Floats, sums_by
from cosim.scenario.events import event_spans
from cosim.scenario.system import System
from cosim.transmission.dc_network import DcNetwork
from cosim.transmission.equipment import of_case, of_tables

_KEPT_NETWORKS = 16


@dataclass(frozen=True, eq=False)
class SystemConditions:
    """What the operator knows, at one step, of that step and some after it. Rows are steps."""

    demand_mw: Floats
    """A column a bus."""
    max_mw: Floats
    """A column a generator."""
    min_mw: Floats
    running: Flags
    line_share: Floats
    """A column a line: the share of its limit that remains. At 0 it is open."""

    def during(self, steps: slice) -> "SystemConditions":
        return SystemConditions(*(values[steps] for values in vars(self).values()))


class PowerSystem:
    def __init__(self, system: System) -> None:
        scenario = system.farthest
        self.stated = stated = scenario.settings.operator
        self.case, self.timeline = scenario.parts.case, scenario.timeline
        self.buses, self.generators, self.lines = (
            of_case(self.case) if self.case else of_tables(stated)
        )
        self.step_h, self.bus_count = scenario.timeline.step_h, len(self.buses.names)
        self.has_ramps = bool(np.isfinite(self.generators.ramp_mw_per_hour).any())
        self._horizon_steps = scenario.settings.controller.horizon_steps
        series = scenario.series.get("operator.demand" if self.case else "operator.demand_mw")
        self._demand = series.values if series else np.ones(scenario.reach)
        self._spans = event_spans(stated.events, scenario.timeline)
        self._subjects = [self._subject(event.generator, event.line) for event in stated.events]
        self._networks: dict[bytes, DcNetwork] = {}

        places = [feeder.settings.operator for feeder in system.feeders.values()]
        self.feeders = list(system.feeders)
        self.feeder_bus = np.array([self._bus_index(place.bus) for place in places])
        self.copies = np.array([place.copies for place in places])
        self.taps = np.array([place.tap for place in places])
        self._keeps_demand = np.ones(self.bus_count)
        self._keeps_demand[self.feeder_bus[[place.replaces_demand for place in places]]] = 0
        weights = np.maximum(self.buses.demand, 0)
        weights = weights if weights.any() else self.by_bus(np.ones(len(places)))
        self.price_weights = weights / weights.sum()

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

    def network(self, line_share: Floats) -> DcNetwork:
        key = (line_share > 0).tobytes()
        if key not in self._networks:
            if len(self._networks) >= _KEPT_NETWORKS:
                self._networks.clear()
            self._networks[key] = DcNetwork(self.lines, line_share > 0, self.bus_count)
        return self._networks[key]

    def demand_factors(self, step: int) -> Floats:
        """What multiplies each bus's own load."""
        return np.asarray(self._demand[step] * self._keeps_demand)

    def events_known_at(self, step: int) -> list[bool]:
        events = zip(self.stated.events, self._spans, strict=True)
        return [event.planned or first <= step for event, (first, _) in events]

    def seen_from(self, step: int, count: int | None = None) -> SystemConditions:
        """The horizon that starts at `step`. An event's end is known once it has begun.

        With `count` it has that many steps, and the last known demand goes on.
        """
        steps = step + np.arange(count or min(self._horizon_steps, len(self._demand) - step))
        units, demand = self.generators, self._demand.take(steps, mode="clip")
        unit_share, line_share = (
            np.ones((len(steps), len(of.names))) for of in (units, self.lines)
        )
        for event, index, (first, stop), known in zip(
            self.stated.events, self._subjects, self._spans, self.events_known_at(step), strict=True
        ):
            during: Flags = known & (first <= steps) & (steps < stop)
            column = (unit_share if event.line is None else line_share)[:, index]
            column[during] = np.minimum(column[during], event.available)
        max_mw = unit_share * units.max_mw
        # A unit that can draw power, such as a pump, loses that share of its range too.
        min_mw = np.minimum(np.maximum(units.min_mw, unit_share * units.min_mw), max_mw)
        demand_mw = np.outer(demand, self.buses.demand * self._keeps_demand)
        return SystemConditions(demand_mw, max_mw, min_mw, unit_share > 0, line_share)

    def reach_mw(self, seen: SystemConditions, previous_mw: Floats) -> tuple[Floats, Floats]:
        """Each generator's least and greatest output in the first step, with its ramp.

        A trip takes output away at once, and a unit that returns is at its minimum at once.
        """
        ramp_mw = self.generators.ramp_mw_per_hour * self.step_h
        low, high = seen.min_mw[0], seen.max_mw[0]
        return (
            np.minimum(np.fmax(previous_mw - ramp_mw, low), high),
            np.maximum(np.fmin(previous_mw + ramp_mw, high), low),
        )

    def _bus_index(self, name: str | None) -> int:
        if self.case:
            return self.case.buses.index(name)
        return self.buses.names.index(str(name)) if self.lines.names else 0

    def _subject(self, generator: str | None, line: str | None) -> int:
        if line is not None:
            return self.case.lines.index(line) if self.case else self.lines.names.index(line)
        if self.case:
            return self.case.generator_index(generator)
        return self.generators.names.index(str(generator))
