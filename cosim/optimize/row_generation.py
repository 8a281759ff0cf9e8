"""Solves a problem on linear network models, adding network rows only as they are violated."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import RunError
from cosim.grid.limits import Limits
from cosim.grid.linear import LinearModel, along, predict_each
from cosim.grid.watch import Reading
from cosim.optimize.coupling import Coordinator, Coupling, ImportRows
from cosim.optimize.grid_model import StepGrid
from cosim.optimize.network_rows import CheckPoint, limit_rows, pick_priced, pick_violated
from cosim.optimize.problem import Problem, Solution
from cosim.optimize.terms import LinkingTerm, NetworkLimits, PowerFlow
from cosim.optimize.weights import IMPORT_PENALTY, NETWORK_PENALTY
from cosim.solver.outcome import SolverError

TOLERANCE_PU = 1e-5
MAX_ROUNDS = 60
# Where limits are priced, every violated one would be needed, and there may be thousands. So the
# rounds are few, and each adds only a point's worst limits: its share of `PRICED_ROWS`.
MAX_SOFT_ROUNDS, PRICED_ROWS = 6, 600
PICKS_PER_ROUND = 8
WEAKEST_SWING_PU = 0.01  # a row that the feeder's whole load moves by less counts as weak

Chosen: TypeAlias = dict[CheckPoint, set[int]]
"""The numbers of the limits imposed at each point."""


class PointModel(NamedTuple):
    model: LinearModel
    limits: Limits
    tolerance_pu: float = TOLERANCE_PU


@dataclass(frozen=True, eq=False)
class LinearOptimum:
    solution: Solution
    models: Mapping[CheckPoint, PointModel]
    readings: dict[CheckPoint, Reading]
    """As the linear models predict them."""
    chosen: Chosen
    soft: bool
    """The network's limits could not all hold, so they were priced instead."""
    gave_way: bool
    """The same, or the limits on the import were priced."""

    @property
    def import_kw(self) -> Floats:
        """Shaped (trajectories, steps)."""
        return import_kw_of(self.readings, *self.solution.kva.shape[:2])


def import_kw_of(readings: Mapping[CheckPoint, Reading], trajectories: int, steps: int) -> Floats:
    points = (CheckPoint.on(k, trajectories, step) for k, step in np.ndindex(trajectories, steps))
    return np.reshape([readings[point].import_kw for point in points], (trajectories, steps))


def solve_on_network(
    coordinator: Coordinator,
    problem: Problem,
    points: Mapping[CheckPoint, PointModel],
    seeds: Mapping[CheckPoint, set[int]],
    soft: bool = False,
    unmended_pu: float = 0.0,
) -> LinearOptimum:
    """`points` holds every step of every trajectory, and perhaps mixes. `seeds` are first rows.

    Violations up to `unmended_pu` are listed among the chosen limits, but get no further solve.
    """
    network = _NetworkRows(problem, points, seeds, soft, unmended_pu)
    rounds, is_linked = 0, bool(problem.terms(LinkingTerm))
    while True:
        try:
            solution = coordinator.solve(network.coupling())
        except SolverError:
            if network.soft or not network.rows:
                raise
            solution = None  # rows that are far out of reach stall a solver; priced ones do not
        if solution is None and network.soft:
            raise RunError(
                f"step {problem.horizon.first_step}: the devices' own limits contradict each "
                "other, whatever the network allows. Check their ratings against their states"
                f"{', and the constraints of controller.extend' * is_linked}."
            )
        if solution is None:
            may_yield = is_linked or any(at.of_import.any() for at in network.rows.values())
            network.soft = network.imports_give_way or not may_yield
            network.imports_give_way, rounds = True, 0
            continue
        if solution.comfort_relaxed[~problem.is_later].any() and network.favour_comfort(is_linked):
            continue
        predicted = _predict(points, solution.kva)
        rounds += 1
        last = rounds >= (MAX_SOFT_ROUNDS if network.soft else MAX_ROUNDS) or not solution.converged
        added = not last and network.add_violated(predicted, PICKS_PER_ROUND * rounds)
        if not added or predicted.holds_within(unmended_pu):
            soft, gave_way = network.soft, network.imports_give_way
            return LinearOptimum(
                solution, points, predicted.readings, network.chosen, soft, gave_way
            )


def on_trajectories(
    grids: Sequence[StepGrid], trajectories: int, tolerances_pu: Iterable[float]
) -> dict[CheckPoint, PointModel]:
    """Each step's model at idle, with a tolerance of its own, for every trajectory."""
    models = [
        PointModel(g.model, g.limits, pu) for g, pu in zip(grids, tolerances_pu, strict=False)
    ]
    return {
        CheckPoint.on(trajectory, trajectories, step): model
        for trajectory in range(trajectories)
        for step, model in enumerate(models)
    }


