"""A segment of trajectories that has been corrected, and shrunk where that did not suffice."""

from dataclasses import dataclass

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.grid_model import VERIFIED_PU, StepGrid
from cosim.optimize.problem import Problem
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import Chosen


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
    """The trajectory, step and number of each imposed limit that is met with no room to spare."""

    def first(self, steps: int) -> "Promise":
        """The promise of its first steps."""
        return Promise(
            self.kva[:, :steps],
            self.import_kw[:, :steps],
            self.flags[:steps],
            self.grids[:steps],
            {point: numbers for point, numbers in self.chosen.items() if point.step < steps},
            [row for row in self.binding if row[1] < steps],
        )


def promise_of(
    corrector: Corrector,
    problem: Problem,
    region: Region,
    start: Checked,
    wanted: Floats | None = None,
) -> Promise:
    """What gave way at the `start` stays flagged."""
    last = corrector.shrunk(region, corrector.corrected(problem, region, start, wanted))
    flags = [early | late for early, late in zip(start.flags, last.flags, strict=False)]
    beyond_pu: dict[int, Floats] = {}
    binding = []
    for point, check in last.checks.items():
        excess_pu = check.limits.excess_pu(check.reading)
        if not check.holds:
            flags[point.step].add(status.NETWORK_RELAXED)
            beyond_pu[point.step] = np.maximum(beyond_pu.get(point.step, 0), excess_pu)
        if point.is_vertex:
            tight = [n for n in sorted(last.chosen.get(point, ())) if excess_pu[n] > -VERIFIED_PU]
            binding += [(point.trajectory, point.step, number) for number in tight]
    widened = [
        grid.giving_way(beyond_pu[step]) if step in beyond_pu else grid
        for step, grid in enumerate(region.grids)
    ]
    return Promise(last.kva, last.import_kw, flags, widened, last.chosen, binding)
