"""Narrows an interval so that its bounds survive forecast errors with the stated confidence.

Each error in turn is set to its quantile, and the interval that could still be delivered is found.
The errors are independent, so what each takes from a bound adds up in squares.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.control.disaggregation import reactive_hold
from cosim.control.grid_model import GridModel, StepGrid
from cosim.control.market import widest
from cosim.control.network_rows import Site
from cosim.control.refinement import Promise, Refiner, projection, room_between
from cosim.control.task import LOWER, UPPER, Task
from cosim.control.weights import MISS_PENALTY, Weights
from cosim.scenario.forecast import Forecasts


class Margins:
    def __init__(self, grid_model: GridModel, refiner: Refiner, forecasts: Forecasts) -> None:
        self._grid_model, self._refiner, self._forecasts = grid_model, refiner, forecasts

    def min_width_kw(self, grids: Sequence[StepGrid], promised: int) -> Floats | None:
        """The width that the load's error will take from each promised step."""
        cases = self._under_wrong_load(grids[:promised])
        if not cases:
            return None
        less_kw, more_kw = (
            np.array([grid.model.point.reading.import_kw for grid in case]) for case in cases
        )
        return np.pad(1.1 * np.abs(more_kw - less_kw), (0, len(grids) - promised))

    def of(
        self, step: int, grids: Sequence[StepGrid], promise: Promise, weights: Weights
    ) -> Floats:
        """How far the lower and the upper bound must move inwards, shaped (2, steps)."""
        room_kw = room_between(promise.kva, 2)
        task = Task(
            (LOWER, UPPER), step, len(grids), weights.reserve, weights.penalty, room_kw=room_kw
        )
        by_load_kw: Floats = np.zeros((2, len(grids)))
        by_pv_kw = by_load_kw
        for case in self._under_wrong_load(grids):
            lost_kw = self._lost_kw(task, case, promise, weights)
            by_load_kw = np.maximum(by_load_kw, lost_kw)
        pv_ratios = self._forecasts.truth_ratios("pv", len(grids), too_high=True)
        if (pv_ratios != 1).any():
            dimmer = replace(task, pv_ratios=tuple(pv_ratios.tolist()))
            by_pv_kw = self._lost_kw(dimmer, grids, promise, weights)
        return np.asarray(np.hypot(by_load_kw, by_pv_kw))

    def reactive_kvar(self, grids: Sequence[StepGrid]) -> Floats:
        """How far the load's error moves the reactive import of each step."""
        cases = [grids, *self._under_wrong_load(grids)]
        idle_kvar = np.array([[g.model.point.reading.import_kvar for g in case] for case in cases])
        return np.asarray(np.abs(idle_kvar - idle_kvar[0]).max(axis=0))

    def _under_wrong_load(self, grids: Sequence[StepGrid]) -> list[list[StepGrid]]:
        loadings = [grid.model.point.loading for grid in grids]
        cases = [self._forecasts.truth_ratios("load", len(grids), high) for high in (True, False)]
        return [
            self._grid_model.steps(
                grids[0].step,
                [
                    replace(old, scale=old.scale * r)
                    for old, r in zip(loadings, ratios, strict=True)
                ],
            )
            for ratios in cases
            if (ratios != 1).any()
        ]

    def _lost_kw(
        self, task: Task, grids: Sequence[StepGrid], promise: Promise, weights: Weights
    ) -> Floats:
        """Reach for both bounds with the freedom and the prices that PD will have."""
        kva = promise.kva[[0, -1]]
        reaching = projection(task, kva)
        reaching = replace(reaching, squares=(*reaching.squares, reactive_hold(weights, kva)))
        market = widest(task.steps, MISS_PENALTY * weights.penalty)
        seeds = {
            Site(site.step, (site.mix[0], site.mix[-1])): numbers
            for site, numbers in promise.chosen.items()
            if not site.mix[1]
        }
        reached = self._refiner.refine(task, grids, kva, seeds, opening=(reaching, market))
        inwards_kw = (reached.import_kw - promise.import_kw[[0, -1]]) * [[1], [-1]]
        return np.asarray(np.maximum(inwards_kw, 0))
