"""For `cosim check`: what was understood of the operator's power system, in words."""

from collections.abc import Iterator

import numpy as np
from pypower.idx_bus import PD

from cosim.scenario.case import listed
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.grid_series import UNIT_SERIES
from cosim.scenario.system import System
from cosim.wording import counted

_SHOWN_DEMANDS = 5


def describe_power_system(system: System) -> Iterator[str]:
    scenario = system.farthest
    stated, case = scenario.settings.operator, scenario.parts.case
    if case:
        links = f", {counted(len(case.dc_lines.names), 'DC line')}" * bool(case.dc_lines.names)
        yield (
            f"{case.file_name}, in service: {counted(len(case.bus), 'bus')}, "
            f"{counted(len(case.gen), 'generator')}, {counted(len(case.branch), 'branch')}{links}; "
            f"{case.bus[:, PD].sum():,.1f} MW of load as written; "
            f"{stated.power_flow.upper()} power flow"
        )
        for name, feeder in system.feeders.items():
            place = feeder.settings.operator
            copies = f", {place.copies:g} times" * (place.copies != 1)
            replacing = ", in place of its load" * place.replaces_demand
            yield f"{name} at bus {place.bus}{copies}{replacing}"
    if stated.has_grid:
        yield from _units_off(scenario)
        yield _ramps(scenario)
        yield from _series(scenario)


def _units_off(scenario: Scenario) -> Iterator[str]:
    case, steps = scenario.parts.case, scenario.timeline.steps
    if case and (idle := case.idle_generators):
        yield f"off, as out of service in the case: {counted(len(idle), 'unit')}: {listed(idle)}"
    on = {k: one.values[:steps] > 0.5 for k, one in scenario.parts.series.of_units("on").items()}
    for label, names in {
        "off through the whole run": [k for k, flags in on.items() if not flags.any()],
        "off in some steps": [k for k, flags in on.items() if flags.any() and not flags.all()],
    }.items():
        if names:
            yield f"{label}, by `on`: {counted(len(names), 'unit')}: {listed(names)}"
    if scenario.settings.operator.commitment == "relaxed":
        yield "relaxed commitment: a unit without `on` or available_mw may be on by any share"


def _ramps(scenario: Scenario) -> str:
    stated, case, reading = scenario.settings.operator, scenario.parts.case, ""
    ramps = {unit.name: unit.ramp_mw_per_hour for unit in stated.generators}
    if case:
        ramps = dict(zip(case.generators.own, case.ramp_mw_per_hour, strict=True))
        unit = "per minute" if case.ramps_are_per_minute else "in 30 minutes"
        reading = f", from ramp_30 as MW {unit}"
    free = scenario.parts.series.of_units("available_mw")
    limits = {k: mw for k, mw in ramps.items() if mw is not None and mw < np.inf and k not in free}
    if not limits:
        return "no ramp is in force"
    slowest = min(limits, key=lambda name: limits[name])
    return (
        f"ramps in force on {counted(len(limits), 'unit')}{reading}: from {limits[slowest]:,.4g} "
        f"MW an hour ({slowest}) to {max(limits.values()):,.0f}"
    )


def _series(scenario: Scenario) -> Iterator[str]:
    given = scenario.parts.series
    for key in UNIT_SERIES:
        for name, series in list(given.of_units(key).items())[:1]:
            units = counted(len(given.of_units(key)), "unit")
            yield f"{key} for {units}, such as {name}: {series.description}"
    for demand in given.demands[:_SHOWN_DEMANDS]:
        yield f"demand of {demand.kind} {demand.name}: {demand.series.description}"
    if len(given.demands) > _SHOWN_DEMANDS:
        yield f"and {len(given.demands) - _SHOWN_DEMANDS:,} more series of demand"
