"""Several feeders under one clock, one market and one operator."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cosim.errors import InputError
from cosim.scenario.resolved import Scenario
from cosim.timeline import Timeline


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """Several feeders under one operator, from `load_scenario`. It needs no file any more."""

    name: str
    path: Path
    feeders: dict[str, Scenario]
    """By name. Each carries the system's time, market and operator, and a seed of its own."""
    seed: int = 0
    processes: bool = False
    """Whether the feeders run side by side, in one process for each core."""

    def __repr__(self) -> str:
        return (
            f"<System {self.name}: feeders {', '.join(self.feeders)}, "
            f"{self.timeline.steps} steps of {self.timeline.step_minutes:g} minutes>"
        )

    @classmethod
    def of(cls, scenario: "Scenario | System") -> "System":
        """A single feeder as a system of one."""
        if isinstance(scenario, System):
            return scenario
        return cls(scenario.name, scenario.path, {scenario.name: scenario}, scenario.settings.seed)

    @cached_property
    def farthest(self) -> Scenario:
        """The feeder with the longest horizon, which holds the most of the shared series."""
        return max(self.feeders.values(), key=lambda one: one.settings.controller.horizon_steps)

    @property
    def timeline(self) -> Timeline:
        return self.farthest.timeline

    @cached_property
    def digest(self) -> str:
        """Changes with anything that can change a result, so not with `processes`."""
        parts = (self.name, self.seed, [feeder.digest for feeder in self.feeders.values()])
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def require_one_feeder(given: object, taker: str) -> Scenario:
    if isinstance(given, Scenario):
        return given
    wanted = f"{taker} takes a scenario of one feeder"
    if not isinstance(given, System):
        raise InputError(f"{wanted}, from cosim.load_scenario, not {given!r:.60}.")
    name, first = next(iter(given.feeders.items()))
    raise InputError(
        f"{given.path.name}: this is a system of several feeders, and {wanted}. Give its own "
        f'scenario, such as {first.path}, or in Python `.feeders["{name}"]`.'
    )
