"""The dispatches between the lower and the upper trajectory, from the proof of Proposition 1.

Import is continuous along the segment. So if the network's limits hold all along it, every command
between its ends can be delivered.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.grid.limits import Limits
from cosim.grid.watch import Reading
from cosim.optimize.grid_model import VERIFIED_PU
from cosim.optimize.network_rows import CheckPoint
from cosim.optimize.regions import Checks, Region, Shrinking

SAMPLED = (0.0, 0.25, 0.5, 0.75, 1.0)
FINE = np.linspace(0, 1, 33)
INTERPOLATION = np.vander(FINE, len(SAMPLED)) @ np.linalg.inv(np.vander(SAMPLED))
_THIRD_DIFFERENCES = np.diff(np.eye(len(SAMPLED)), 3, axis=0)


class Segment(Region):
    """In AC, its inside is checked too, where voltages bulge."""

    def check_step(self, kva: Complexes, step: int) -> Checks:
        checks = super().check_step(kva, step)
        if not self.grid_model.is_ac:
            return checks

        def between(shares: Sequence[float]) -> Checks:
            points = (point_between(share, len(kva), step) for share in shares)
            return {point: checks.get(point) or self.evaluate(point, kva) for point in points}

        sampled = between(SAMPLED)
        samples, limits = [c.reading for c in sampled.values()], next(iter(sampled.values())).limits
        # No polynomial follows the jumps that moving taps make.
        smooth = len({check.settings for check in sampled.values()}) == 1
        checks |= sampled
        share, peak_pu = peak_between(samples, limits)
        if smooth and peak_pu > VERIFIED_PU:
            sampled |= between([share])
        if all(check.holds for check in sampled.values()):
            # Of the points that the samples cannot vouch for, only the worst is kept.
            rest = between(doubtful_shares(samples, limits) if smooth else FINE.tolist())
            broken = [point for point, check in rest.items() if not check.holds]
            if broken:
                worst = max(broken, key=lambda point: rest[point].excess_pu)
                sampled[worst] = rest[worst]
        return checks | sampled

    def shrinking(self, kva: Complexes, step: int) -> Shrinking:
        """To the longest part that holds, or else the least bad point. A base that holds stays."""
        points = (point_between(share, len(kva), step) for share in FINE.tolist())
        found_pu = np.array([self.evaluate(point, kva).excess_pu for point in points])
        runs = groupby(range(len(FINE)), lambda index: found_pu[index] <= VERIFIED_PU)
        best = max((list(run) for held, run in runs if held), key=len, default=[found_pu.argmin()])
        shares = np.linspace(FINE[best[0]], FINE[best[-1]], len(kva))[:, None]
        start = kva[0, step] + shares * (kva[-1, step] - kva[0, step])
        anchor = np.array([start.mean(axis=0)] * len(kva))
        if len(kva) == 3 and self.evaluate(CheckPoint.on(1, 3, step), kva).holds:
            start[1] = anchor[1] = kva[1, step]
        # With live controls, PD finds another dispatch where one between the checked ones fails.
        checked = Region(self.grid_model, self.grids) if self.grid_model.is_live else self
        return Shrinking(start, anchor, checked)


def point_between(share: float, trajectories: int, step: int) -> CheckPoint:
    """The point that lies `share` of the way from the first trajectory to the last."""
    return CheckPoint(step, (1 - share, *[0.0] * (trajectories - 2), share))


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
