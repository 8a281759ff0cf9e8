"""The plan: EPA over the horizon, on one linear model a step."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, packed, unpacked
from cosim.control.knowledge import Knowledge
from cosim.grid.watch import Reading
from cosim.optimize.correction import Checked
from cosim.optimize.grid_model import VERIFIED_PU, StepGrid
from cosim.optimize.network_rows import CheckPoint, worst_first
from cosim.optimize.problem import BASE, Problem
from cosim.optimize.promise import limits_met
from cosim.optimize.regions import Region
from cosim.optimize.row_generation import (
    TOLERANCE_PU,
    Chosen,
    LinearOptimum,
    PointModel,
    on_trajectories,
    priced_share,
    solve_on_network,
)
from cosim.optimize.terms import QuadraticPenalty
from cosim.problems.device_terms import DeviceCosts, EndValue
from cosim.problems.import_terms import EnergyCost, ReserveIncome
from cosim.problems.lasting_reserves import LaterReserveIncome
from cosim.problems.lossy_storage import with_discharge_losses
from cosim.problems.network_losses import LossCurvature, LossSlopes

LOOKAHEAD_TOLERANCE_PU = 2e-4  # on steps that are not promised, and will be planned again
UNMENDED_PU = 1e-3  # with `ac`: less than the error of the tangent that the plan is made on
CARRIED_WITHIN_PU = 2e-4
SAME_LOADING, SAME_SLOPE = 1e-4, 0.1  # of a rating, and of the steepest port's slope
COMMON_SHARE, AROUND_STEPS = 0.25, 12
AGREED_PULL = 2e3  # times the reserve price, which then moves the base by 0.03% of a rating
HEADROOM_ROUNDS, PROXIMAL_WEIGHT = 3, 0.05
UNSEEN_PU = 5e-5  # with more room than this left, the ports' prices are off by percents
NEAR_CAP_PU = 0.01  # of the feeder's load: mending another limit changes the losses by less


class Plan(NamedTuple):
    problem: Problem
    optimum: LinearOptimum
    import_kw: Floats
    """Shaped (trajectories, steps). With the base's losses that the models leave out."""

    @property
    def heeds_user(self) -> bool:
        """Whether the user's terms have shaped it."""
        return any(link.binds for link in self.optimum.solution.links)


def pays_reserve(problem: Problem) -> bool:
    return any(np.any([t.up_price, t.down_price]) for t in problem.terms(ReserveIncome))


def with_agreed_base(epa: Problem, agreed_kva: Complexes) -> Problem:
    """The base is settled, and only the bounds are open."""
    pin, (income,) = (0.0, AGREED_PULL * epa.unit_price, 0.0), epa.terms(ReserveIncome)
    settled = epa.without(DeviceCosts, EnergyCost, EndValue, ReserveIncome, LaterReserveIncome)
    return settled.adding_costs(
        replace(income, from_base=False), QuadraticPenalty(pin, pin, np.array([agreed_kva] * 3))
    )


