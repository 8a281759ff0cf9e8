"""Network limits as rows on the injections, and the choice of which rows a problem needs."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.grid.limits import CURRENT_WEIGHT, Limits
from cosim.grid.linear import LinearModel, along
from cosim.grid.watch import Reading
from cosim.stopwatch import timed


class Site(NamedTuple):
    """Where limits are imposed: one step, on one trajectory or on a mix of them."""

    step: int
    mix: tuple[float, ...]

    @staticmethod
    @cache
    def on(trajectory: int, trajectories: int, step: int) -> "Site":
        return Site(step, tuple(float(k == trajectory) for k in range(trajectories)))

    def injection(self, kva: Complexes) -> Complexes:
        return np.asarray(np.array(self.mix) @ kva[:, self.step])


@dataclass(frozen=True, eq=False)
class LimitRows:
    """Limits at one site, in pu as `Limits.excess_pu` counts them.

    A voltage is along(gradient, x) <= bound. A current is a cone, |centre + (along(real, x),
    along(imaginary, x))| <= CURRENT_WEIGHT, which stays right when the flow reverses.
    """

    voltage_limits: Indices
    voltage_gradient: Complexes
    voltage_bound: Floats
    current_limits: Indices
    current_gradient: Complexes
    """Shaped (limits, 2, ports): of the real part and of the imaginary part."""
    current_centre: Floats


@timed("linearizing")
def limit_rows(model: LinearModel, limits: Limits, chosen: Collection[int]) -> LimitRows:
    numbers, count = np.array(sorted(chosen), dtype=int), len(limits.v_max_pu)
    voltages, currents = numbers[numbers < 2 * count], numbers[numbers >= 2 * count]
    watched, conductors = voltages % count, currents - 2 * count
    kva, reading = model.point.kva, model.point.reading
    voltage_gradient, current_gradient = model.gradients(watched, conductors)
    sign = np.where(voltages < count, 1.0, -1.0)
    limit_pu = np.where(voltages < count, limits.v_max_pu[watched], limits.v_min_pu[watched])
    voltage_gradient = sign[:, None] * voltage_gradient
    bound = sign * (limit_pu - reading.voltage_pu[watched]) + along(voltage_gradient, kva)
    pu_per_amp = CURRENT_WEIGHT / limits.current_max_a[conductors]
    current_gradient = pu_per_amp[:, None, None] * current_gradient
    present = (pu_per_amp * reading.current_a[conductors]).view(float).reshape(-1, 2)
    centre = present - along(current_gradient, kva)
    return LimitRows(voltages, voltage_gradient, bound, currents, current_gradient, centre)


@timed("linearizing")
def pick_violated(
    model: LinearModel,
    limits: Limits,
    kva: Complexes,
    reading: Reading,
    known: Collection[int],
    tolerance_pu: float,
    most: int,
) -> list[int]:
    """The worst new violation, then the worst that mending it would leave, and so on.

    Neighbouring nodes and lines break together. This takes one of each such group.
    """
    picked: list[int] = []
    while len(picked) < most:
        excess_pu = limits.excess_pu(reading)
        excess_pu[[*known, *picked]] = -np.inf
        worst = int(excess_pu.argmax())
        if excess_pu[worst] <= tolerance_pu:
            break
        picked.append(worst)
        rows = limit_rows(model, limits, [worst])
        if len(rows.voltage_limits):
            gradient = rows.voltage_gradient[0]
        else:
            current = rows.current_centre[0] + along(rows.current_gradient[0], kva)
            gradient = current / np.linalg.norm(current) @ rows.current_gradient[0]
        steepness = along(gradient, gradient)
        if steepness > 1e-24:
            kva = kva - excess_pu[worst] / steepness * gradient
            reading = model.predict(kva[None])[0]
    return picked
