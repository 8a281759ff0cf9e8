"""Network limits as rows on the injections, and the choice of which rows a problem needs."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.grid.limits import Limits
from cosim.grid.linear import LinearModel, along
from cosim.grid.watch import Reading
from cosim.stopwatch import timed


class CheckPoint(NamedTuple):
    """Where limits are imposed: one step, on one trajectory or on a mix of them."""

    step: int
    mix: tuple[float, ...]

    @staticmethod
    @cache
    def on(trajectory: int, trajectories: int, step: int) -> "CheckPoint":
        return CheckPoint(step, tuple(float(k == trajectory) for k in range(trajectories)))

    @property
    def is_vertex(self) -> bool:
        return 1.0 in self.mix

    @property
    def trajectory(self) -> int:
        """Of a vertex."""
        return self.mix.index(1.0)

    def injection(self, kva: Complexes) -> Complexes:
        return np.asarray(np.array(self.mix) @ kva[:, self.step])


@dataclass(frozen=True, eq=False)
class LimitRows:
    """Limits at one point, in pu as `Limits.excess_pu` counts them.

    A voltage or the import is a line: along(gradient, x) <= bound. A current or an unbalance is a
    cone, which stays right when a flow reverses: |centre + along(gradient, x)| <= radius.
    """

    line_gradient: Complexes
    line_bound: Floats
    of_import: Flags
    """Which lines limit the import."""
    cone_gradient: Complexes
    """Shaped (limits, 2, ports): of the real part and of the imaginary part."""
    cone_centre: Floats
    cone_radius: Floats
    line_numbers: Indices
    cone_numbers: Indices

    def excess_pu(self, kva: Complexes) -> Floats:
        """Of each line, then of each cone."""
        phasors = self.cone_centre + along(self.cone_gradient, kva)
        lines = along(self.line_gradient, kva) - self.line_bound
        return np.concatenate([lines, np.linalg.norm(phasors, axis=-1) - self.cone_radius])


@timed("linearizing")
def limit_rows(model: LinearModel, limits: Limits, chosen: Collection[int]) -> LimitRows:
    numbers, count, span = np.array(sorted(chosen), dtype=int), len(limits.v_max_pu), limits.phasors
    first, stop = numbers.searchsorted((span.start, span.stop))
    voltages, phasors, imports = numbers[:first], numbers[first:stop] - span.start, numbers[stop:]
    watched, kva, reading = voltages % count, model.point.kva, model.point.reading
    gradient, cone_gradient = model.gradients(watched, phasors)
    sign = np.where(voltages < count, 1.0, -1.0)
    limit_pu = np.where(voltages < count, limits.v_max_pu[watched], limits.v_min_pu[watched])
    gradient, room_pu = sign[:, None] * gradient, sign * model.voltage_room_pu(watched, limit_pu)
    if len(imports):
        pu_per_kw = limits.pu_per_kw * np.where(imports == span.stop, 1.0, -1.0)
        gradient = np.vstack([gradient, pu_per_kw[:, None] * model.import_gradient])
        room_pu = np.append(room_pu, -limits.excess_pu(reading)[imports])
    radius_pu = limits.phasor_weight_pu[phasors]
    pu_per_unit = radius_pu / limits.phasor_max[phasors]
    cone_gradient = pu_per_unit[:, None, None] * cone_gradient
    present = (pu_per_unit * reading.phasors[phasors]).view(float).reshape(-1, 2)
    return LimitRows(
        gradient,
        room_pu + along(gradient, kva),
        np.arange(len(gradient)) >= len(voltages),
        cone_gradient,
        present - along(cone_gradient, kva),
        radius_pu,
        np.concatenate([voltages, imports]),
        numbers[first:stop],
    )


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
        if len(rows.line_bound):
            gradient = rows.line_gradient[0]
        else:
            phasor = rows.cone_centre[0] + along(rows.cone_gradient[0], kva)
            gradient = phasor / np.linalg.norm(phasor) @ rows.cone_gradient[0]
        steepness = along(gradient, gradient)
        if steepness > 1e-24:
            kva = kva - excess_pu[worst] / steepness * gradient
            reading = model.predict(kva[None])[0]
    return picked


def pick_priced(
    model: LinearModel, limits: Limits, reading: Reading, tolerance_pu: float, most: int
) -> set[int]:
    """For limits that cannot all hold, select the largest violations.

    The largest of those that the devices cause come too: a feeder's own could crowd them out.
    """
    excess_pu = limits.excess_pu(reading)
    held = limits.excess_pu(model.point.reading) <= tolerance_pu
    worst = worst_first(excess_pu, tolerance_pu)
    return {*worst[:most].tolist(), *worst[held[worst]][:most].tolist()}


def worst_first(excess_pu: Floats, tolerance_pu: float) -> Indices:
    """The numbers of the limits that are broken."""
    broken = np.flatnonzero(excess_pu > tolerance_pu)
    return broken[np.argsort(-excess_pu[broken], kind="stable")]
