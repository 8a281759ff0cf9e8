"""The aggregator's half of every problem: a market, and the linear network (2) with its limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.control.market import Market
from cosim.control.network_rows import LimitRows, Site
from cosim.solver.conic import Program, Rows
from cosim.stopwatch import timed


@dataclass(frozen=True, eq=False)
class Coupling:
    market: Market
    import_gradient: Complexes
    """Shaped (trajectories, steps, imports, ports): kW, or kW and kvar, or kW on each phase."""
    import_offset_kw: Floats
    rows: Mapping[Site, LimitRows]
    least_pu_per_kw: float
    """Rows are scaled to kW at their strongest port, but a weaker row as if it were this strong."""
    violation_price: float | None = None
    """Per kW by which a row is broken. None keeps the rows hard."""
    import_price: float | None = None
    """The same for the import's range and the user's constraints, which give way first."""
    extended: Callable[[Complexes], "Coupling | None"] | None = None
    """For iterative solvers: this coupling with the limits that some injections break, if any."""

    @timed("building")
    def add_to(self, program: Program, p: Indices, q: Indices) -> Indices:
        """Couple the injections in columns `p` and `q`; return the columns of the import."""
        market = self.market
        imports = program.include(market.compiled, market.inputs, market.prices)["import_kw"]
        both = np.concatenate([p, q], axis=-1)
        gradient = _side_by_side(self.import_gradient)
        columns = np.broadcast_to(both[:, :, None], gradient.shape).reshape(imports.size, -1)
        program.equalities.append(
            _rows(
                np.column_stack([imports.ravel(), columns]),
                np.column_stack([np.ones(imports.size), -gradient.reshape(imports.size, -1)]),
                self.import_offset_kw.ravel(),
            )
        )
        for site, rows in self.rows.items():
            mixed = np.flatnonzero(site.mix)
            shares = np.array(site.mix)[mixed]
            self._add_lines(program, rows, both[mixed, site.step].ravel(), shares)
            self._add_cones(program, rows, both[mixed, site.step].ravel(), shares)
        return imports

    def kw_per_pu(self, gradient: Complexes) -> Floats:
        """The scale of each row."""
        strongest = np.abs(gradient).max(axis=tuple(range(1, gradient.ndim)))
        return np.asarray(1 / np.maximum(strongest, self.least_pu_per_kw))

    def _add_lines(
        self, program: Program, rows: LimitRows, columns: Indices, shares: Floats
    ) -> None:
        if not len(rows.line_bound):
            return
        scale = self.kw_per_pu(rows.line_gradient)
        values = _side_by_side(scale[:, None] * rows.line_gradient, shares)
        block = _rows(columns, values, scale * rows.line_bound)
        import_price = self.import_price or self.violation_price
        block = _softened(program, block, np.flatnonzero(rows.of_import), import_price)
        block = _softened(program, block, np.flatnonzero(~rows.of_import), self.violation_price)
        program.inequalities.append(block)

    def _add_cones(
        self, program: Program, rows: LimitRows, columns: Indices, shares: Floats
    ) -> None:
        if not len(rows.cone_radius):
            return
        scale = self.kw_per_pu(rows.cone_gradient)
        values = np.zeros((len(scale), 3, len(columns)))
        values[:, 1:] = -_side_by_side(scale[:, None, None] * rows.cone_gradient, shares)
        bound = scale[:, None] * np.insert(rows.cone_centre, 0, rows.cone_radius, axis=1)
        block = _rows(columns, values.reshape(-1, len(columns)), bound.ravel())
        radii = 3 * np.arange(len(scale))
        program.add_cones(_softened(program, block, radii, self.violation_price), [3] * len(scale))


def _softened(program: Program, block: Rows, yielding: Indices, price: float | None) -> Rows:
    if price is None or not len(yielding):
        return block
    slack, minus = program.new_variables(len(yielding)), -np.ones(len(yielding))
    program.add_slope(slack, price)
    program.inequalities.append(Rows(np.arange(len(slack)), slack, minus, 0 * minus))
    return Rows(
        np.append(block.row, yielding),
        np.append(block.column, slack),
        np.append(block.value, minus),
        block.bound,
    )


def _side_by_side(gradient: Complexes, shares: Floats | tuple[float] = (1.0,)) -> Floats:
    """Coefficients of [p, q], once for each trajectory of a mix."""
    parts = [share * part for share in shares for part in (gradient.real, gradient.imag)]
    return np.concatenate(parts, axis=-1)


def _rows(columns: Indices, values: Floats, bound: Floats) -> Rows:
    row, place = np.nonzero(np.abs(values) > 1e-9)
    column = np.broadcast_to(columns.astype(np.int32), values.shape)[row, place]
    return Rows(row.astype(np.int32), column, values[row, place], bound)
