"""A segment of trajectories that has been corrected, and shrunk where that did not suffice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.grid_model import VERIFIED_PU, StepGrid
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.regions import Checks, Region
from cosim.optimize.row_generation import Chosen, LinearOptimum, PointModel


@dataclass(frozen=True, eq=False)
class Promise:
    """Trajectories over the promised steps, from the lowest import to the highest."""

    kva: Complexes
    import_kw: Floats
    flags: list[set[str]]
    """For each step, what gave way."""
    grids: list[StepGrid]
    """For each step, with limits widened to admit the trajectories where they gave way."""
    chosen: Chosen
    binding: list[tuple[int, int, int]]
    """The trajectory, step and number of each limit that is met, or that held the plan back."""
    checks: Checks
    tangents: Mapping[CheckPoint, PointModel]
    """Those of the last correction, if there was one."""

    def first(self, steps: int) -> "Promise":
        """The promise of its first steps."""
        return Promise(
            self.kva[:, :steps],
            self.import_kw[:, :steps],
            self.flags[:steps],
            self.grids[:steps],
            {point: numbers for point, numbers in self.chosen.items() if point.step < steps},
            [row for row in self.binding if row[1] < steps],
            {point: check for point, check in self.checks.items() if point.step < steps},
            self.tangents,
        )


def promise_of(
    corrector: Corrector,
    problem: Problem,
    region: Region,
    start: Checked,
    wanted: Floats | None = None,
    planned: Chosen | None = None,
) -> Promise:
    """What gave way at the `start` stays flagged, and so do the limits that held a plan back."""
    corrected = corrector.corrected(problem, region, start, wanted)
    last = corrector.shrunk(region, corrected)
    # A plan's flags go on beyond the region, to steps of which nothing is promised.
    flags = [start.flags[step] | last.flags[step] for step in range(len(region.grids))]
    beyond_pu: dict[int, Floats] = {}
    binding = []
    for point, check in last.checks.items():
        excess_pu = check.by_limit_pu
        if not check.holds:
            flags[point.step].add(status.NETWORK_RELAXED)
            beyond_pu[point.step] = np.maximum(beyond_pu.get(point.step, 0), excess_pu)
        if point.is_vertex:
            tight = _met(excess_pu, last.chosen.get(point, set())) | (planned or {}).get(
                point, set()
            )
            binding += [(point.trajectory, point.step, number) for number in sorted(tight)]
    binding += sorted(set(_held_inside(corrected, flags)).difference(binding))
    widened = [
        grid.giving_way(beyond_pu[step]) if step in beyond_pu else grid
        for step, grid in enumerate(region.grids)
    ]
    tangents = last.found.models if last.found else {}
    return Promise(
        last.kva, last.import_kw, flags, widened, last.chosen, binding, last.checks, tangents
    )


def _held_inside(corrected: Checked, flags: list[set[str]]) -> Iterator[tuple[int, int, int]]:
    """The limits that bind between the bounds, or that narrowed them, on the nearest trajectory."""
    for point, numbers in corrected.chosen.items():
        check = corrected.checks.get(point)
        if numbers and check and (not point.is_vertex or status.NARROWED in flags[point.step]):
            excess_pu, nearest = check.by_limit_pu, int(np.argmax(point.mix))
            yield from ((nearest, point.step, n) for n in numbers if excess_pu[n] > -VERIFIED_PU)


def limits_met(found: LinearOptimum, steps: range) -> Chosen:
    """On the linear models of these steps. In AC they may turn out to have room."""
    return {
        point: _met(
            found.models[point].limits.excess_pu(found.readings[point]),
            numbers,
            found.solution.unused_pu,
        )
        for point, numbers in found.chosen.items()
        if numbers and point.step in steps and point in found.readings
    }


def _met(excess_pu: Floats, imposed: set[int], unused_pu: float = 0.0) -> set[int]:
    """Elements in series meet their limits together, though only one of them was imposed."""
    on_limit = np.flatnonzero(np.abs(excess_pu) < VERIFIED_PU).tolist()
    return {number for number in imposed if excess_pu[number] > -VERIFIED_PU - unused_pu}.union(
        on_limit
    )
