"""The clock of a study."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Timeline:
    """Steps of equal elapsed time. `start` carries the scenario's zone if it has one."""

    start: pd.Timestamp
    step_minutes: float
    steps: int
    ticks: int = 0
    """In each step; 0 without `time.tick_seconds`."""

    @property
    def step_h(self) -> float:
        return self.step_minutes / 60

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(microseconds=self.step_microseconds)

    @property
    def step_microseconds(self) -> int:
        return round(self.step_minutes * 60e6)

    @property
    def tick_s(self) -> float:
        return self.step_microseconds // self.ticks / 1e6

    @property
    def of_ticks(self) -> "Timeline":
        """The same run, with a step for each tick."""
        return Timeline(self.start, self.step_minutes / self.ticks, self.steps * self.ticks)

    def time_of(self, step: int) -> pd.Timestamp:
        """The instant at which `step` begins."""
        return self.start + step * self.step

    def steps_at(self, moment: pd.Timestamp) -> tuple[float, float]:
        """The earliest and the latest that a moment can mean, in steps from the start.

        They differ only where a clock change repeats or skips it.
        """
        meant = [moment]
        if moment.tz is None:
            hour = pd.Timedelta(hours=1)
            meant = [
                moment.tz_localize(self.start.tz, ambiguous=first, nonexistent=shift)
                for first, shift in ((True, -hour), (False, hour))
            ]
        steps = [float((instant - self.start) / self.step) for instant in meant]
        return min(steps), max(steps)
