"""Solves a problem on linear network models, adding network rows only as they are violated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.coupling import Coupling
from cosim.control.grid_model import Look
from cosim.control.market import Market
from cosim.control.network_rows import Site, limit_rows, pick_violated
from cosim.control.task import Coordinator, Solution, Task
from cosim.control.weights import IMPORT_PENALTY, NETWORK_PENALTY
from cosim.errors import RunError
from cosim.grid.limits import Limits
from cosim.grid.linear import LinearModel, along, predict_each
from cosim.grid.watch import Reading

TOLERANCE_PU = 1e-5
MAX_ROUNDS = 60
MAX_SOFT_ROUNDS = 6  # every violated row would be needed, and there may be thousands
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
    chosen = {site: set(seeds.get(site, ())) for site in sites}
    gradient, offset_kw = _import_rows(task, market, sites)
    feeder_kw = max(next(iter(sites.values())).model.circuit.network.nominal_load_kw, 1.0)
    rows = {s: limit_rows(at.model, at.limits, chosen[s]) for s, at in sites.items() if chosen[s]}
    imports_give_way = soft

    def add_violated(predicted: _Prediction, most: int) -> bool:
        added = False
        for site, (model, limits, tolerance_pu) in sites.items():
            if predicted.worst_pu[site] <= tolerance_pu:
                continue
            injection, reading, known = predicted.kva[site], predicted.readings[site], chosen[site]
            if new := pick_violated(model, limits, injection, reading, known, tolerance_pu, most):
                known.update(new)
                rows[site], added = limit_rows(model, limits, known), True
        return added

    def coupling() -> Coupling:
        hard = Coupling(market, gradient, offset_kw, dict(rows), WEAKEST_SWING_PU / feeder_kw)
        if imports_give_way:
            hard = replace(hard, import_price=IMPORT_PENALTY * task.penalty)
        if soft:
            return replace(hard, violation_price=NETWORK_PENALTY * task.penalty)
        return replace(hard, extended=extended)

    def extended(kva: Complexes) -> Coupling | None:
        predicted = _predict(sites, kva)
        if max(predicted.worst_pu.values()) <= unmended_pu:
            return None
        return coupling() if add_violated(predicted, PICKS_PER_ROUND) else None

    rounds = 0
    while True:
        solution = coordinator.solve(task, coupling())
        if solution is None and soft:
            raise RunError(
                f"step {task.first_step}: the devices' own limits contradict each other, whatever "
                "the network allows. Check their ratings against their states"
                f"{', and the constraints of controller.extend' * bool(market.extension)}."
            )
        if solution is None:
            may_yield = market.extension or any(at.of_import.any() for at in rows.values())
            soft = imports_give_way or not may_yield
            imports_give_way, rounds = True, 0
            continue
        predicted = _predict(sites, solution.kva)
        rounds += 1
        last = rounds >= (MAX_SOFT_ROUNDS if soft else MAX_ROUNDS) or not solution.converged
        added = not last and add_violated(predicted, PICKS_PER_ROUND * rounds)
        if not added or max(predicted.worst_pu.values()) <= unmended_pu:
            return LinearOptimum(solution, predicted.readings, chosen, soft, imports_give_way)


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


def _predict(sites: Mapping[Site, SiteModel], kva: Complexes) -> _Prediction:
    injections = {site: site.injection(kva) for site in sites}
    found = predict_each([at.model for at in sites.values()], np.array(list(injections.values())))
    readings = dict(zip(sites, found, strict=True))
    worst_pu = {s: float(at.limits.excess_pu(readings[s]).max()) for s, at in sites.items()}
    return _Prediction(injections, readings, worst_pu)
