"""Delivers a command with a mix of dispatches that were planned, as in Proposition 1's proof."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, least_squares

from cosim.arrays import Complexes, Floats
from cosim.control.reactive import corner_shares
from cosim.grid.linear import LinearModel
from cosim.grid.watch import Reading
from cosim.optimize.grid_model import VERIFIED_PU, GridModel, PowerFlowCheck, StepGrid

EXACT_KW = 1e-3


def imports_of(reading: Reading, like: Floats) -> Floats:
    """The import in the form of a command: kW alone, or kW and kvar."""
    return np.array([reading.import_kw, reading.import_kvar][: len(like)])


@dataclass(frozen=True, eq=False)
class Candidate:
    """One dispatch for the present step, and what is asked of it."""

    kva: Complexes
    check: PowerFlowCheck
    target: Floats
    """kW alone, or kW and kvar."""
    aim_kw: float
    flags: set[str]
    tangent: LinearModel | None = None
    """The model on which PD found it, or one near it."""

    @property
    def miss_kw(self) -> float:
        return float(np.abs(imports_of(self.check.reading, self.target) - self.target).max())

    @cached_property
    def faults(self) -> tuple[float, float]:
        """The excess over a limit, then the miss; each is zero within its tolerance."""
        return max(self.check.excess_pu - VERIFIED_PU, 0), max(self.miss_kw - self.aim_kw, 0)


def on_path(grid_model: GridModel, grid: StepGrid, path: Complexes, asked: Candidate) -> Candidate:
    """The dispatch that delivers the kW, on the straight lines through those of `path`."""

    def kva_at(place: float) -> Complexes:
        shares = [np.interp(place, range(len(path)), unit) for unit in np.eye(len(path))]
        return np.asarray(shares @ path)

    def miss_kw(place: float) -> float:
        return grid_model.evaluate(grid, kva_at(place)).reading.import_kw - float(asked.target[0])

    misses_kw = np.array([miss_kw(place) for place in range(len(path))])
    from_middle = np.abs(np.arange(len(path)) - (len(path) - 1) / 2)  # breaks a tie for the base
    place = float((np.abs(misses_kw) + EXACT_KW * from_middle).argmin())
    crossed = np.flatnonzero(misses_kw[:-1] * misses_kw[1:] < 0)
    if len(crossed) and abs(misses_kw[int(place)]) > 2 * EXACT_KW:
        place = brentq(miss_kw, crossed[0], crossed[0] + 1, xtol=1e-7)
    return replace(asked, kva=kva_at(place), check=grid_model.evaluate(grid, kva_at(place)))


def on_patch(
    grid_model: GridModel, grid: StepGrid, corners: Complexes, asked: Candidate
) -> Candidate:
    """The mix of a box's four corners that delivers the kW and the kvar."""

    def check_at(shares: Floats) -> tuple[Complexes, PowerFlowCheck]:
        kva = np.array(corner_shares(*shares)) @ corners
        return kva, grid_model.evaluate(grid, kva)

    def miss(shares: Floats) -> Floats:
        return imports_of(check_at(shares)[1].reading, asked.target) - asked.target

    found = least_squares(miss, (0.5, 0.5), bounds=(0, 1), diff_step=1e-3, max_nfev=25)
    kva, check = check_at(found.x)
    return replace(asked, kva=kva, check=check)
