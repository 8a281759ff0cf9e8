"""What the network's limits cost a problem that was solved centrally, and what they move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices, sums_by
from cosim.grid.linear import along
from cosim.optimize.network_rows import CheckPoint, LimitRows
from cosim.optimize.terms import PortCost
from cosim.solver.conic import Rows, stack_rows
from cosim.solver.marginals import Marginals


class ImposedLimits(NamedTuple):
    """The limits that a problem had rows for: first its lines, and then its cones."""

    points: list[CheckPoint]
    numbers: Indices
    steps: Indices
    rows: Indices
    """In the border. Of a cone, its radius."""
    kw_per_pu: Floats
    """The scale of each row."""
    strongest_pu_per_kw: Floats


@dataclass(frozen=True, eq=False)
class Duals:
    marginals: Marginals
    border: list[Rows]
    rows: Mapping[CheckPoint, LimitRows]
    least_pu_per_kw: float
    p: Indices
    q: Indices
    variables: int
    port_costs: Sequence[PortCost]

    @cached_property
    def limits(self) -> ImposedLimits:
        starts = np.cumsum([0, *(len(block.bound) for block in self.border)])
        spans = (range(*starts[k : k + 2]) for k, b in enumerate(self.border) if _holds_limits(b))
        points, numbers, rows, strongest = [], [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for kind, stride in (("line", 1), ("cone", 3)):
            own = [getattr(at, f"{kind}_numbers") for at in self.rows.values()]
            if any(map(len, own)):
                points += [point for point, n in zip(self.rows, own, strict=True) for _ in n]
                numbers += own
                rows.append(np.array(next(spans)[::stride]))
                gradient = np.concatenate(
                    [getattr(r, f"{kind}_gradient") for r in self.rows.values()]
                )
                strongest.append(np.abs(gradient).reshape(len(gradient), -1).max(axis=1))
        pu_per_kw = np.concatenate(strongest)
        scale = 1 / np.maximum(pu_per_kw, self.least_pu_per_kw)
        steps = np.array([point.step for point in points], int)
        return ImposedLimits(
            points, np.concatenate(numbers), steps, np.concatenate(rows), scale, pu_per_kw
        )

    @cached_property
    def per_pu(self) -> Floats:
        """For each limit: by how much the cost falls as it is widened."""
        return self.marginals.duals[self.limits.rows] * self.limits.kw_per_pu

    @property
    def per_kw(self) -> Floats:
        """The same for each kW that its strongest port may then give, to compare with prices."""
        return self.per_pu * self.limits.strongest_pu_per_kw

    def slopes_per_pu(self, gradients: Complexes) -> Floats:
        """For each gradient on the injections, how that function moves with each limit."""
        on_variables = np.zeros((len(gradients), self.variables))
        on_variables[:, self.p], on_variables[:, self.q] = gradients.real, gradients.imag
        return self.marginals.slopes(on_variables)[:, self.limits.rows] * self.limits.kw_per_pu

    def other_costs(self, kva: Complexes, port_kva: Floats, is_inverter: Flags) -> Complexes:
        """The slope of the objective at the solution `kva`, but for the devices and the limits."""
        slope = self._market_slope.copy()
        for cost in self.port_costs:
            centre, linear, weight = cost.quadratic(port_kva, is_inverter)
            away = kva - centre
            slope += linear + 2 * (weight.real * away.real + 1j * weight.imag * away.imag)
        return slope

    @cached_property
    def _market_slope(self) -> Complexes:
        """The cost of each injection through every row of the border that is no limit."""
        is_limit = list(map(_holds_limits, self.border))
        duals = self.marginals.duals[~np.repeat(is_limit, [len(b.bound) for b in self.border])]
        rows = stack_rows([block for block in self.border if not _holds_limits(block)])
        slope = sums_by(rows.column, rows.value * duals[rows.row], self.variables)
        for pieces in rows.pieces:
            pushed = pieces.value * duals[pieces.row, None]
            slope += sums_by(pieces.columns[pieces.group].ravel(), pushed.ravel(), self.variables)
        return np.asarray(slope[self.p] + 1j * slope[self.q])


def _holds_limits(block: Rows) -> bool:
    """Only their rows are both dense in the injections and known again by a label."""
    return bool(block.pieces) and block.labels is not None


def outward_gradients(rows: LimitRows, kva: Complexes) -> dict[int, Complexes]:
    """By the limit's number: how its excess rises with each injection, in pu per kW and kvar."""
    phasors = rows.cone_centre + along(rows.cone_gradient, kva)
    outward = phasors / np.linalg.norm(phasors, axis=-1, keepdims=True).clip(1e-30)
    gradients = [*rows.line_gradient, *np.einsum("cd,cdp->cp", outward, rows.cone_gradient)]
    numbers = [*rows.line_numbers.tolist(), *rows.cone_numbers.tolist()]
    return dict(zip(numbers, gradients, strict=True))
