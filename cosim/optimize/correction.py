"""The one loop that checks a region in AC and corrects it, and the one rule that shrinks it.

A correction is the same problem, nearest to the last solution and on the tangents there. So it
loses no constraint.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from cosim import status
from cosim.arrays import Complexes, Floats
from cosim.optimize.coupling import Coordinator
from cosim.optimize.problem import Problem
from cosim.optimize.regions import Checks, Region, Shrinking
from cosim.optimize.row_generation import Chosen, LinearOptimum, import_kw_of, solve_on_network
from cosim.optimize.terms import NetworkLimits, PowerFlow

ROUNDS_GIVING_WAY = 2
STUCK_KVA = 1e-6
PROXIMAL_GROWTH = 3.0
CYCLE_SHARE, STIFFENING = 0.5, 30.0  # a move that undoes that much of the last one is a cycle
BISECTIONS = 6


@dataclass(frozen=True, eq=False)
class Checked:
    """Trajectories, and what the power flow says of their region."""

    kva: Complexes
    checks: Checks
    chosen: Chosen
    flags: list[set[str]]
    """For each step, what gave way."""
    found: LinearOptimum | None = None
    """The solve that gave them."""

    @classmethod
    def of(cls, region: Region, kva: Complexes, chosen: Chosen | None = None) -> "Checked":
        chosen = {point: n for point, n in (chosen or {}).items() if point.step < kva.shape[1]}
        return cls(kva, region.check(kva, chosen), chosen, [set() for _ in range(kva.shape[1])])

    @classmethod
    def of_optimum(cls, region: Region, found: LinearOptimum) -> "Checked":
        checked = cls.of(region, found.solution.kva, found.chosen)
        return replace(checked, flags=found.solution.flags, found=found)

    @property
    def import_kw(self) -> Floats:
        """Shaped (trajectories, checked steps)."""
        readings = {point: check.reading for point, check in self.checks.items()}
        return import_kw_of(readings, len(self.kva), 1 + max(point.step for point in readings))


@dataclass(frozen=True, eq=False)
class Corrector:
    coordinator: Coordinator
    max_rounds: int
    soft: bool = False
    """Whether the network's limits are known not to hold, and so are priced from the start."""

    def solve(self, problem: Problem, region: Region, last: Checked, attempt: int = 0) -> Checked:
        """One solve on the tangents at `last`. Steps beyond the region keep their models."""
        models, chosen = region.tangents(last.kva, last.checks, last.chosen, attempt)
        if last.found:
            later = {s: m for s, m in last.found.models.items() if s.step >= len(region.grids)}
            models = later | models
        found = solve_on_network(self.coordinator, problem, models, chosen, self.soft)
        return Checked.of_optimum(region, replace(found, chosen=chosen | found.chosen))

    def rounds(
        self,
        problem: Problem,
        region: Region,
        last: Checked,
        wanted: Floats | None = None,
        proximal_weight: float | None = None,
    ) -> Iterator[Checked]:
        """`last`, and then its corrections until the region holds and the import is as expected.

        `wanted` is the import expected of `last`, shaped (trajectories, steps, kW and perhaps
        kvar). With a `proximal_weight` the problem keeps its costs, and a move has that price.
        """
        gave_way, is_stuck, is_blind = 0, False, not problem.terms(NetworkLimits)
        stiffness, earlier = 1.0, last.kva
        for attempt in count():
            yield last
            settled = (is_blind or region.holds(last.checks)) and _as_expected(
                problem, last, wanted
            )
            if proximal_weight:  # the headroom that a moved regulator gives is worth a new solve
                settled &= _controls_as_expected(last)
            if settled or is_stuck or attempt >= self.max_rounds or gave_way >= ROUNDS_GIVING_WAY:
                return
            before, wanted = last.kva, None
            again = problem.nearest_to(before, stiffness)
            if proximal_weight:
                again = problem.near(before, stiffness * proximal_weight * PROXIMAL_GROWTH**attempt)
            last = self.solve(again, region, last, attempt)
            assert last.found
            gave_way += last.found.gave_way
            move_kva = np.abs(last.kva - before).max()
            is_stuck = move_kva < STUCK_KVA or not last.found.solution.converged
            # A penalty dwarfs the price of a move, and would chase each tangent's error for ever.
            if attempt and np.abs(last.kva - earlier).max() < CYCLE_SHARE * move_kva:
                stiffness *= STIFFENING
            earlier = before

    def corrected(
        self,
        problem: Problem,
        region: Region,
        last: Checked,
        wanted: Floats | None = None,
        proximal_weight: float | None = None,
    ) -> Checked:
        return deque(self.rounds(problem, region, last, wanted, proximal_weight), 1)[0]

    def shrunk(self, region: Region, last: Checked) -> Checked:
        """Where a step does not hold, move its trajectories towards an anchor until it does."""
        kva, checks, flags = last.kva.copy(), dict(last.checks), [set(f) for f in last.flags]
        gave_way = last.found.gave_way if last.found else self.soft
        for step in range(len(region.grids)):
            before = {point: check for point, check in checks.items() if point.step == step}
            if region.holds(before) or not (shrinking := region.shrinking(kva, step)):
                continue
            after, within = _largest_that_holds(shrinking, kva, step), shrinking.region
            # Where no dispatch holds the limits, one point is no truer than the region.
            if gave_way and not within.holds(after) and all(c.solved for c in before.values()):
                kva[:, step] = last.kva[:, step]
                continue
            checks = {point: check for point, check in checks.items() if point.step != step} | after
            flags[step].add(status.NARROWED)
        return replace(last, kva=kva, checks=checks, flags=flags)


def _largest_that_holds(shrinking: Shrinking, kva: Complexes, step: int) -> Checks:
    """Puts it in `kva`, or the anchor if none does, and returns its checks."""
    start_kva, anchor_kva, region = shrinking

    def check(share: float) -> Checks:
        kva[:, step] = anchor_kva + share * (start_kva - anchor_kva)
        return region.check_step(kva, step)

    if region.holds(checks := check(1.0)):
        return checks
    held, broken = 0.0, 1.0
    for _ in range(BISECTIONS):
        middle = (held + broken) / 2
        held, broken = (middle, broken) if region.holds(check(middle)) else (held, middle)
    return check(held)


def _as_expected(problem: Problem, last: Checked, wanted: Floats | None) -> bool:
    """Whether the power flow gives the import that was wanted, or else that was predicted."""
    if not (tolerance_kw := problem.import_tolerance_kw):
        return True
    parts = 1 + problem.terms(PowerFlow)[0].with_kvar
    for point, check in last.checks.items():
        if not point.is_vertex:
            continue
        found = expected = np.array([check.reading.import_kw, check.reading.import_kvar])
        if wanted is not None:
            expected = wanted[point.trajectory, point.step]
        elif last.found:
            predicted = last.found.readings[point]
            expected = np.array([predicted.import_kw, predicted.import_kvar])
        if np.abs(found[:parts] - expected[:parts]).max() > tolerance_kw:
            return False
    return True


def _controls_as_expected(last: Checked) -> bool:
    assert last.found
    models = last.found.models
    return all(c.model.circuit is models[point].model.circuit for point, c in last.checks.items())
