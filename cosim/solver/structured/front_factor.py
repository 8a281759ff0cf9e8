"""Factors the tied rows' Schur complement of a chain, front by front, as U'U."""

import numpy as np
from scipy.linalg import blas, lapack

from cosim.arrays import Floats, Indices
from cosim.solver.structured.fronts import FrontEntries, Fronts
from cosim.solver.structured.kernels import inner, kernel
from cosim.solver.structured.sparse_rows import SparseRows


def factor_fronts(
    fronts: Fronts, entries: FrontEntries, roots: SparseRows, squares: SparseRows, factor: Floats
) -> bool:
    """Of G R'R G' plus `squares`, which has a row of addresses for each step. False if that is not
    definite. What a front carries on lies where the next will stand, until that is assembled."""
    sizes = np.diff(fronts.closed_starts).tolist(), np.diff(fronts.carried_starts).tolist()
    for step, (closed, carried) in enumerate(zip(*sizes, strict=True)):
        front = factor[fronts.factor_starts[step] :]
        _assemble(factor, fronts, squares, step)
        _add_step(front, closed, carried, entries, roots, step)
        square = front[: closed**2].reshape(closed, closed).T
        beside = front[square.size :][: closed * carried].reshape(closed, carried).T
        rest = front[square.size + beside.size :][: carried**2].reshape(carried, carried).T
        if closed and lapack.dpotrf(square, lower=True, clean=False, overwrite_a=True)[1]:
            return False
        if beside.size:
            blas.dtrsm(1.0, square, beside, side=1, lower=True, trans_a=True, overwrite_b=True)
            blas.dsyrk(-1.0, beside, 1.0, rest, lower=True, overwrite_c=True)
    return True


@inner
def _address(closed: int, carried: int, one: int, other: int) -> np.uint64:
    """In the upper half of a front."""
    i, j = min(one, other), max(one, other)
    return np.uint64(i * closed + j if j < closed else closed * closed + i * carried + j - closed)


@kernel
def _assemble(factor: Floats, fronts: Fronts, squares: SparseRows, step: int) -> None:
    """Begin a front with its squares, and with what the one before it has left."""
    closed_starts, carried_starts, _, next_places, factor_starts = fronts
    closed = closed_starts[step + 1] - closed_starts[step]
    carried = carried_starts[step + 1] - carried_starts[step]
    places = next_places[carried_starts[max(step - 1, 0)] : carried_starts[step]]
    front, count = factor[factor_starts[step] :], np.uint64(len(places))
    earlier = front[: count * count].copy()
    front[: closed * closed + (closed + carried) * carried] = 0.0
    if count and places[-1] == count - 1 < closed:  # as usual, they are the first rows to close
        for i in range(count):
            source, target = earlier[i * count :], front[i * np.uint64(closed) :]
            for j in range(i, count):
                target[j] = source[j]
    else:
        for i in range(count):
            for j in range(i, count):
                front[_address(closed, carried, places[i], places[j])] = earlier[i * count + j]
    for entry in range(squares.starts[step], squares.starts[step + 1]):
        factor[squares.columns[entry]] += squares.values[entry]


@kernel
def _add_step(
    front: Floats, closed: int, carried: int, entries: FrontEntries, roots: SparseRows, step: int
) -> None:
    """The products of the columns of G R', of which each variable of the step has one."""
    variable_starts, variables, place_of, on_rows, row_starts, all_rows, dense_starts, given = (
        entries
    )
    variables = variables[variable_starts[step] : variable_starts[step + 1]]
    dense_rows, given = (
        all_rows[row_starts[step] : row_starts[step + 1]],
        given[dense_starts[step] :],
    )
    width, size = len(dense_rows), closed + carried
    dense, crossed, sparse = (
        np.zeros((len(variables), width)),
        np.zeros((size, width)),
        np.zeros(size),
    )
    listed, seen_by = np.zeros(size, np.int64), np.zeros(size, np.int64)
    (_, starts, places, values), (_, root_starts, others, root_values) = on_rows, roots
    for k in range(len(variables)):
        found = 0
        for entry in range(root_starts[variables[k]], root_starts[variables[k] + 1]):
            other, root = others[entry], root_values[entry]
            at = np.uint64(place_of[other] * width)
            for row in range(np.uint64(width)):
                dense[k, row] += root * given[at + row]
            for on_row in range(starts[other], starts[other + 1]):
                place = places[on_row]
                if seen_by[place] <= k:
                    seen_by[place], sparse[place], listed[found] = k + 1, 0.0, place
                    found += 1
                sparse[place] += root * values[on_row]
        for a in range(found):
            i, value = listed[a], sparse[listed[a]]
            for row in range(np.uint64(width)):
                crossed[i, row] += value * dense[k, row]
            for b in range(a, found):
                front[_address(closed, carried, i, listed[b])] += value * sparse[listed[b]]
    if width:
        _add_dense(front, closed, dense_rows, np.dot(dense.T, dense), crossed)


@inner
def _add_dense(front: Floats, closed: int, rows: Indices, within: Floats, crossed: Floats) -> None:
    """The products of the dense rows with each other, and with the sparse entries of every row."""
    carried = len(crossed) - closed
    for k in range(len(rows)):
        for i in range(len(crossed)):
            front[_address(closed, carried, i, rows[k])] += crossed[i, k] * (1 + (i == rows[k]))
        for later in range(k, len(rows)):
            front[_address(closed, carried, rows[k], rows[later])] += within[k, later]


@kernel
def solve_fronts(fronts: Fronts, factor: Floats, vector: Floats) -> None:
    """Multiply by the inverse of U'U, in place."""
    closed_starts, carried_starts, carried, _, factor_starts = fronts
    work, count = np.empty(len(vector)), len(closed_starts) - 1
    for turn in range(2 * count):
        step = min(turn, 2 * count - 1 - turn)  # forward, and then backward
        own = vector[closed_starts[step] : closed_starts[step + 1]]
        ranks = carried[carried_starts[step] : carried_starts[step + 1]]
        square = factor[factor_starts[step] :]
        beside, later = square[len(own) ** 2 :], work[: len(ranks)]
        for k in range(len(ranks)):
            later[k] = vector[ranks[k]]
        if turn < count:
            _forward(square, beside, own, later)
            for k in range(len(ranks)):
                vector[ranks[k]] = later[k]
        else:
            _backward(square, beside, own, later)


@inner
def _forward(square: Floats, beside: Floats, own: Floats, later: Floats) -> None:
    closed, carried = np.uint64(len(own)), np.uint64(len(later))
    for i in range(closed):
        solved = own[i] = own[i] / square[i * closed + i]
        for j in range(i + np.uint64(1), closed):
            own[j] -= solved * square[i * closed + j]
        for j in range(carried):
            later[j] -= solved * beside[i * carried + j]


@inner
def _backward(square: Floats, beside: Floats, own: Floats, later: Floats) -> None:
    closed, carried = np.uint64(len(own)), np.uint64(len(later))
    for row in range(len(own) - 1, -1, -1):
        i, known = np.uint64(row), 0.0
        for j in range(i + np.uint64(1), closed):
            known += square[i * closed + j] * own[j]
        for j in range(carried):
            known += beside[i * carried + j] * later[j]
        own[i] = (own[i] - known) / square[i * closed + i]