class Planner:
    """Carries the rows that mattered from plan to plan, so that most plans need one solve."""

    def __init__(self, known: Knowledge) -> None:
        self._known, self._grid_model, self._corrector = known, known.grid_model, known.corrector
        self._stated = known.settings.controller
        self.carried: list[tuple[int, int, int]] = []
        """The trajectory, step and number of each limit that was tight in the last plan."""
        self._base = (0, "")
        """The last plan's first step and its base, packed. The next is likely to be near it."""

    @property
    def memory(self) -> dict[str, Any]:
        return {"carried": self.carried, "base": self._base}

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        self.carried, self._base = memory["carried"], memory.get("base", self._base)

    def plan(self, problem: Problem, grids: Sequence[StepGrid]) -> Plan:
        # `ac` holds the promised steps exactly when it corrects them.
        exact_steps = 0 if self._grid_model.is_ac else self._stated.commit_steps
        tolerances_pu = chain([TOLERANCE_PU] * exact_steps, repeat(LOOKAHEAD_TOLERANCE_PU))
        points = on_trajectories(grids, len(problem.trajectories), tolerances_pu)
        seeds, first_step, losses = self._seeds(problem), problem.horizon.first_step, None
        last_kva = unpacked(self._base[1], "<c8").reshape(-1, len(grids[0].model.point.kva))
        near_kva = last_kva[min(first_step - self._base[0], len(last_kva) - 1) :].astype(complex)
        # Paid reserve prices the outer trajectories' losses too, and for those it is not convex.
        is_paid = pays_reserve(problem)
        for energy in problem.terms(EnergyCost) if not is_paid else ():
            if losses := self._known.losses(grids, [grid.model for grid in grids], near_kva):
                problem = problem.adding_costs(*losses.terms(problem, energy.price))

        def solve(problem: Problem) -> LinearOptimum:
            unmended_pu, coordinator = (
                0.0 if exact_steps else UNMENDED_PU,
                self._corrector.coordinator,
            )
            found = solve_on_network(coordinator, problem, points, seeds, unmended_pu=unmended_pu)
            seeds.update(found.chosen)
            return found

        if self._known.fleet and problem.terms(EnergyCost):
            problem, optimum = with_discharge_losses(self._known.fleet, problem, solve, is_paid)
        else:
            optimum = solve(problem)
        base, import_kw = problem.trajectories.index(BASE), optimum.import_kw
        if losses:
            import_kw += losses.extra_kw(optimum.solution.kva[base])
            self._base = first_step, packed(optimum.solution.kva[base], "<c8")
        most_broken = priced_share(points) if optimum.soft else None
        self.carried = [
            (point.trajectory, problem.horizon.first_step + point.step, number)
            for point, numbers in optimum.chosen.items()
            if numbers
            for number in _tight(numbers, points[point], optimum.readings[point], most_broken)
        ]
        return Plan(problem, optimum, import_kw)

    def on_own_tangents(self, plan: Plan, grids: Sequence[StepGrid]) -> Plan:
        """Correct the whole plan with its costs, where the nearest dispatch would not do.

        That only moves inwards. So it would miss the headroom that a live regulator gives, or that
        the first tangent hides from a base which meets a limit. Nor can it mend the import of an
        interval without width, whose active power it must keep.
        """
        grid_model, (problem, optimum, _) = self._grid_model, plan
        if not grid_model.is_ac:
            return plan
        must_hold = bool(plan.heeds_user and problem.import_tolerance_kw) or any(
            map(self._nears_a_cap, grids, optimum.solution.kva.swapaxes(0, 1))
        )
        is_economic = bool(problem.terms(LossSlopes))
        is_held_back = is_economic and _base_meets_a_limit(plan, len(grids))
        if not must_hold and not grid_model.is_live and not is_held_back:
            return plan
        corrector = self._corrector
        if not must_hold:
            corrector = replace(corrector, max_rounds=HEADROOM_ROUNDS)
        tolerance_pu = VERIFIED_PU if must_hold and not optimum.gave_way else np.inf
        region = Region(grid_model, grids, tolerance_pu)
        start = Checked.of_optimum(region, optimum)
        extra_kw = plan.import_kw - optimum.import_kw
        if is_economic:  # the new tangents have the slope of the losses in them
            problem, extra_kw[:, : len(grids)] = self._around(problem, grids, start), 0
        for _ in range(max(self._stated.max_rounds, 1) * is_held_back):
            start = corrector.solve(problem.near(start.kva, PROXIMAL_WEIGHT), region, start)
            if not _base_has_unseen_room(problem, start):
                break
            problem = self._around(problem, grids, start)
        found = corrector.corrected(problem, region, start, proximal_weight=PROXIMAL_WEIGHT).found
        assert found
        return Plan(problem, found, found.import_kw + extra_kw)

    def _nears_a_cap(self, grid: StepGrid, dispatches_kva: Complexes) -> bool:
        limits, evaluate = grid.limits, self._grid_model.evaluate
        return bool(np.isfinite(limits.import_range_kw).any()) and any(
            limits.excess_pu(evaluate(grid, kva).reading)[limits.imports].max() > -NEAR_CAP_PU
            for kva in dispatches_kva
        )

    def _around(self, problem: Problem, grids: Sequence[StepGrid], start: Checked) -> Problem:
        """With the losses taken around its own solution, on the tangents that were checked."""
        assert start.found
        base, count = problem.trajectories.index(BASE), len(problem.trajectories)
        points = [CheckPoint.on(base, count, step) for step in range(problem.horizon.steps)]
        models = [(start.checks.get(point) or start.found.models[point]).model for point in points]
        losses = self._known.losses(grids, models, start.kva[base])
        assert losses
        problem, price = (
            problem.without(LossSlopes, LossCurvature),
            problem.terms(EnergyCost)[0].price,
        )
        return problem.adding_costs(*losses.terms(problem, price))

    def _seeds(self, problem: Problem) -> Chosen:
        """Each carried row near its own step, and wherever many of the steps around needed it.

        No plan has seen the last steps yet, so they get the rows of all steps.
        """
        needed: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        horizon, count = problem.horizon, len(problem.trajectories)
        for trajectory, step, number in self.carried:
            needed[trajectory, number].append(step - horizon.first_step)
        seeds: Chosen = {}
        nearby, around = range(-1, self._stated.commit_steps + 1), min(AROUND_STEPS, horizon.steps)
        first = np.clip(np.arange(horizon.steps) - around // 2, 0, horizon.steps - around)
        unseen = range(horizon.steps - self._stated.commit_steps, horizon.steps)
        for (trajectory, number), steps in needed.items():
            times = np.diff(np.searchsorted(sorted(steps), [first - 1, first + around]), axis=0)[0]
            common = np.flatnonzero(times >= COMMON_SHARE * around).tolist()
            for step in {step + shift for step in steps for shift in nearby}.union(common, unseen):
                if 0 <= step < horizon.steps:
                    seeds.setdefault(CheckPoint.on(trajectory, count, step), set()).add(number)
        return seeds


def _base_meets_a_limit(plan: Plan, steps: int) -> bool:
    base, optimum = plan.problem.trajectories.index(BASE), plan.optimum
    return not optimum.gave_way and any(
        any(True for _ in _tight(numbers, optimum.models[point], optimum.readings[point]))
        for point, numbers in optimum.chosen.items()
        if numbers and point.trajectory == base and point.step < steps
    )


def _base_has_unseen_room(problem: Problem, last: Checked) -> bool:
    """Whether a limit that held the base back on the tangent has room in AC."""
    assert last.found
    base, met = problem.trajectories.index(BASE), limits_met(last.found, range(len(last.flags)))
    for point, check in last.checks.items():
        if point.trajectory == base and (numbers := list(met.get(point, ()))):
            planned_pu = last.found.models[point].limits.excess_pu(last.found.readings[point])
            true_pu = check.by_limit_pu
            if (planned_pu[numbers] - true_pu[numbers]).max() > UNSEEN_PU:
                return True
    return False


def _tight(
    numbers: set[int], at: PointModel, reading: Reading, most_broken: int | None = None
) -> Iterator[int]:
    """Those with little room. Of elements in series with one rating and no device between them,
    only the first counts. Of those that are broken, only the worst `most_broken` count."""
    excess_pu, span = at.limits.excess_pu(reading), at.limits.phasors
    if most_broken is not None:
        milder = worst_first(excess_pu, CARRIED_WITHIN_PU)[most_broken:]
        numbers = numbers.difference(milder.tolist())
    loadings: dict[int, complex] = {}

    def have_one_slope(*phasors: int) -> bool:
        one, other = at.model.gradients(np.zeros(0, int), np.array(phasors))[1]
        return bool(np.abs(one - other).max() < SAME_SLOPE * np.abs(one).max())

    for number in sorted(numbers):
        if excess_pu[number] <= -CARRIED_WITHIN_PU:
            continue
        if span.start <= number < span.stop:
            phasor = number - span.start
            loading = complex(reading.phasors[phasor] / at.limits.phasor_max[phasor])
            alike = (k for k, other in loadings.items() if abs(loading - other) < SAME_LOADING)
            if any(have_one_slope(phasor, k) for k in alike):
                continue
            loadings[phasor] = loading
        yield number
