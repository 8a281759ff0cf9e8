"""The dispatches between the lower and the upper trajectory, from the proof of Proposition 1.

Import is continuous along the segment. So if the network's limits hold all along it, every command
between its ends can be delivered.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.control.grid_model import GridModel, Look, StepGrid
from cosim.control.network_rows import Site
from cosim.grid.limits import Limits
from cosim.grid.watch import Reading

VERIFIED_PU = 5e-5
"""A limit counts as held within this. With the allowance, it stays inside the promise."""
SAMPLED = (0.0, 0.25, 0.5, 0.75, 1.0)
FINE = np.linspace(0, 1, 17)
_INTERPOLATION = np.vander(FINE, len(SAMPLED)) @ np.linalg.inv(np.vander(SAMPLED))


def site_between(share: float, trajectories: int, step: int) -> Site:
    """The site that lies `share` of the way from the first trajectory to the last."""
    return Site(step, (1 - share, *[0.0] * (trajectories - 2), share))


def worst_excess_pu(look: Look, limits: Limits) -> float:
    return float(limits.excess_pu(look.reading).max()) if look.solved else np.inf


def peak_between(samples: Sequence[Reading], limits: Limits) -> tuple[float, float]:
    """Where the polynomial through readings at `SAMPLED` most exceeds a limit, and by how much."""
    voltage_pu = _INTERPOLATION @ np.array([reading.voltage_pu for reading in samples])
    current_a = _INTERPOLATION @ np.array([reading.current_a for reading in samples])
    excess_pu = limits.excess_pu(Reading(voltage_pu, current_a, 0.0)).max(axis=-1)
    return float(FINE[excess_pu.argmax()]), float(excess_pu.max())


def verified_stretch(
    grid_model: GridModel, grid: StepGrid, lower_kva: Complexes, upper_kva: Complexes
) -> tuple[float, float]:
    """The shares that bound the longest part within limits; else the least bad point, twice."""

    def excess_pu(share: float) -> float:
        kva = lower_kva + share * (upper_kva - lower_kva)
        return worst_excess_pu(grid_model.look(grid, kva), grid.limits)

    shares: Floats = np.linspace(0, 1, 33)
    found_pu = np.array([excess_pu(share) for share in shares])
    runs = groupby(range(len(shares)), lambda index: found_pu[index] <= VERIFIED_PU)
    best = max((list(run) for held, run in runs if held), key=len, default=[found_pu.argmin()])
    return float(shares[best[0]]), float(shares[best[-1]])
