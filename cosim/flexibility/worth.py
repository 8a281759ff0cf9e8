"""What each limit takes from the area of an envelope, by the duals of its widest solve."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.flexibility.envelope import Envelope
from cosim.optimize.duals import PricedLimit
from cosim.optimize.period import PeriodModel
from cosim.optimize.relief import (
    FAR_PU,
    GAVE_WAY,
    RELIEF_PU,
    ReliefRows,
    Reliefs,
    by_point,
    priced_limits,
    why_no_duals,
)
from cosim.optimize.row_generation import LinearOptimum
from cosim.optimize.terms import Horizon
from cosim.problems.mpa import mpa
from cosim.scenario.resolved import Scenario

MOVED_SHARE = 1e-3  # of a rating
ONLY_IN_AC = "a limit binds only in the correction in AC, which has no dual"


def reliefs_by_step(
    scenario: Scenario, period: PeriodModel, envelope: Envelope, port_kva: Floats
) -> list[dict[str, list[Any]]]:
    """Each asset's `worth` is in MWh. The envelope must be the last that its solver made."""
    found, reliefs = envelope.widest, Reliefs(scenario, period.feeder)
    assert found
    reason = why_no_duals(scenario, found)
    rows = [ReliefRows(reliefs, ("worth",)) for _ in period.grids]
    priced = None if reason else priced_limits(found, mpa(Horizon(0, len(rows))))
    if priced:
        mwh_per_pu = _area_slopes(found, priced, period, port_kva) * scenario.timeline.step_h / 1e3
        for point, per_pu in by_point(priced, mwh_per_pu[:, None]).items():
            rows[point.step].add_at(found.models[point], found.readings[point], per_pu)
    binding = defaultdict(list)
    for _, step, number in envelope.binding:
        binding[step].append(number)
    reason = reason or GAVE_WAY * (priced is None)
    unpriced: set[int] = set()
    if period.is_ac:
        for step in _moved_steps(envelope):
            rows[step].is_rough = True
        taken_kva = np.abs(envelope.kva - found.solution.kva).max(axis=0)
        unpriced = set(np.flatnonzero((taken_kva > MOVED_SHARE * port_kva).any(axis=1)).tolist())
        unpriced -= {limit.point.step for limit in priced or ()}
    return [
        own.table(binding[step], reason or ONLY_IN_AC * (step in unpriced))
        for step, own in enumerate(rows)
    ]


def _moved_steps(envelope: Envelope) -> Iterator[int]:
    """Those in which the correction in AC has moved a limit by more than its relief would."""
    assert envelope.widest
    for point, at in envelope.widest.models.items():
        searched_pu = at.limits.excess_pu(envelope.widest.readings[point])
        final_pu = at.limits.excess_pu(at.model.predict(point.injection(envelope.kva)[None])[0])
        if (final_pu[searched_pu > -RELIEF_PU] < -FAR_PU).any():
            yield point.step


def _area_slopes(
    found: LinearOptimum, priced: list[PricedLimit], period: PeriodModel, port_kva: Floats
) -> Floats:
    """In kW and steps, per pu of each limit."""
    duals, per_pu = found.solution.duals, np.array([limit.per_pu for limit in priced])
    assert duals
    if not period.is_ac:
        return per_pu
    # The search may leave the losses of kvar unpaid, and prices moves. The area does neither.
    gradient = duals.other_costs(found.solution.kva, port_kva, period.inverters)
    for point, at in found.models.items():
        sign = 1 if point.trajectory else -1
        gradient[point.trajectory, point.step] += sign * at.model.import_gradient
    return np.asarray(per_pu + duals.slopes_per_pu(gradient[None], priced)[0])
