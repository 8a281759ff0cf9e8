"""A scenario with everything read and checked."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import Outlook
from cosim.devices.fleet import Fleet
from cosim.grid.feeder import Feeder
from cosim.grid.limits import Limits
from cosim.grid.network import Loading, Network
from cosim.grid.opendss.model import FeederModel
from cosim.scenario.schema import Settings
from cosim.scenario.series import ResolvedSeries
from cosim.timeline import Timeline


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Needs no file any more, so it can travel to another process or machine."""

    name: str
    path: Path
    settings: Settings
    timeline: Timeline
    model: FeederModel
    network: Network
    fleet: Fleet
    series: dict[str, ResolvedSeries]
    """By dotted key, such as `market.energy_price`."""

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: {self.model.name}, {len(self.fleet.devices)} devices, "
            f"{self.timeline.steps} steps of {self.timeline.step_minutes:g} minutes>"
        )

    @cached_property
    def reach(self) -> int:
        """The number of steps for which every series has a value."""
        return min(len(series.values) for series in self.series.values())

    def horizon_at(self, step: int) -> int:
        return min(self.settings.controller.horizon_steps, self.reach - step)

    def commitment_at(self, step: int) -> int:
        """How many steps a plan made at `step` promises; 0 where no plan is made."""
        commit_steps = self.settings.controller.commit_steps
        return 0 if step % commit_steps else min(commit_steps, self.timeline.steps - step)

    def values(self, key: str, first_step: int, steps: int) -> Floats:
        """A stretch of one series; zeros where the scenario has none."""
        if key not in self.series:
            return np.zeros(steps)
        return self.series[key].values[first_step : first_step + steps]

    def loading(self, step: int) -> Loading:
        """The true load at one step."""
        source = self.series.get("feeder.source_pu")
        return Loading(
            scale=float(self.series["feeder.load"].values[step]),
            source_pu=None if source is None else float(source.values[step]),
        )

    def outlook(self, first_step: int, steps: int) -> Outlook:
        """The true weather."""
        pv, outdoor_c = (
            self.values(f"weather.{k}", first_step, steps) for k in ("pv", "outdoor_c")
        )
        return Outlook(first_step, pv, outdoor_c)

    def open_feeder(self) -> Feeder:
        """A new copy of the feeder, in an engine of its own."""
        across = self.settings.feeder.voltage_across
        return Feeder(self.model, self.network, self.fleet.ports, across)

    def stated_limits(self, feeder: Feeder) -> Limits:
        stated = self.settings.feeder
        return Limits.stated(feeder.watch, stated.v_min_pu, stated.v_max_pu, stated.line_limits)

    @cached_property
    def digest(self) -> str:
        """Changes with anything that can change a result, but not with where the files lie."""
        plain = self.settings.model_dump(mode="json")
        for key in (*self.series, "feeder.master"):
            section, _, name = key.partition(".")
            plain[section].pop(name, None)
        devices = [(d.name, d.kind, d.ports, d.spec.model_dump_json()) for d in self.fleet.devices]
        digest = hashlib.sha256(repr((self.name, plain, self.model.digest, devices)).encode())
        for key, series in self.series.items():
            digest.update(key.encode() + series.values.tobytes())
        return digest.hexdigest()
