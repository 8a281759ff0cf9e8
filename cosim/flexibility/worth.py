"""What each limit takes from the area of an envelope, by the duals of its widest solve."""

from collections import defaultdict
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.flexibility.envelope import Envelope
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.period import PeriodModel
from cosim.optimize.problem import Problem
from cosim.optimize.relief import (
    GAVE_WAY,
    ReliefRows,
    Reliefs,
    has_price,
    is_penalized,
    why_no_duals,
)
from cosim.optimize.row_generation import LinearOptimum
from cosim.optimize.terms import Horizon
from cosim.problems.mpa import mpa
from cosim.scenario.resolved import Scenario


def reliefs_by_step(
    scenario: Scenario, period: PeriodModel, envelope: Envelope, port_kva: Floats
) -> list[dict[str, list[Any]]]:
    """Each asset's `worth` is in MWh. The envelope must be the last that its solver made."""
    found = envelope.widest
    assert found
    reliefs, problem = Reliefs(scenario, period.feeder), mpa(Horizon(0, len(period.grids)))
    reason = why_no_duals(scenario) or GAVE_WAY * is_penalized(found, problem)
    rows = [ReliefRows(reliefs, ("worth",)) for _ in period.grids]
    priced = {} if reason else _priced(found, problem, period, port_kva)
    for point, slopes in priced.items():
        per_pu = {n: kw * scenario.timeline.step_h / 1e3 for n, kw in slopes.items()}
        kva = point.injection(found.solution.kva)
        rows[point.step].add_at(found.models[point], kva, found.readings[point], per_pu)
    binding = defaultdict(list)
    for _, step, number in envelope.binding:
        binding[step].append(number)
    return [own.table(binding[step], reason) for step, own in enumerate(rows)]


def _priced(
    found: LinearOptimum, problem: Problem, period: PeriodModel, port_kva: Floats
) -> dict[CheckPoint, dict[int, Floats]]:
    """The slope of the area, in kW and steps, in each limit that has a price."""
    duals, kva = found.solution.duals, found.solution.kva
    assert duals
    priced, per_pu = np.flatnonzero(has_price(found, problem.unit_price)), duals.per_pu
    if period.is_ac and len(priced):
        # The search may leave the losses of kvar unpaid, and prices moves. The area does neither.
        gradient = duals.other_costs(kva, port_kva, period.inverters)
        for point, at in found.models.items():
            sign = 1 if point.trajectory else -1
            gradient[point.trajectory, point.step] += sign * at.model.import_gradient
        per_pu = per_pu + duals.slopes_per_pu(gradient[None])[0]
    by_point: defaultdict[CheckPoint, dict[int, Floats]] = defaultdict(dict)
    for row in priced:
        by_point[duals.limits.points[row]][int(duals.limits.numbers[row])] = per_pu[[row]]
    return by_point
