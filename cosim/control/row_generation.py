"""Solves a problem on linear network models, adding network rows only as they are violated."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.coupling import Coupling
from cosim.control.grid_model import Look
from cosim.control.market import Market
from cosim.control.network_rows import Site, limit_rows, pick_priced, pick_violated
from cosim.control.task import Coordinator, Solution, Task
from cosim.control.weights import IMPORT_PENALTY, NETWORK_PENALTY
from cosim.errors import RunError
from cosim.grid.limits import Limits
from cosim.grid.linear import LinearModel, along, predict_each
from cosim.grid.watch import Reading

TOLERANCE_PU = 1e-5
MAX_ROUNDS = 60
# Where limits are priced, every violated one would be needed, and there may be thousands. So the
# rounds are few, and each adds only a site's worst limits: its share of `PRICED_ROWS`.
MAX_SOFT_ROUNDS, PRICED_ROWS = 6, 600
PICKS_PER_ROUND = 8
WEAKEST_SWING_PU = 0.01  # a row that the feeder's whole load moves by less counts as weak

Chosen: TypeAlias = dict[Site, set[int]]
"""The numbers of the limits imposed at each site."""


class SiteModel(NamedTuple):
    model: LinearModel
    limits: Limits
    tolerance_pu: float = TOLERANCE_PU

    def look(self, predicted: Reading) -> Look:
        return Look(self.model, predicted, self.limits)


@dataclass(frozen=True, eq=False)
class LinearOptimum:
    solution: Solution
    readings: dict[Site, Reading]
    """As the linear models predict them."""
    chosen: Chosen
    soft: bool
    """The network's limits could not all hold, so they were priced instead."""
    gave_way: bool
    """The same, or the limits on the import were priced."""


def solve_on_network(
    coordinator: Coordinator,
    task: Task,
    market: Market,
    sites: Mapping[Site, SiteModel],
    seeds: Mapping[Site, set[int]],
    soft: bool = False,
    unmended_pu: float = 0.0,
) -> LinearOptimum:
    """`sites` holds every step of every trajectory, and perhaps mixes. `seeds` are first rows.

    Violations up to `unmended_pu` are listed among the chosen limits, but get no further solve.
    """
    network = _NetworkRows(task, market, sites, seeds, soft, unmended_pu)
    rounds = 0
    while True:
        solution = coordinator.solve(task, network.coupling())
        if solution is None and network.soft:
            raise RunError(
                f"step {task.first_step}: the devices' own limits contradict each other, whatever "
                "the network allows. Check their ratings against their states"
                f"{', and the constraints of controller.extend' * bool(market.extension)}."
            )
        if solution is None:
            may_yield = market.extension or any(at.of_import.any() for at in network.rows.values())
            network.soft = network.imports_give_way or not may_yield
            network.imports_give_way, rounds = True, 0
            continue
        predicted = _predict(sites, solution.kva)
        rounds += 1
        last = rounds >= (MAX_SOFT_ROUNDS if network.soft else MAX_ROUNDS) or not solution.converged
        added = not last and network.add_violated(predicted, PICKS_PER_ROUND * rounds)
        if not added or predicted.holds_within(unmended_pu):
            return LinearOptimum(
                solution, predicted.readings, network.chosen, network.soft, network.imports_give_way
            )


