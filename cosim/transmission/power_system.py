"""The operator's generators, lines, demand and events, as arrays. Rows are steps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Flags, Floats
from cosim.scenario.events import event_spans
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.operator import ONLY_BUS


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the operator knows, at one step, of that step and some after it."""

    demand_mw: Floats
    """A column a bus."""
    max_mw: Floats
    """A column a generator."""
    min_mw: Floats
    line_share: Floats
    """A column a line: the share of its limit that remains. At 0 it is open."""


class PowerSystem:
    def __init__(self, scenario: Scenario) -> None:
        self.stated = stated = scenario.settings.operator
        self.buses, self.step_h = stated.buses, scenario.timeline.step_h
        self._demand_mw = scenario.series["operator.demand_mw"].values
        self._horizon_steps = scenario.settings.controller.horizon_steps
        self._spans = event_spans(stated.events, scenario.timeline)
        shares = stated.demand_shares if stated.lines else {ONLY_BUS: 1.0}
        self.demand_shares = np.array([shares.get(bus, 0) for bus in self.buses], float)
        self.demand_shares /= self.demand_shares.sum()
        self.generator_buses = self.at_buses(unit.bus for unit in stated.generators)
        self.line_ends = self.at_buses(line.from_bus for line in stated.lines) - self.at_buses(
            line.to_bus for line in stated.lines
        )

    def at_buses(self, names: Iterable[str | None]) -> Floats:
        """A row for each name, with a one in the column of its bus."""
        columns = [self.buses.index(str(name)) if self.stated.lines else 0 for name in names]
        return np.eye(len(self.buses))[columns]

    def of_generators(self, key: str, default: float = np.nan) -> Floats:
        values = (getattr(unit, key) for unit in self.stated.generators)
        return np.array([default if value is None else value for value in values], float)

    def costs_per_hour(self, output_mw: Floats) -> Floats:
        linear, square = self.of_generators("cost_per_mwh"), self.of_generators("cost_per_mw2h")
        return linear * output_mw + square * output_mw**2

    def events_known_at(self, step: int) -> list[bool]:
        events = zip(self.stated.events, self._spans, strict=True)
        return [event.planned or first <= step for event, (first, _) in events]

    def seen_from(self, step: int) -> Conditions:
        """The horizon that starts at `step`. An event's end is known once it has begun."""
        demand_mw = self._demand_mw[step : step + self._horizon_steps]
        steps = np.arange(step, step + len(demand_mw))
        names = {
            "generator": [unit.name for unit in self.stated.generators],
            "line": [line.name for line in self.stated.lines],
        }
        shares = {subject: np.ones((len(steps), len(names[subject]))) for subject in names}
        for event, (first, stop), known in zip(
            self.stated.events, self._spans, self.events_known_at(step), strict=True
        ):
            subject = "generator" if event.line is None else "line"
            during: Flags = known & (first <= steps) & (steps < stop)
            column = shares[subject][:, names[subject].index(getattr(event, subject))]
            column[during] = np.minimum(column[during], event.available)
        max_mw = shares["generator"] * self.of_generators("max_mw")
        min_mw = np.minimum(self.of_generators("min_mw"), max_mw)
        return Conditions(np.outer(demand_mw, self.demand_shares), max_mw, min_mw, shares["line"])
