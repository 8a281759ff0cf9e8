"""The aggregator's half of every problem: its terms, and the linear network with its limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.optimize.network_rows import CheckPoint, LimitRows
from cosim.optimize.problem import Problem, Solution
from cosim.optimize.terms import AggregatorTerm, ImportVariables, by_name, joined
from cosim.optimize.weights import IMPORT_PENALTY, NETWORK_PENALTY
from cosim.solver.conic import Compiled, Pieces, Program, Rows, Statement
from cosim.stopwatch import timed

MAX_COMPILED = 64
FLAT_CONE = 100.0  # times the devices' reach
_compiled: dict[object, Compiled] = {}


class ImportRows(NamedTuple):
    """Equation (2c). The axes are trajectories, steps, imports (kW, and perhaps kvar) and ports."""

    gradient: Complexes
    offset_kw: Floats

    def tie(self, program: Program, imports: Indices, p: Indices, q: Indices) -> Indices:
        """Make the columns `imports` follow the injections in `p` and `q`."""
        row = np.arange(imports.size)
        gradient = -_side_by_side(self.gradient).reshape(len(row), -1)
        pieces = Pieces(row, row // self.gradient.shape[2], _by_stage(p, q), gradient)
        program.equalities.append(
            Rows(row, imports.ravel(), np.ones(len(row)), self.offset_kw.ravel(), (pieces,))
        )
        return imports


@dataclass(frozen=True, eq=False)
class Coupling:
    problem: Problem
    imports: ImportRows
    """As the problem's `PowerFlow` means them."""
    whole_import: ImportRows
    """The kW of all phases and of all causes, for linking terms."""
    rows: Mapping[CheckPoint, LimitRows]
    least_pu_per_kw: float
    """Rows are scaled to kW at their strongest port, but a weaker row as if it were this strong."""
    violation_price: float | None = None
    """Per kW by which a row is broken. None keeps the rows hard."""
    import_price: float | None = None
    """The same for the import's range and the user's constraints, which give way first."""
    extended: Callable[[Complexes], "Coupling | None"] | None = None
    """For iterative solvers: this coupling with the limits that some injections break, if any."""
    is_strained: bool = False
    """Whether rows are priced, or comfort has given way in a promised step."""
    later_gives_way: bool = False
    """Whether the steps after the promised ones are priced, even where those are hard."""

    def prices(self, of_import: bool) -> Floats:
        """For each step: per kW by which a row is broken, or infinite where it is hard."""
        problem, price = self.problem, self.import_price if of_import else None
        prices = (price or self.violation_price or np.inf) * problem.scale.urgency
        if self.later_gives_way:
            multiple = IMPORT_PENALTY if of_import else NETWORK_PENALTY
            prices[problem.is_later] = multiple * problem.penalty
        return prices

    @timed("building")
    def add_to(self, program: Program, p: Indices, q: Indices, reach_kw: float = np.inf) -> None:
        """Couple the injections in columns `p` and `q`, whose sizes add up to under `reach_kw`."""
        problem, terms = self.problem, self.problem.terms(AggregatorTerm)
        scale = problem.scale
        numbers = by_name({str(n): term.numbers(scale) for n, term in enumerate(terms)})
        compiled = _compile(problem.trajectories, self.imports.offset_kw.shape[1:], terms)
        outputs = program.include(compiled, numbers, numbers)
        imports = np.stack([outputs[f"import.{label}"] for label in problem.trajectories])
        program.inequalities[-1] = self._labelled(program.inequalities[-1], imports, program.size)
        self.imports.tie(program, imports, p, q)
        for term in terms:
            term.add_rows(program, p, q)
        if any(len(rows.line_bound) for rows in self.rows.values()):
            self._add_lines(program, _by_stage(p, q), reach_kw)
        if any(len(rows.cone_radius) for rows in self.rows.values()):
            self._add_cones(program, _by_stage(p, q), reach_kw)

    def _labelled(self, rows: Rows, imports: Indices, columns: int) -> Rows:
        """The terms' rows, each known by the step of its imports and its place in that step."""
        step_of_column, step = np.zeros(columns, int), np.zeros(len(rows.bound), int)
        step_of_column[imports] = np.arange(imports.shape[1])[:, None]
        np.maximum.at(step, rows.row, step_of_column[rows.column])
        order = np.argsort(step, kind="stable")
        place = np.argsort(order) - np.searchsorted(step[order], step)
        return rows._replace(
            labels=(2**30 + 1 + self.problem.horizon.first_step + step) * 2**22 + place
        )

    def _add_lines(self, program: Program, by_stage: Indices, reach_kw: float) -> None:
        gradient, bound, of_import = self._stacked("line_gradient", "line_bound", "of_import")
        scale, counts = self._kw_per_pu(gradient), [len(r.line_bound) for r in self.rows.values()]
        gradient *= scale[:, None]
        pieces = self._pieces(np.arange(len(scale)), counts, gradient, by_stage)
        price, bound = self._row_prices(counts, of_import), scale * bound
        # What no dispatch can mend is a constant, whose size would only drown small devices.
        beyond_kw = np.maximum(-bound - reach_kw, 0) * (price > 0)
        program.constant += float(price @ beyond_kw)
        block = _dense_rows(pieces, bound + beyond_kw, self._labels("line_numbers"))
        for rows in (np.flatnonzero(of_import), np.flatnonzero(~of_import)):
            block = _softened(program, block, rows, price[rows])
        program.inequalities.append(block)

    def _add_cones(self, program: Program, by_stage: Indices, reach_kw: float) -> None:
        gradient, centre, radius = self._stacked("cone_gradient", "cone_centre", "cone_radius")
        scale, counts = self._kw_per_pu(gradient), [r.cone_centre.size for r in self.rows.values()]
        gradient *= -scale[:, None, None]
        radii = 3 * np.arange(len(scale))
        parts = np.column_stack([radii + 1, radii + 2]).ravel()
        pieces = self._pieces(parts, counts, gradient.reshape(len(parts), -1), by_stage)
        bound = scale[:, None] * np.column_stack([radius, centre])
        size_kw = np.hypot(*bound[:, 1:].T)
        if (far := size_kw > FLAT_CONE * reach_kw).any():  # it is as flat from a nearer centre
            bound[far, 0] -= size_kw[far] - FLAT_CONE * reach_kw
            bound[far, 1:] *= FLAT_CONE * reach_kw / size_kw[far, None]
        price = self._row_prices([len(r.cone_radius) for r in self.rows.values()])
        beyond_kw = np.maximum(np.hypot(*bound[:, 1:].T) - bound[:, 0] - reach_kw, 0) * (price > 0)
        program.constant += float(price @ beyond_kw)
        bound[:, 0] += beyond_kw
        block = _dense_rows(pieces, bound.ravel(), self._labels("cone_numbers").repeat(3))
        program.add_cones(_softened(program, block, radii, price), [3] * len(scale))

    def _row_prices(self, counts: list[int], of_import: Flags | bool = False) -> Floats:
        """Zero for a hard row. Each point has `counts` of the rows."""
        step = np.repeat([point.step for point in self.rows], counts)
        price = np.where(of_import, self.prices(True)[step], self.prices(False)[step])
        return np.where(np.isinf(price), 0.0, price)

    def _stacked(self, *names: str) -> list[Any]:
        """These fields of the rows of all points, as new arrays."""
        return [np.concatenate([getattr(r, name) for r in self.rows.values()]) for name in names]

    def _labels(self, name: str) -> Indices:
        """From the limits' numbers in this field, and their points."""
        numbers = [getattr(rows, name) for rows in self.rows.values()]
        first = self.problem.horizon.first_step  # a hash of numbers is the same in every process
        of_point = [hash((first + step, mix)) % 2**30 + 1 for step, mix in self.rows]
        of_points = np.repeat(of_point, list(map(len, numbers)))
        return np.asarray(of_points * 2**22 + np.concatenate(numbers))

    def _kw_per_pu(self, gradient: Complexes) -> Floats:
        """The scale of each row."""
        strongest = np.abs(gradient).max(axis=tuple(range(1, gradient.ndim)))
        return np.asarray(1 / np.maximum(strongest, self.least_pu_per_kw))

    def _pieces(
        self, row: Indices, counts: list[int], gradient: Complexes, by_stage: Indices
    ) -> Pieces:
        """A piece for each trajectory in each row's mix. Each point has `counts` of the rows."""
        mix = np.repeat([point.mix for point in self.rows], counts, axis=0)
        step = np.repeat([point.step for point in self.rows], counts)
        owner, trajectory = np.nonzero(mix)
        value = _side_by_side(gradient if len(owner) == len(row) else gradient[owner])
        value *= mix[owner, trajectory][:, None]
        stage = trajectory * self.problem.horizon.steps + step[owner]
        return Pieces(row[owner], stage, by_stage, value)