def priced_share(sites: Sized) -> int:
    return max(PRICED_ROWS // len(sites), PICKS_PER_ROUND)


class _NetworkRows:
    """The rows chosen so far. Closures that call each other would form a cycle, and keep each
    plan's rows and factors in memory until Python's next full collection."""

    def __init__(
        self,
        task: Task,
        market: Market,
        sites: Mapping[Site, SiteModel],
        seeds: Mapping[Site, set[int]],
        soft: bool,
        unmended_pu: float,
    ) -> None:
        self._sites, self._penalty, self._unmended_pu = sites, task.penalty, unmended_pu
        self.soft = self.imports_give_way = soft
        self.chosen = {site: set(seeds.get(site, ())) for site in sites}
        gradient, offset_kw = _import_rows(task, market, sites)
        feeder_kw = max(next(iter(sites.values())).model.circuit.network.nominal_load_kw, 1.0)
        self._without_rows = Coupling(market, gradient, offset_kw, {}, WEAKEST_SWING_PU / feeder_kw)
        self.rows = {
            site: limit_rows(at.model, at.limits, self.chosen[site])
            for site, at in sites.items()
            if self.chosen[site]
        }

    def add_violated(self, predicted: "_Prediction", most: int) -> bool:
        added = False
        for site, (model, limits, tolerance_pu) in self._sites.items():
            if predicted.worst_pu[site] <= tolerance_pu:
                continue
            kva, reading, known = predicted.kva[site], predicted.readings[site], self.chosen[site]
            if self.soft:
                share = priced_share(self._sites)
                new = pick_priced(model, limits, reading, tolerance_pu, share) - known
            else:
                new = set(pick_violated(model, limits, kva, reading, known, tolerance_pu, most))
            if new:
                known.update(new)
                self.rows[site], added = limit_rows(model, limits, known), True
        return added

    def coupling(self) -> Coupling:
        hard = replace(self._without_rows, rows=dict(self.rows))
        if self.imports_give_way:
            hard = replace(hard, import_price=IMPORT_PENALTY * self._penalty)
        if self.soft:
            return replace(hard, violation_price=NETWORK_PENALTY * self._penalty)
        return replace(hard, extended=self._extended)

    def _extended(self, kva: Complexes) -> Coupling | None:
        predicted = _predict(self._sites, kva)
        if predicted.holds_within(self._unmended_pu):
            return None
        return self.coupling() if self.add_violated(predicted, PICKS_PER_ROUND) else None


def _import_rows(
    task: Task, market: Market, sites: Mapping[Site, SiteModel]
) -> tuple[Complexes, Floats]:
    """Equation (2c) at each step of each trajectory.

    The market's `import_kw` may have a third axis: of kW and kvar, or of the three phases.
    """
    parts = market.compiled.outputs["import_kw"].shape[2:]
    count = len(task.trajectories)
    gradients, offsets_kw = [], []
    for trajectory, step in np.ndindex(count, task.steps):
        model = sites[Site.on(trajectory, count, step)].model
        if parts == (3,):
            gradient, import_kw = model.phase_import_gradients(), model.phase_import_kw()
        elif parts == (2,):
            gradient = np.array([model.import_gradient, model.reactive_import_gradient])
            import_kw = np.array([model.point.reading.import_kw, model.point.reading.import_kvar])
        else:
            gradient, import_kw = (
                model.import_gradient[None],
                np.array(model.point.reading.import_kw),
            )
        gradients.append(gradient)
        offsets_kw.append(import_kw - along(gradient, model.point.kva))
    shape = (count, task.steps, len(gradients[0]))
    return np.reshape(gradients, (*shape, -1)), np.reshape(offsets_kw, shape)


class _Prediction(NamedTuple):
    kva: dict[Site, Complexes]
    readings: dict[Site, Reading]
    worst_pu: dict[Site, float]

    def holds_within(self, tolerance_pu: float) -> bool:
        return max(self.worst_pu.values()) <= tolerance_pu


def _predict(sites: Mapping[Site, SiteModel], kva: Complexes) -> _Prediction:
    steps, mixes = zip(*sites, strict=True)
    by_site = np.einsum("st,tsp->sp", mixes, kva[:, steps])
    injections = dict(zip(sites, by_site, strict=True))
    found = predict_each([at.model for at in sites.values()], by_site)
    readings = dict(zip(sites, found, strict=True))
    worst_pu = {s: float(at.limits.excess_pu(readings[s]).max()) for s, at in sites.items()}
    return _Prediction(injections, readings, worst_pu)
