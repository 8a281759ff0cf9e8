"""What the network's limits cost a problem that was solved centrally, and what they move."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices, sums_by
from cosim.grid.linear import along
from cosim.optimize.network_rows import CheckPoint, LimitRows
from cosim.optimize.terms import PortCost
from cosim.solver.conic import Rows
from cosim.solver.marginals import Marginals


class PricedLimit(NamedTuple):
    point: CheckPoint
    number: int
    row: int
    """In the border. Of a cone, its radius."""
    kw_per_pu: float
    """The scale of that row."""
    per_pu: float
    """By how much the cost falls as the limit is widened."""
    per_kw: float
    """The same for each kW that its strongest port may then give, to compare with prices."""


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

    def priced(self, least_per_kw: float) -> list[PricedLimit]:
        """The limits whose duals are more than a solver's dust."""
        found: list[PricedLimit] = []
        starts = (first for first, block in self._blocks() if _holds_limits(block))
        lines = [(point, at.line_numbers, at.line_gradient) for point, at in self.rows.items()]
        cones = [(point, at.cone_numbers, at.cone_gradient) for point, at in self.rows.items()]
        for kind, stride in ((lines, 1), (cones, 3)):
            stops = np.cumsum([0, *(len(numbers) for _, numbers, _ in kind)])
            if not stops[-1]:
                continue
            rows = next(starts) + stride * np.arange(stops[-1])
            if not len(places := np.flatnonzero(self.marginals.duals[rows] > least_per_kw)):
                continue
            owners = stops.searchsorted(places, "right") - 1
            pairs = list(zip(owners.tolist(), (places - stops[owners]).tolist(), strict=True))
            gradients = np.array([kind[owner][2][k].ravel() for owner, k in pairs])
            strongest, rows = np.abs(gradients).max(axis=1), rows[places]
            scale = 1 / np.maximum(strongest, self.least_pu_per_kw)
            per_pu = scale * self.marginals.duals[rows]
            points = (kind[owner][0] for owner, _ in pairs)
            numbers = (int(kind[owner][1][k]) for owner, k in pairs)
            figures = (part.tolist() for part in (rows, scale, per_pu, per_pu * strongest))
            found += map(PricedLimit, points, numbers, *figures)
        return [limit for limit in found if limit.per_kw > least_per_kw]

    def slopes_per_pu(self, gradients: Complexes, limits: Sequence[PricedLimit]) -> Floats:
        """For each gradient on the injections, how that function moves with each limit."""
        on_variables = np.zeros((len(gradients), self.variables))
        on_variables[:, self.p], on_variables[:, self.q] = gradients.real, gradients.imag
        slopes = self.marginals.slopes(on_variables)[:, [limit.row for limit in limits]]
        return np.asarray(slopes * [limit.kw_per_pu for limit in limits])

    def other_costs(self, kva: Complexes, port_kva: Floats, is_inverter: Flags) -> Complexes:
        """The slope of the objective at the solution `kva`, but for the devices and the limits."""
        by_column = np.zeros(self.variables)
        for first, block in self._blocks():
            duals = self.marginals.duals[first : first + len(block.bound)]
            if _holds_limits(block) or not len(duals):
                continue
            by_column += sums_by(block.column, block.value * duals[block.row], self.variables)
            for row, group, columns, value in block.pieces:
                pushed = value * duals[row, None]
                by_column += sums_by(columns[group].ravel(), pushed.ravel(), self.variables)
        slope = by_column[self.p] + 1j * by_column[self.q]
        for cost in self.port_costs:
            centre, linear, weight = cost.quadratic(port_kva, is_inverter)
            away = kva - centre
            slope += linear + 2 * (weight.real * away.real + 1j * weight.imag * away.imag)
        return np.asarray(slope)

    def _blocks(self) -> Iterator[tuple[int, Rows]]:
        """Each with the place of its first row."""
        starts = accumulate((len(block.bound) for block in self.border), initial=0)
        return zip(starts, self.border, strict=False)


def _holds_limits(block: Rows) -> bool:
    """Only their rows are both dense in the injections and known again by a label."""
    return bool(block.pieces) and block.labels is not None


def outward_gradients(rows: LimitRows, kva: Complexes) -> dict[int, Complexes]:
    """By the limit's number: how its excess rises with each injection, in pu per kW and kvar."""
    gradients = dict(zip(rows.line_numbers.tolist(), rows.line_gradient, strict=True))
    if len(rows.cone_numbers):
        phasors = rows.cone_centre + along(rows.cone_gradient, kva)
        outward = phasors / np.maximum(np.hypot(*phasors.T), 1e-30)[:, None]
        of_cones = (outward[:, :, None] * rows.cone_gradient).sum(axis=1)
        gradients.update(zip(rows.cone_numbers.tolist(), of_cones, strict=True))
    return gradients
