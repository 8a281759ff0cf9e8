"""Compiles cvxpy statements once, and stacks their compiled forms into a problem for a solver.

cvxpy takes longer to rebuild a problem than Clarabel takes to solve it, and its parametrized form
needs gigabytes for a thousand devices. So each number that changes is stated as a variable, whose
columns then move to the right-hand side.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cosim.arrays import Floats, Indices, Sparse, sums_by
from cosim.errors import InputError
from cosim.stopwatch import timed

NEGLIGIBLE_ENTRY = 1e-9
_UNSUITED = (
    "a model must be convex by cvxpy's rules, with continuous variables, and may use only linear, "
    "quadratic and second-order terms."
)


class Pieces(NamedTuple):
    """Dense runs of entries. Piece k puts `value[k]` in row `row[k]`, at `columns[group[k]]`."""

    row: Indices
    group: Indices
    columns: Indices
    value: Floats

    def triplets(self) -> tuple[Indices, Indices, Floats]:
        piece, place = np.nonzero(np.abs(self.value) > NEGLIGIBLE_ENTRY)
        column = self.columns.astype(np.int32)[self.group[piece], place]
        return self.row.astype(np.int32)[piece], column, self.value[piece, place]


class Rows(NamedTuple):
    """The rows of `bound - matrix @ x`. The matrix is the sum of the triplets and the pieces."""

    row: Indices
    column: Indices
    value: Floats
    bound: Floats
    pieces: tuple[Pieces, ...] = ()
    labels: Indices | None = None
    """For each row, a positive number by which a warm start knows it again in a later problem."""

    @property
    def entries(self) -> int:
        return len(self.value) + sum(pieces.value.size for pieces in self.pieces)


@dataclass(frozen=True, eq=False)
class Statement:
    """A convex problem in cvxpy, with names for what goes in and what comes out."""

    cost: cp.Expression | float = 0.0
    constraints: list[cp.Constraint] = field(default_factory=list)
    outputs: Mapping[str, cp.Expression] = field(default_factory=dict)
    inputs: Mapping[str, cp.Variable] = field(default_factory=dict)
    priced: Mapping[str, cp.Expression] = field(default_factory=dict)
    """Affine expressions that add to the cost at prices given with each solve."""


class Compiled:
    """A statement as matrices over its own variables."""

    @timed("compiling")
    def __init__(self, statement: Statement) -> None:
        priced = {name: cp.Variable(term.shape) for name, term in statement.priced.items()}
        ties = [priced[k] == term for k, term in statement.priced.items()]
        outputs = {k: _plain(term, ties) for k, term in statement.outputs.items()}
        named = [*outputs.values(), *statement.inputs.values()]
        problem = cp.Problem(
            cp.Minimize(statement.cost + 0 * sum(cp.sum(variable) for variable in named)),
            [*statement.constraints, *ties],
        )
        if not problem.is_dcp() or problem.is_mixed_integer():
            raise InputError(_UNSUITED)
        data, _, inverse = _problem_data(problem)
        matrix, cones = sp.csc_array(data["A"]), data["dims"]
        if cones.zero + cones.nonneg + sum(cones.soc) != matrix.shape[0]:
            raise InputError(_UNSUITED)
        first_column = data[cp.settings.PARAM_PROB].var_id_to_col

        def columns(variable: cp.Variable) -> Indices:
            flat = first_column[variable.id] + np.arange(variable.size)
            return np.asarray(flat.reshape(variable.shape, order="F"))

        self._input_names = list(statement.inputs)
        given = np.concatenate(
            [np.zeros(0, int), *(columns(v).ravel() for v in statement.inputs.values())]
        )
        # One row ties each priced term to its twin. The price goes onto that row's other columns,
        # and both are dropped: a row that sums over the devices would join them into one block.
        twins = np.concatenate([np.zeros(0, int), *(columns(v).ravel() for v in priced.values())])
        on_twins = matrix[:, twins]
        on_twins.eliminate_zeros()
        tie_rows, tie_signs = on_twins.indices, on_twins.data
        self.priced = {name: twin.shape for name, twin in priced.items()}
        free = np.setdiff1d(np.arange(matrix.shape[1]), np.append(given, twins))
        self.size = len(free)
        self.outputs = {k: np.searchsorted(free, columns(v)) for k, v in outputs.items()}
        self.cone_sizes: list[int] = list(cones.soc)
        curvature = sp.csr_array(data["P"] if "P" in data else (matrix.shape[1],) * 2)
        self.curvature = sp.triu(curvature[free][:, free], format="coo")
        self._free, self._given = free, given
        self._input_curvature = curvature[:, given]
        self._slope, self._constant = data["c"], float(inverse[-1][cp.settings.OFFSET])
        self._bound, self._input_matrix = data["b"], matrix[:, given].tocsr()
        edges = np.cumsum([0, cones.zero, cones.nonneg, sum(cones.soc)])
        self._spans = [np.setdiff1d(np.arange(*edges[k : k + 2]), tie_rows) for k in range(3)]
        unknowns = matrix[:, free].tocsr()
        unknowns.eliminate_zeros()
        self.blocks = [unknowns[span].tocoo() for span in self._spans]
        self._ties = tie_rows, tie_signs, unknowns[tie_rows].T

    def evaluate(
        self, inputs: Mapping[str, Floats], prices: Mapping[str, Floats | float]
    ) -> tuple[list[Rows], Floats, float]:
        """The equalities, inequalities and cones, and the cost's slope and constant."""
        values = np.concatenate([np.zeros(0), *(np.ravel(inputs[k]) for k in self._input_names)])
        bound = self._bound - self._input_matrix @ values
        pull = self._input_curvature @ values
        constant = self._constant + (self._slope + pull / 2)[self._given] @ values
        rows = [
            Rows(block.row, block.col, block.data, bound[span])
            for block, span in zip(self.blocks, self._spans, strict=True)
        ]
        tie_rows, tie_signs, ties = self._ties
        each = (np.broadcast_to(prices[name], shape).ravel() for name, shape in self.priced.items())
        per_row = np.concatenate([np.zeros(0), *each]) / tie_signs
        slope = (self._slope + pull)[self._free] - ties @ per_row
        return rows, slope, float(constant + per_row @ bound[tie_rows])


