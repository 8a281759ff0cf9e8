"""A range of reactive import that holds together with any active import in the interval.

Four dispatches stand at the corners of a box of kW and kvar. Mixing them fills a curved patch of
imports. If the limits hold on that patch, every command inside its four edges can be delivered.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.optimize.correction import Checked, Corrector
from cosim.optimize.grid_model import GridModel
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.problem import Problem
from cosim.optimize.promise import Promise
from cosim.optimize.regions import Checks, Region, Shrinking
from cosim.optimize.segment import INTERPOLATION, SAMPLED
from cosim.problems.device_terms import FeasibleFuture
from cosim.problems.user_terms import UserTerms
from cosim.status import is_delivered

PROXIMAL_WEIGHTS = (0.003, 0.1)  # against moving far from the tangents, in each round of the search
# Each side of the box in kvar is a pair of a plan's lower and upper trajectory.
_SIDES = [np.kron([[1, 0, 0], [0, 0, 1]], side[:, None]) for side in np.eye(2)]


@dataclass(frozen=True, eq=False)
class Box:
    kva: Complexes
    """The corners' dispatches, shaped (4, steps, ports)."""
    ends_kw: Floats
    """Shaped (2, steps): the lower and the upper bound."""
    ends_kvar: Floats
    base_kvar: Floats


def corner_shares(active: float, reactive: float) -> tuple[float, ...]:
    """The mix that lies these shares of the way from the lower bounds to the upper ones."""
    return tuple(a * r for a, r in product((1 - active, active), (1 - reactive, reactive)))


class Patch(Region):
    def __init__(self, grid_model: GridModel, promise: Promise) -> None:
        super().__init__(grid_model, promise.grids)
        self._promise = promise

    def check_step(self, kva: Complexes, step: int) -> Checks:
        return {point: self.evaluate(point, kva) for point in _samples(step)}

    def holds(self, checks: Checks) -> bool:
        """In a thin patch the bent edges can cross, and then no box fits between them."""
        ends = (_inner_ends(checks, step) for step in {point.step for point in checks})
        fits = all(
            is_delivered(max(kw[1] - kw[0], 0), *(max(low - high, 0) for low, high in (kw, kvar)))
            for kw, kvar in ends
        )
        return fits and super().holds(checks)

    def shrinking(self, kva: Complexes, step: int) -> Shrinking:
        """Towards the base. Over several steps, only a dispatch on the segment is safe."""
        (lower, base, upper), import_kw = self._promise.kva[:, step], self._promise.import_kw
        if len(self.grids) > 1:
            base = lower + np.interp(import_kw[1, step], import_kw[::2, step], (0, 1)) * (
                upper - lower
            )
        return Shrinking(kva[:, step].copy(), np.array([base] * len(kva)), self)


def reactive_box(
    corrector: Corrector,
    grid_model: GridModel,
    problem: Problem,
    promise: Promise,
    ends_kw: Floats,
    user_terms: Sequence[UserTerms],
) -> Box:
    """The box within `ends_kw` that earns most. It adds to the promise's flags."""
    steps, corners = len(promise.grids), Region(grid_model, promise.grids)
    sides = [terms.on_mixes(side, steps) for terms in user_terms for side in _SIDES]
    problem = problem.requiring(FeasibleFuture.of(promise.kva, 4), *sides)
    last, patch = Checked.of(corners, promise.kva[[0, 0, -1, -1]]), Patch(grid_model, promise)
    for weight, region in zip(PROXIMAL_WEIGHTS, (corners, patch), strict=True):
        near = replace(problem.near(last.kva, weight), start_kva=last.kva)
        last = corrector.solve(near, region, last)
    last = corrector.shrunk(patch, corrector.corrected(problem, patch, last))
    for flags, more in zip(promise.flags, last.flags, strict=True):
        flags.update(more)
    bases = map(grid_model.evaluate, promise.grids, promise.kva[1])
    return _inner_box(last, ends_kw, np.array([base.reading.import_kvar for base in bases]))


def _samples(step: int) -> list[CheckPoint]:
    return [CheckPoint(step, corner_shares(*at)) for at in product(SAMPLED, SAMPLED)]


def _inner_ends(checks: Checks, step: int) -> Floats:
    """Of kW and of kvar: the bounds inside the patch's edges, which the losses bend."""
    readings = [checks[point].reading for point in _samples(step)]
    p_kw = np.reshape([reading.import_kw for reading in readings], (len(SAMPLED), -1))
    q_kvar = np.reshape([reading.import_kvar for reading in readings], (len(SAMPLED), -1)).T
    edges = [(INTERPOLATION @ one[0], INTERPOLATION @ one[-1]) for one in (p_kw, q_kvar)]
    return np.array([(low.max(), high.min()) for low, high in edges])


def _inner_box(patch: Checked, ends_kw: Floats, base_kvar: Floats) -> Box:
    ends = np.stack([_inner_ends(patch.checks, step) for step in range(len(base_kvar))], axis=-1)
    middle = ends.mean(axis=1)
    kw, kvar = np.stack([np.minimum(ends[:, 0], middle), np.maximum(ends[:, 1], middle)], axis=1)
    return Box(patch.kva, np.clip(kw, *ends_kw), kvar, np.clip(base_kvar, *kvar))
