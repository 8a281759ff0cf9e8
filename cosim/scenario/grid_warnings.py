"""What a power system's data allow, but more often get wrong."""

import warnings
from collections.abc import Iterator

import numpy as np
from pypower.idx_bus import PD
from pypower.idx_gen import GEN_STATUS, PMAX

from cosim.errors import CosimWarning
from cosim.scenario.case import MatpowerCase, listed
from cosim.scenario.grid_series import GridSeries
from cosim.scenario.resolved import Scenario

_OVER_RATING = 1.01


def warn_of_grid(scenario: Scenario) -> None:
    stated, case, series = scenario.settings.operator, scenario.parts.case, scenario.parts.series
    ratings_mw = {unit.name: unit.max_mw for unit in stated.generators}
    messages: list[str] = []
    if case:
        ratings_mw = dict(zip(case.generators.own, case.gen[:, PMAX], strict=True))
        messages += _of_case(case, series, stated.demand is not None)
    available = series.of_units("available_mw").items()
    if over := [k for k, mw in available if mw.values.max() > _OVER_RATING * ratings_mw[k]]:
        messages.append(
            f"operator.units: available_mw is above the rating of {listed(over)}, and counts as it "
            "is given. If it is not in MW, set its `scale`."
        )
    for message in messages:
        warnings.warn(message, CosimWarning, stacklevel=2)


def _of_case(case: MatpowerCase, series: GridSeries, is_scaled: bool) -> Iterator[str]:
    if case.ramps_are_per_minute:
        yield (
            f"{case.file_name}: ramp_agc, ramp_10 and ramp_30 are equal, so all are read as MW per "
            "minute. MATPOWER's format has the MW in 10 and in 30 minutes in the last two."
        )
    started = [
        name
        for name, status in zip(case.generators.own, case.gen[:, GEN_STATUS], strict=True)
        if status <= 0 and "available_mw" not in series.units[name]
    ]
    if started:
        yield (
            f"operator.units: `on` puts {listed(started)} in service, against the case's status. "
            "Without available_mw, they can give their whole rating whenever they are on."
        )
    replaced = {bus for demand in series.demands for bus in demand.shares}
    if is_scaled and replaced and replaced >= set(np.flatnonzero(case.bus[:, PD]).tolist()):
        yield (
            "operator.demand has no effect, because operator.loads replaces all the case's loads. "
            "Set the `scale` of those series."
        )
