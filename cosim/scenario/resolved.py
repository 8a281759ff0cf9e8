"""A scenario with everything read and checked."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import Outlook
from cosim.devices.fleet import Fleet
from cosim.grid.feeder import Feeder
from cosim.grid.limits import Limits
from cosim.grid.network import Loading, Network
from cosim.grid.opendss.model import FeederModel
from cosim.readers.series import ResolvedSeries
from cosim.scenario.load_profiles import LoadProfiles, shape_hour
from cosim.scenario.schema.settings import ForecastSection, Settings
from cosim.scenario.system_parts import OwnParts
from cosim.scenario.user_code import UserCode
from cosim.timeline import Timeline

_PLACING_KEYS = {"name", "bus", "conn", "phases", "count"}


def table_of(document: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """The table that holds a dotted key, and the key's name in it."""
    *tables, name = key.split(".", 2)  # the name of a user's series may hold dots
    for table in tables:
        document = document[table]
    return document, name


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """The study of one feeder, read and checked by `load_scenario`.

    It needs no file any more, so it can travel to another process or machine.
    """

    name: str
    path: Path
    settings: Settings
    """The scenario's keys with their defaults, as in `settings.feeder.v_max_pu`."""
    timeline: Timeline
    """The number of `steps`, their length `step_h` in hours, and `time_of(step)`."""
    model: FeederModel
    network: Network
    fleet: Fleet
    """Its `devices`, and their `ports` in the order of `Injections`."""
    series: dict[str, ResolvedSeries]
    """Each series as it is played, by dotted key, such as `market.energy_price`."""
    load_profiles: LoadProfiles | None = None
    kinds: dict[str, UserCode] = field(default_factory=dict)
    """The code of the user's own device kinds."""
    parts: OwnParts = field(default_factory=OwnParts)
    sunshine: dict[str, ResolvedSeries] = field(default_factory=dict)
    """The series of PV that has its own, by the first device that follows each."""

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: {self.model.name}, {len(self.fleet.devices)} devices, "
            f"{self.timeline.steps} steps of {self.timeline.step_minutes:g} minutes>"
        )

    @cached_property
    def reach(self) -> int:
        """The number of steps for which every series that the controller sees has a value."""
        seen = [series for key, series in self.series.items() if not key.startswith("operator.")]
        seen += self.sunshine.values()
        if self.load_profiles:
            seen += [profile.series for profile in self.load_profiles.profiles]
        return min(len(series.values) for series in seen)

    def horizon_at(self, step: int) -> int:
        return min(self.settings.controller.horizon_steps, self.reach - step)

    def commitment_at(self, step: int) -> int:
        """How many steps a plan made at `step` promises; 0 where no plan is made."""
        commit_steps = self.settings.controller.commit_steps
        return 0 if step % commit_steps else min(commit_steps, self.timeline.steps - step)

    def promised_from(self, step: int) -> int:
        """How many steps an offer promises: up to the next plan, even if made between two."""
        commit_steps = self.settings.controller.commit_steps
        return min(commit_steps - step % commit_steps, self.timeline.steps - step)

    @property
    def plans_whole_run(self) -> bool:
        return self.settings.controller.method == "optimum"

    @property
    def makes_offers(self) -> bool:
        """For the built-in methods: whether the feeder offers an interval and takes a command."""
        if self.plans_whole_run:
            return self.settings.operator.policy == "dispatch"
        return self.settings.controller.offers

    def foreseen(self, as_built: bool = False) -> "Scenario":
        """The scenario with every forecast right, and perhaps with its devices as they are."""
        settings = self.settings.model_copy(update={"forecast": ForecastSection.model_validate({})})
        series = {key: s for key, s in self.series.items() if not key.startswith("forecast.")}
        devices = [
            replace(d, spec=d.spec.in_plant()) if as_built else d for d in self.fleet.devices
        ]
        fleet = replace(self.fleet, devices=devices)
        return replace(self, settings=settings, series=series, fleet=fleet)

    @property
    def exchanges_schedules(self) -> bool:
        stated = self.settings.operator
        return stated.policy == "dispatch" and (
            stated.offers == "schedules" or self.plans_whole_run
        )

    def values(self, key: str, first_step: int, steps: int) -> Floats:
        """A stretch of one series; zeros where the scenario has none."""
        if key not in self.series:
            return np.zeros(steps)
        return self.series[key].values[first_step : first_step + steps]

    def loading(self, step: int) -> Loading:
        """The true load at one step."""
        source = self.series.get("feeder.source_pu")
        profiles, timeline = self.load_profiles, self.timeline
        p, q = profiles.factors(step) if profiles else ((), ())
        clock_h = None
        if self.network.has_clock:  # an OpenDSS run solves each step at its end
            clock_h = shape_hour(timeline, self.settings.feeder.load_shapes, step) + timeline.step_h
        return Loading(
            scale=float(self.series["feeder.load"].values[step]),
            load_factors=p,
            kvar_factors=q,
            source_pu=None if source is None else float(source.values[step]),
            shaped=profiles.shaped(step) if profiles and profiles.followers else (),
            clock_h=clock_h,
        )

    def at_ticks(self, key: str, step: int) -> Floats:
        """One series at each tick of a step; zeros where the scenario has none."""
        if key not in self.series:
            return np.zeros(self.timeline.ticks)
        return self.series[key].at_ticks(step, self.timeline)

    @cached_property
    def fine_sunshine(self) -> dict[str, ResolvedSeries]:
        """By device: its own sunshine, if that changes within a step."""
        own = {d.name: id(getattr(d.spec, "available", None)) for d in self.fleet.devices}
        fine = {own[first]: one for first, one in self.sunshine.items() if one.pieces}
        return {name: fine[shared] for name, shared in own.items() if shared in fine}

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
        """The limits that are the same at every step."""
        stated = self.settings.feeder
        return Limits.stated(
            feeder.watch,
            stated.v_min_pu,
            stated.v_max_pu,
            stated.line_limits,
            stated.transformer_limits,
            stated.max_unbalance,
        )

    def import_range_kw(self, step: int) -> tuple[float, float]:
        """The least and the most import that the feeder's connection allows."""
        export_kw, import_kw = (
            float(self.series[key].values[step]) if key in self.series else np.inf
            for key in ("feeder.max_export_kw", "feeder.max_import_kw")
        )
        return -export_kw, import_kw

    @cached_property
    def digest(self) -> str:
        """Changes with anything that can change a result, but not with where the files lie."""
        # What these keys name counts in their place, as it does in a saved scenario.
        plain = self.settings.model_dump(mode="json", exclude={"name", "fleet", "loads", "kinds"})
        self.parts.fingerprint(plain)
        for key in (*self.series, "feeder.master", "feeder.adopt"):
            table, name = table_of(plain, key)
            table.pop(name, None)
        devices = [
            (d.name, d.kind, d.ports, d.spec.model_dump(mode="json", exclude=_PLACING_KEYS))
            for d in self.fleet.devices
        ]
        kinds = {name: code.digest for name, code in self.kinds.items()}
        loads = self.load_profiles and self.load_profiles.digest
        inputs = (self.name, plain, self.model.digest, devices, kinds, loads)
        digest = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode())
        for key, series in self.series.items():
            digest.update(key.encode() + series.fingerprint)
        for device, series in self.fine_sunshine.items():
            digest.update(device.encode() + series.fingerprint)
        return digest.hexdigest()
