"""A region is the dispatches that must hold in the network: trajectories, and their mixes."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Complexes
from cosim.optimize.grid_model import VERIFIED_PU, GridModel, PowerFlowCheck, StepGrid
from cosim.optimize.network_rows import CheckPoint, pick_violated
from cosim.optimize.row_generation import PICKS_PER_ROUND, TOLERANCE_PU, Chosen, PointModel

Checks: TypeAlias = dict[CheckPoint, PowerFlowCheck]
TAP_MARGIN_PU = 1e-3  # each round; or mending one tap's peak would only uncover the next one's


class Shrinking(NamedTuple):
    """How one step of a region shrinks. The arrays have a row for each trajectory."""

    start_kva: Complexes
    anchor_kva: Complexes
    """Where each trajectory ends if nothing larger holds."""
    region: "Region"
    """What must hold on the way."""


class Region:
    """The trajectories alone, at each of `grids`. A subclass adds their mixes."""

    def __init__(
        self, grid_model: GridModel, grids: Sequence[StepGrid], tolerance_pu: float = VERIFIED_PU
    ) -> None:
        self.grid_model, self.grids, self.tolerance_pu = grid_model, grids, tolerance_pu

    def evaluate(self, point: CheckPoint, kva: Complexes) -> PowerFlowCheck:
        return self.grid_model.evaluate(self.grids[point.step], point.injection(kva))

    def check_step(self, kva: Complexes, step: int) -> Checks:
        points = (CheckPoint.on(trajectory, len(kva), step) for trajectory in range(len(kva)))
        return {point: self.evaluate(point, kva) for point in points}

    def check(self, kva: Complexes, chosen: Chosen) -> Checks:
        """Every step, and every mix at which a limit was imposed before."""
        checks: Checks = {}
        for step in range(len(self.grids)):
            checks |= self.check_step(kva, step)
        for point, numbers in chosen.items():
            if numbers and point not in checks and point.step < len(self.grids):
                checks[point] = self.evaluate(point, kva)
        return checks

    def holds(self, checks: Checks) -> bool:
        return all(check.excess_pu <= self.tolerance_pu for check in checks.values())

    def shrinking(self, kva: Complexes, step: int) -> Shrinking | None:
        """Single dispatches have nowhere to shrink to."""
        return None

    def tangents(
        self, kva: Complexes, checks: Checks, chosen: Chosen, attempt: int
    ) -> tuple[dict[CheckPoint, PointModel], Chosen]:
        """The models for the next solve, and `chosen` with the limits that are broken now."""
        taps_move = self.grid_model.is_live and len({c.settings for c in checks.values()}) > 1
        models, chosen = {}, dict(chosen)
        for point, check in checks.items():
            model, reading, limits = check.model, check.reading, check.limits
            picking, known = limits, chosen.get(point, set())
            if not point.is_vertex:  # what the vertices cause goes when they are mended
                ends = [checks[CheckPoint.on(k, len(kva), point.step)] for k in range(len(kva))]
                caused_pu = np.maximum([end.by_limit_pu for end in ends], 0)
                picking = limits.widened(np.array(point.mix) @ caused_pu)
            at = point.injection(kva)
            new = pick_violated(model, picking, at, reading, known, TOLERANCE_PU, PICKS_PER_ROUND)
            chosen[point] = known.union(new)
            if taps_move and not point.is_vertex:
                broken = check.by_limit_pu > VERIFIED_PU
                broken[limits.phasors.start :] = False
                limits = limits.widened(-TAP_MARGIN_PU * (attempt + 1) * broken)
            if chosen[point] or point.is_vertex:
                models[point] = PointModel(model, limits)
        return models, chosen
