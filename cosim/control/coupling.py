"""The aggregator's half of every problem: a market, and the linear network (2) with its limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.control.market import Market
from cosim.control.network_rows import LimitRows, Site
from cosim.solver.conic import Pieces, Program, Rows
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
        by_stage = np.concatenate([p, q], axis=-1).reshape(-1, 2 * p.shape[-1])
        row = np.arange(imports.size)
        gradient = -_side_by_side(self.import_gradient).reshape(len(row), -1)
        pieces = Pieces(row, row // self.import_gradient.shape[2], by_stage, gradient)
        program.equalities.append(
            Rows(row, imports.ravel(), np.ones(len(row)), self.import_offset_kw.ravel(), (pieces,))
        )
        if any(len(rows.line_bound) for rows in self.rows.values()):
            self._add_lines(program, by_stage)
        if any(len(rows.cone_radius) for rows in self.rows.values()):
            self._add_cones(program, by_stage)
        return imports

    def _add_lines(self, program: Program, by_stage: Indices) -> None:
        gradient, bound, of_import = self._stacked("line_gradient", "line_bound", "of_import")
        scale, counts = self._kw_per_pu(gradient), [len(r.line_bound) for r in self.rows.values()]
        gradient *= scale[:, None]
        pieces = self._pieces(np.arange(len(scale)), counts, gradient, by_stage)
        block = _dense_rows(pieces, scale * bound, self._labels("line_numbers"))
        import_price = self.import_price or self.violation_price
        block = _softened(program, block, np.flatnonzero(of_import), import_price)
        block = _softened(program, block, np.flatnonzero(~of_import), self.violation_price)
        program.inequalities.append(block)

    def _add_cones(self, program: Program, by_stage: Indices) -> None:
        gradient, centre, radius = self._stacked("cone_gradient", "cone_centre", "cone_radius")
        scale, counts = self._kw_per_pu(gradient), [r.cone_centre.size for r in self.rows.values()]
        gradient *= -scale[:, None, None]
        radii = 3 * np.arange(len(scale))
        parts = np.column_stack([radii + 1, radii + 2]).ravel()
        pieces = self._pieces(parts, counts, gradient.reshape(len(parts), -1), by_stage)
        bound = scale[:, None] * np.column_stack([radius, centre])
        block = _dense_rows(pieces, bound.ravel(), self._labels("cone_numbers").repeat(3))
        program.add_cones(_softened(program, block, radii, self.violation_price), [3] * len(scale))

    def _stacked(self, *names: str) -> list[Any]:
        """These fields of the rows of all sites, as new arrays."""
        return [np.concatenate([getattr(r, name) for r in self.rows.values()]) for name in names]

    def _labels(self, name: str) -> Indices:
        """From the limits' numbers in this field, and their sites."""
        numbers = [getattr(rows, name) for rows in self.rows.values()]
        of_site = [hash(site) % 2**30 + 1 for site in self.rows]  # the same in every process
        of_sites = np.repeat(of_site, list(map(len, numbers)))
        return np.asarray(of_sites * 2**22 + np.concatenate(numbers))

    def _kw_per_pu(self, gradient: Complexes) -> Floats:
        """The scale of each row."""
        strongest = np.abs(gradient).max(axis=tuple(range(1, gradient.ndim)))
        return np.asarray(1 / np.maximum(strongest, self.least_pu_per_kw))

    def _pieces(
        self, row: Indices, counts: list[int], gradient: Complexes, by_stage: Indices
    ) -> Pieces:
        """A piece for each trajectory in each row's mix. Each site has `counts` of the rows."""
        mix = np.repeat([site.mix for site in self.rows], counts, axis=0)
        step = np.repeat([site.step for site in self.rows], counts)
        owner, trajectory = np.nonzero(mix)
        value = _side_by_side(gradient if len(owner) == len(row) else gradient[owner])
        value *= mix[owner, trajectory][:, None]
        stage = trajectory * self.import_gradient.shape[1] + step[owner]
        return Pieces(row[owner], stage, by_stage, value)


def _softened(program: Program, block: Rows, yielding: Indices, price: float | None) -> Rows:
    if price is None or not len(yielding):
        return block
    slack, minus = program.new_variables(len(yielding)), -np.ones(len(yielding))
    program.add_slope(slack, price)
    program.inequalities.append(Rows(np.arange(len(slack)), slack, minus, 0 * minus))
    return block._replace(
        row=np.append(block.row, yielding),
        column=np.append(block.column, slack),
        value=np.append(block.value, minus),
    )


def _side_by_side(gradient: Complexes) -> Floats:
    """The coefficients of [p, q]."""
    return np.concatenate([gradient.real, gradient.imag], axis=-1)


def _dense_rows(pieces: Pieces, bound: Floats, labels: Indices) -> Rows:
    return Rows(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), bound, (pieces,), labels)
