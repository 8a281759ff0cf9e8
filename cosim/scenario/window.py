"""A stretch of a scenario, as the scenario that starts there."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.devices.base import Device
from cosim.readers.series import ResolvedSeries
from cosim.scenario.resolved import Scenario
from cosim.timeline import Timeline


def window(scenario: Scenario, first_step: int, steps: int) -> Scenario:
    """The devices begin in their initial states. Plans still look past the window's end."""
    whole = scenario.timeline
    timeline = replace(whole, start=whole.time_of(first_step), steps=steps)
    stop = first_step + steps + scenario.settings.controller.horizon_steps - 1

    def cut(series: ResolvedSeries) -> ResolvedSeries:
        return replace(series, values=series.values[first_step:stop])

    sunshine: dict[int, list[float]] = {}  # devices that share a series go on sharing it

    def moved(device: Device) -> Device:
        if not isinstance(own := vars(device.spec).get("available"), list) or device.kind != "pv":
            return device
        available = sunshine.setdefault(id(own), own[first_step:stop])
        return replace(device, spec=device.spec.model_copy(update={"available": available}))

    time = {"start": timeline.start.to_pydatetime(), "steps": steps}
    update = {"time": scenario.settings.time.model_copy(update=time)}
    if profiles := scenario.load_profiles:
        own = tuple(profile._replace(series=cut(profile.series)) for profile in profiles.profiles)
        profiles = replace(profiles, timeline=timeline, profiles=own)
    return replace(
        scenario,
        settings=scenario.settings.model_copy(update=update),
        timeline=timeline,
        fleet=replace(
            scenario.fleet, devices=list(map(moved, scenario.fleet.devices)), timeline=timeline
        ),
        series={key: cut(series) for key, series in scenario.series.items()},
        load_profiles=profiles,
        sunshine={name: cut(series) for name, series in scenario.sunshine.items()},
    )


def daily_starts(timeline: Timeline, steps: int) -> list[int]:
    """The step nearest to the first one's clock time, on each day that has room for `steps`."""
    start, last = timeline.start, timeline.steps - steps
    days = pd.date_range(start.tz_localize(None), periods=int(last * timeline.step_h / 24) + 2)
    earlier = np.ones(len(days), bool)
    instants = days.tz_localize(start.tz, ambiguous=earlier, nonexistent="shift_forward")
    firsts = np.rint(np.asarray((instants[1:] - start) / timeline.step)).astype(int)
    return [0, *firsts[firsts <= last].tolist()]
