"""The dispatches between the lower and the upper trajectory, from the proof of Proposition 1.

Import is continuous along the segment. So if the network's limits hold all along it, every command
between its ends can be delivered.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import GridModel, StepGrid
from cosim.control.network_rows import Site
from cosim.grid.limits import Limits
from cosim.grid.watch import Reading

VERIFIED_PU = 5e-5
"""A limit counts as held within this. With the allowance, it stays inside the promise."""
SAMPLED = (0.0, 0.25, 0.5, 0.75, 1.0)
FINE = np.linspace(0, 1, 33)
INTERPOLATION = np.vander(FINE, len(SAMPLED)) @ np.linalg.inv(np.vander(SAMPLED))
_THIRD_DIFFERENCES = np.diff(np.eye(len(SAMPLED)), 3, axis=0)


def site_between(share: float, trajectories: int, step: int) -> Site:
    """The site that lies `share` of the way from the first trajectory to the last."""
    return Site(step, (1 - share, *[0.0] * (trajectories - 2), share))


def peak_between(samples: Sequence[Reading], limits: Limits) -> tuple[float, float]:
    """Where the polynomial through readings at `SAMPLED` most exceeds a limit, and by how much."""
    excess_pu = limits.excess_pu(_combined(INTERPOLATION, samples)).max(axis=-1)
    return float(FINE[excess_pu.argmax()]), float(excess_pu.max())


def doubtful_shares(samples: Sequence[Reading], limits: Limits) -> list[float]:
    """Where a limit is nearer than the polynomial can be trusted.

    A load that changes its model at `vminpu` makes a kink, which shows in the third differences.
    """
    third = _combined(_THIRD_DIFFERENCES, samples)
    voltage_pu = np.abs(third.voltage_pu).max(axis=0)
    phasor_pu = limits.phasor_weight_pu * np.abs(third.phasors).max(axis=0) / limits.phasor_max
    import_pu = limits.pu_per_kw * np.abs(third.import_kw).max()
    doubt_pu = np.concatenate([voltage_pu, voltage_pu, phasor_pu, [import_pu] * 2])
    most_pu = (limits.excess_pu(_combined(INTERPOLATION, samples)) + doubt_pu).max(axis=-1)
    return [float(share) for share in FINE[most_pu > VERIFIED_PU] if share not in SAMPLED]


def _combined(weights: Floats, samples: Sequence[Reading]) -> Reading:
    parts = zip(*((one.voltage_pu, one.phasors, one.import_kw) for one in samples), strict=True)
    combined: list[Any] = [weights @ np.array(part) for part in parts]
    return Reading(*combined)


class Stretch(NamedTuple):
    """The shares that bound a part of the segment."""

    first: float
    last: float
    held: bool


def verified_stretch(
    grid_model: GridModel, grid: StepGrid, lower_kva: Complexes, upper_kva: Complexes
) -> Stretch:
    """The longest part within limits; if there is none, the least bad point."""

    def excess_pu(share: float) -> float:
        kva = lower_kva + share * (upper_kva - lower_kva)
        return grid_model.look(grid, kva).excess_pu

    found_pu = np.array([excess_pu(share) for share in FINE])
    runs = groupby(range(len(FINE)), lambda index: found_pu[index] <= VERIFIED_PU)
    best = max((list(run) for held, run in runs if held), key=len, default=[found_pu.argmin()])
    return Stretch(float(FINE[best[0]]), float(FINE[best[-1]]), found_pu.min() <= VERIFIED_PU)