class Coordinator(Protocol):
    """Puts the devices' half of a problem and the aggregator's together."""

    @property
    def port_kva(self) -> Floats:
        """The size of each port, as far as it knows."""

    def solve(self, coupling: Coupling) -> Solution | None:
        """The optimum, or None if the coupling's hard rows cannot hold."""


def _compile(
    labels: tuple[str, ...], shape: tuple[int, ...], terms: list[AggregatorTerm]
) -> Compiled:
    key = (labels, shape, *((type(term), term.key) for term in terms))
    if (compiled := _compiled.get(key)) is None:
        variables = {label: cp.Variable(shape) for label in labels}
        kw = {label: one[:, 0] for label, one in variables.items()}
        kvar = {label: one[:, 1] for label, one in variables.items() if shape[1] > 1}
        parts = {str(n): t.state(ImportVariables(shape[0], kw, kvar)) for n, t in enumerate(terms)}
        if len(_compiled) >= MAX_COMPILED:
            _compiled.clear()
        compiled = _compiled[key] = Compiled(
            joined({"import": Statement(outputs=variables)} | parts)
        )
    return compiled


def _by_stage(p: Indices, q: Indices) -> Indices:
    return np.concatenate([p, q], axis=-1).reshape(-1, 2 * p.shape[-1])


def _softened(program: Program, block: Rows, rows: Indices, price: Floats) -> Rows:
    yielding, price = rows[price > 0], price[price > 0]
    if not len(yielding):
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
