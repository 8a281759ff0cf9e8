"""What cannot go with `time.tick_seconds`."""

import numpy as np

from cosim.errors import InputError
from cosim.scenario.resolved import Scenario

MAX_PORT_TICKS = 5_000_000  # in one step, whose set-points are held in memory
_ROUNDING = 1e-6


def check_ticks(scenario: Scenario) -> None:
    settings, timeline = scenario.settings, scenario.timeline
    if not timeline.ticks:
        return
    if settings.feeder.controls == "live" and scenario.open_feeder().settings:
        raise InputError(
            f'feeder.controls of "{scenario.name}": "live" cannot go with time.tick_seconds, '
            'because the delays of regulators are not simulated. Use "between_steps".'
        )
    if (code := scenario.parts.controller) and code.is_class:
        raise InputError(
            f'controller.method of "{scenario.name}": a class of your own cannot go with '
            "time.tick_seconds, because it has no verified trajectories to track. Give a function, "
            'or "ac" with a controller.tracker of your own.'
        )
    if (ports := len(scenario.fleet.ports)) * timeline.ticks > MAX_PORT_TICKS:
        raise InputError(
            f"time.tick_seconds: {timeline.ticks:,} ticks a step times {ports:,} device ports is "
            f"over the limit of {MAX_PORT_TICKS:,}. Lengthen the tick, or shorten the step."
        )
    if (signal := scenario.series.get("operator.signal")) and (pieces := signal.pieces):
        in_run = pieces.edges[:-1] < timeline.steps * timeline.step_microseconds
        for piece in np.flatnonzero(in_run & (np.abs(pieces.values) > 1 + _ROUNDING))[:1]:
            raise InputError(
                f"operator.signal: {pieces.values[piece]:g} at second "
                f"{pieces.edges[piece] / 1e6:g} is outside -1..1. Set its `scale`."
            )


def refuse_ticks(scenario: Scenario, taker: str) -> None:
    if scenario.timeline.ticks:
        raise InputError(
            f"{scenario.path.name}: time.tick_seconds: {taker} moves by whole steps. Remove this "
            "key, or use cosim.run."
        )
