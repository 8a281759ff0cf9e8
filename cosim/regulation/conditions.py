"""The true load and weather at each tick of a step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim.devices.base import Outlook
from cosim.grid.network import Loading
from cosim.scenario.load_profiles import shape_hour
from cosim.scenario.resolved import Scenario

_DECIMALS = 9  # a shape's mean over a tick carries rounding, which must not look like a change


def tick_weather(scenario: Scenario, step: int) -> Outlook:
    pv, outdoor_c = (scenario.at_ticks(f"weather.{key}", step) for key in ("pv", "outdoor_c"))
    return Outlook(step * scenario.timeline.ticks, pv, outdoor_c)


def tick_loadings(scenario: Scenario, step: int, measured: Loading) -> Iterator[Loading]:
    """While nothing changes, it gives the same object.

    Where another simulator has set the step's load or source, as `measured` shows, that holds.
    """
    stated, timeline, profiles = scenario.loading(step), scenario.timeline, scenario.load_profiles
    scales = [measured.scale] * timeline.ticks
    sources_pu = [measured.source_pu] * timeline.ticks
    if measured.scale == stated.scale:
        scales = scenario.at_ticks("feeder.load", step).tolist()
    if stated.source_pu is not None and measured.source_pu == stated.source_pu:
        sources_pu = scenario.at_ticks("feeder.source_pu", step).tolist()
    own = [one.series.at_ticks(step, timeline) for one in (profiles.profiles if profiles else ())]
    own_by_tick = np.reshape(own, (-1, timeline.ticks)).T
    start_h = shape_hour(timeline, scenario.settings.feeder.load_shapes, step)
    edges_h = (start_h + np.arange(timeline.ticks + 1) * timeline.tick_s / 3600).tolist()
    loading, last = measured, None
    for tick, (scale, source_pu) in enumerate(zip(scales, sources_pu, strict=True)):
        factors: list[float] = []
        shaped: tuple[float, ...] = ()
        if profiles:
            span_h = edges_h[tick], edges_h[tick + 1]
            factors = [round(one, _DECIMALS) for one in profiles.shapes_over(*span_h)]
            factors += own_by_tick[tick].tolist()
            shaped = tuple(round(one, _DECIMALS) for one in profiles.shaped_over(*span_h))
        if (now := (scale, source_pu, factors, shaped)) != last:
            p, q = profiles.factors_of(factors) if profiles else ((), ())
            loading, last = replace(measured, scale=scale, source_pu=source_pu, shaped=shaped), now
            loading = replace(loading, load_factors=p, kvar_factors=q) if profiles else loading
        yield loading