def _problem_data(problem: cp.Problem) -> Any:
    """cvxpy's C++ backend gives the same matrices in half the time, but refuses some atoms."""
    try:
        return problem.get_problem_data(cp.CLARABEL, canon_backend="CPP")
    except ValueError:
        afresh = cp.Problem(problem.objective, problem.constraints)
        return afresh.get_problem_data(cp.CLARABEL, canon_backend="SCIPY")


def _plain(term: cp.Expression, ties: list[cp.Constraint]) -> cp.Variable:
    """A variable that keeps its columns. cvxpy replaces one that is declared `nonneg` or so."""
    if isinstance(term, cp.Variable) and not any(term.attributes.values()):
        return term
    twin = cp.Variable(term.shape)
    ties.append(twin == term if term.is_affine() else twin <= term)
    return twin


class Matrices(NamedTuple):
    """Minimize x'Px / 2 + q'x + constant, with b - Ax in the cones, in this order."""

    upper_p: Sparse
    q: Floats
    constant: float
    a: Sparse
    b: Floats
    equalities: int
    inequalities: int
    cone_sizes: list[int]


class Program:
    """A conic problem under assembly. Its variables are in kW, kvar or kWh, its cost in money."""

    def __init__(self) -> None:
        self.size = 0
        self.equalities: list[Rows] = []
        self.inequalities: list[Rows] = []
        self.cones: list[Rows] = []
        self.cone_sizes: list[int] = []
        self.curvatures: list[tuple[Indices, Indices, Floats]] = []
        """The upper triangle of each statement's P, as triplets."""
        self._squares: list[tuple[Indices, Floats]] = []
        self._slopes: list[tuple[Indices, Floats]] = []
        self.constant = 0.0

    def new_variables(self, *shape: int) -> Indices:
        columns = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.size += columns.size
        return columns

    def include(
        self, compiled: Compiled, inputs: Mapping[str, Floats], prices: Mapping[str, Floats | float]
    ) -> dict[str, Indices]:
        """Add a compiled statement, and return the columns of its outputs."""
        first = self.size
        rows, slope, constant = compiled.evaluate(inputs, prices)
        self.add_slope(self.new_variables(compiled.size), slope)
        self.constant += constant
        own = compiled.curvature
        self.curvatures.append((own.row + first, own.col + first, own.data))
        equalities, inequalities, cones = (r._replace(column=r.column + first) for r in rows)
        self.equalities.append(equalities)
        self.inequalities.append(inequalities)
        self.add_cones(cones, compiled.cone_sizes)
        return {name: columns + first for name, columns in compiled.outputs.items()}

    def add_cones(self, rows: Rows, sizes: list[int]) -> None:
        self.cones.append(rows)
        self.cone_sizes += sizes

    def add_slope(self, columns: Indices, price: Floats | float) -> None:
        self._slopes.append((columns.ravel(), np.broadcast_to(price, columns.shape).ravel()))

    def add_squares(self, columns: Indices, weight: Floats, centre: Floats | None = None) -> None:
        """Add weight * (x - centre)² for each column."""
        weight = np.broadcast_to(weight, columns.shape)
        self._squares.append((columns.ravel(), 2 * weight.ravel()))
        if centre is not None:
            self.add_slope(columns, -2 * weight * centre)
            self.constant += float((weight * centre**2).sum())

    def slope(self) -> Floats:
        """The cost's q."""
        return self._by_column(self._slopes)

    def diagonal(self) -> Floats:
        """What `add_squares` has put on the diagonal of P."""
        return self._by_column(self._squares)

    def _by_column(self, terms: list[tuple[Indices, Floats]]) -> Floats:
        terms = [(np.zeros(0, int), np.zeros(0)), *terms]
        columns, values = (np.concatenate(part) for part in zip(*terms, strict=True))
        return sums_by(columns, values, self.size)

    def matrices(self) -> Matrices:
        rows = stack_rows([*self.equalities, *self.inequalities, *self.cones])
        squared = np.flatnonzero(diagonal := self.diagonal())
        entries = [rows[:3], *(pieces.triplets() for pieces in rows.pieces)]
        return Matrices(
            _matrix(
                [*self.curvatures, (squared, squared, diagonal[squared])], self.size, self.size
            ),
            self.slope(),
            self.constant,
            _matrix(entries, len(rows.bound), self.size),
            rows.bound,
            sum(len(block.bound) for block in self.equalities),
            sum(len(block.bound) for block in self.inequalities),
            self.cone_sizes,
        )


def stack_rows(blocks: list[Rows]) -> Rows:
    starts = np.cumsum([0, *(len(block.bound) for block in blocks)]).tolist()  # keeps int32
    placed = list(zip(blocks, starts, strict=False))
    moved = [(block.row + start, *block[1:4]) for block, start in placed]
    row, column, value, bound = (np.concatenate(part) for part in zip(*moved, strict=True))
    pieces = (one._replace(row=one.row + start) for block, start in placed for one in block.pieces)
    labels = [np.zeros(len(b.bound), int) if b.labels is None else b.labels for b in blocks]
    return Rows(row, column, value, bound, tuple(pieces), np.concatenate(labels))


def _matrix(triplets: list[tuple[Indices, Indices, Floats]], rows: int, columns: int) -> Sparse:
    row, column, value = (np.concatenate(part) for part in zip(*triplets, strict=True))
    return sp.csc_array((value, (row, column)), shape=(rows, columns), dtype=float)