def priced_share(points: Sized) -> int:
    return max(PRICED_ROWS // len(points), PICKS_PER_ROUND)


class _NetworkRows:
    """The rows chosen so far. Closures that call each other would form a cycle, and keep each
    plan's rows and factors in memory until Python's next full collection."""

    def __init__(
        self,
        problem: Problem,
        points: Mapping[CheckPoint, PointModel],
        seeds: Mapping[CheckPoint, set[int]],
        soft: bool,
        unmended_pu: float,
    ) -> None:
        self._points, self._penalty, self._unmended_pu = points, problem.penalty, unmended_pu
        self.soft = self.imports_give_way = soft
        self._is_later = problem.is_later
        self._comfort_is_urgent = self._later_gives_way = False
        self._has_limits = bool(problem.terms(NetworkLimits))
        self.chosen = {
            point: set(seeds.get(point, ()) if self._has_limits else ()) for point in points
        }
        (power_flow,) = problem.terms(PowerFlow)
        imports = whole = _import_rows(problem, power_flow, points)
        if problem.terms(LinkingTerm):
            whole = _import_rows(problem, PowerFlow(), points)
        feeder_kw = max(next(iter(points.values())).model.circuit.network.nominal_load_kw, 1.0)
        self._without_rows = Coupling(problem, imports, whole, {}, WEAKEST_SWING_PU / feeder_kw)
        self.rows = {
            point: limit_rows(at.model, at.limits, self.chosen[point])
            for point, at in points.items()
            if self.chosen[point]
        }

    def add_violated(self, predicted: "_Prediction", most: int) -> bool:
        added = False
        for point, (model, limits, tolerance_pu) in self._points.items():
            if predicted.worst_pu[point] <= tolerance_pu or not self._has_limits:
                continue
            kva, reading, known = (
                predicted.kva[point],
                predicted.readings[point],
                self.chosen[point],
            )
            if self.soft:
                share = priced_share(self._points)
                new = pick_priced(model, limits, reading, tolerance_pu, share) - known
            else:
                new = set(pick_violated(model, limits, kva, reading, known, tolerance_pu, most))
            if new:
                known.update(new)
                self.rows[point], added = limit_rows(model, limits, known), True
        return added

    def favour_comfort(self, is_linked: bool) -> bool:
        """Put the promised steps' comfort before later comfort, and next before later hard rows.

        False if it comes before both already.
        """
        if self.soft or self._later_gives_way or not self._is_later.any():
            return False
        if not (self._comfort_is_urgent or self.imports_give_way):
            self._comfort_is_urgent = True
            return True
        self._later_gives_way = is_linked or any(self._is_later[at.step] for at in self.rows)
        return self._later_gives_way

    def coupling(self) -> Coupling:
        hard = replace(
            self._without_rows,
            rows=dict(self.rows),
            is_strained=self._comfort_is_urgent or self.imports_give_way,
            later_gives_way=self._later_gives_way,
        )
        if self.imports_give_way:
            hard = replace(hard, import_price=IMPORT_PENALTY * self._penalty)
        if self.soft:
            return replace(hard, violation_price=NETWORK_PENALTY * self._penalty)
        return replace(hard, extended=self._extended)

    def _extended(self, kva: Complexes) -> Coupling | None:
        predicted = _predict(self._points, kva)
        if predicted.holds_within(self._unmended_pu):
            return None
        return self.coupling() if self.add_violated(predicted, PICKS_PER_ROUND) else None


def _import_rows(
    problem: Problem, power_flow: PowerFlow, points: Mapping[CheckPoint, PointModel]
) -> ImportRows:
    count, steps = len(problem.trajectories), problem.horizon.steps
    gradients, offsets_kw = [], []
    for trajectory, step in np.ndindex(count, steps):
        model = points[CheckPoint.on(trajectory, count, step)].model
        rows = [(model.import_gradient, model.point.reading.import_kw)]
        if phase := power_flow.phase:
            rows = [(model.phase_import_gradients()[phase - 1], model.phase_import_kw()[phase - 1])]
        if power_flow.with_kvar:
            rows.append((model.reactive_import_gradient, model.point.reading.import_kvar))
        gradients.append([gradient for gradient, _ in rows])
        offsets_kw.append([kw - along(gradient, model.point.kva) for gradient, kw in rows])
    shape = (count, steps, len(gradients[0]))
    gradient = np.reshape(gradients, (*shape, -1))
    if power_flow.unpaid is not None:
        gradient[:, :, 0, power_flow.unpaid] = gradient[:, :, 0, power_flow.unpaid].real
    return ImportRows(gradient, np.reshape(offsets_kw, shape))


class _Prediction(NamedTuple):
    kva: dict[CheckPoint, Complexes]
    readings: dict[CheckPoint, Reading]
    worst_pu: dict[CheckPoint, float]

    def holds_within(self, tolerance_pu: float) -> bool:
        return max(self.worst_pu.values()) <= tolerance_pu


def _predict(points: Mapping[CheckPoint, PointModel], kva: Complexes) -> _Prediction:
    steps, mixes = zip(*points, strict=True)
    by_point = np.einsum("st,tsp->sp", mixes, kva[:, steps])
    injections = dict(zip(points, by_point, strict=True))
    found = predict_each([at.model for at in points.values()], by_point)
    readings = dict(zip(points, found, strict=True))
    worst_pu = {s: float(at.limits.excess_pu(readings[s]).max()) for s, at in points.items()}
    return _Prediction(injections, readings, worst_pu)
