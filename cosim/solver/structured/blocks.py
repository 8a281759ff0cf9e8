"""Splits a compiled fleet into independent blocks, and eliminates their equalities. Done once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Flags, Floats, Indices, Sparse, sums_by
from cosim.solver.conic import Compiled
from cosim.solver.structured.block_factor import FREE_PORTS, BlockLayout
from cosim.solver.structured.scaling import SYMMETRIC_ENTRIES
from cosim.solver.structured.sparse_rows import SparseRows

MAX_BLOCK = 400  # variables; beyond this, dense blocks lose to a sparse solver
MAX_CONDITION = 1e8
NEGLIGIBLE = 1e-14


class UnsuitedError(Exception):
    """The problem lacks the structure, or the method did not finish it."""


class Followers(NamedTuple):
    """Injections that are a fixed multiple of a free one in the same stage: the kvar of a heat
    pump, or the further phases of a balanced device."""

    columns: Indices
    leader_columns: Indices
    ratios: Floats


@dataclass(frozen=True, eq=False)
class Group:
    """Blocks of one shape. Each block's variables are `basis @ y` for its free variables y."""

    columns: Indices
    """Shaped (blocks, variables)."""
    rows: Indices
    """Its equalities, shaped (blocks, equalities)."""
    basis: Floats
    lift: Floats
    """Takes the equalities' right-hand sides to variables that meet them."""
    port_basis: Floats | None
    """The rows of `basis` for `port_columns`; None where those are the free variables."""
    port_columns: Indices
    """The injections that can move, apart from the followers."""
    followers: Followers

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.basis), self.basis.shape[2], self.basis.shape[2]

    @property
    def bound_ports(self) -> int:
        """The number of `port_columns` in a block, or `FREE_PORTS`."""
        return FREE_PORTS if self.port_basis is None else self.port_basis.shape[1]


class FleetBlocks:
    """The fleet's constraints over free variables, numbered group by group and block by block.

    An inverter's reactive power meets only its own active power, in the capacity circle. Such a
    *leaf* is a block of its own, and Newton's method shears it away from its *stem*. That halves
    the blocks of batteries.
    """

    def __init__(self, compiled: Compiled, p: Indices, q: Indices) -> None:
        if set(compiled.cone_sizes) - {3}:
            raise UnsuitedError
        self.variables = compiled.size
        equalities, inequalities, cones = (sp.csr_array(rows) for rows in compiled.blocks)
        self.inequality_count, self.cone_count = inequalities.shape[0], cones.shape[0] // 3
        cone_parts = [cones[k::3] for k in range(3)]
        self.rows = sp.vstack([inequalities, *cone_parts], format="csr")
        stage_of = np.full(compiled.size, -1)
        stage_of[p] = stage_of[q] = np.arange(p.size).reshape(p.shape) // p.shape[-1]
        together = abs(sp.vstack([equalities, inequalities, sum(abs(part) for part in cone_parts)]))
        links = sp.csr_array(together.T @ together + abs(compiled.curvature + compiled.curvature.T))
        is_leaf = _leaves(links, equalities, p.ravel(), q.ravel())
        self.leaf_columns, self.stem_columns = q.ravel()[is_leaf], p.ravel()[is_leaf]
        kept = sp.diags_array(1.0 * ~np.isin(np.arange(compiled.size), self.leaf_columns))
        _, block = connected_components((kept @ links @ kept) > 0, directed=False)
        self.groups = list(_groups(equalities, block, stage_of))
        sizes = np.concatenate([np.full(g.shape[0], g.shape[1]) for g in self.groups])
        self.size = int(sizes.sum())
        firsts = np.cumsum([0, *(g.shape[0] * g.shape[1] for g in self.groups)])
        free = [
            np.arange(first, last).reshape(group.shape[:2])
            for group, first, last in zip(self.groups, firsts, firsts[1:], strict=False)
        ]
        self.basis = self._assemble("basis", free, self.size)
        self.lift = self._assemble("lift", [g.rows for g in self.groups], equalities.shape[0])
        self.row_starts = np.concatenate([[0], np.cumsum(np.repeat(sizes, sizes))])
        self._place_in_block = np.arange(self.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        leaves, stems = map(self._as_free, (self.leaf_columns, self.stem_columns))
        self._leaf_place = np.zeros(self.size, int)
        self._leaf_place[leaves] = self.row_starts[-1] + np.arange(len(leaves))
        self.flat_size = self.row_starts[-1] + len(leaves)
        leaf_places, stem_places, self.diagonal_places = (
            self.flat_places(k, k) for k in (leaves, stems, np.arange(self.size))
        )
        shapes = np.array([(*group.shape[:2], group.bound_ports) for group in self.groups])
        bases = [group.port_basis for group in self.groups if group.port_basis is not None]
        port_bases = np.concatenate([np.zeros(0), *bases], axis=None)
        self.layout = BlockLayout(shapes, port_bases, leaves, stems, leaf_places, stem_places)
        self._reduce_rows(inequalities, cone_parts)
        self._reduce_curvature(compiled.curvature, stage_of >= 0)

    def _reduce_rows(self, inequalities: Sparse, cone_parts: list[Sparse]) -> None:
        self.reduced_rows = SparseRows.of(self.rows @ self.basis)
        linear, *parts = (sp.csr_array(rows @ self.basis) for rows in (inequalities, *cone_parts))
        outers = [self._outer(linear, linear)]
        for i, j in SYMMETRIC_ENTRIES:
            outer = self._outer(parts[i], parts[j])
            outers.append(outer if i == j else outer + self._outer(parts[j], parts[i]))
        self.weights_to_blocks = SparseRows.of(sp.vstack(outers, format="csr"))
        """Its transpose takes the inequalities' and the cones' weights to the flat A'W⁻²A."""

    def _reduce_curvature(self, upper: Sparse, is_port: Flags) -> None:
        self.is_port = is_port
        self.curvature = sp.csr_array(upper + upper.T - sp.diags_array(upper.diagonal()))
        """The statement's own P, over its variables."""
        reduced = sp.triu(self.basis.T @ self.curvature @ self.basis, format="coo")
        places = self.flat_places(reduced.row, reduced.col)
        self.flat_curvature = sums_by(places, reduced.data, self.flat_size)
        ports = sp.csr_array(self.basis[np.flatnonzero(is_port)])
        self.squares_to_blocks = self._outer(ports, ports).T
        """From a diagonal over the injections to its part of P."""
        reach = abs(self.curvature) + sp.diags_array(1.0 * is_port)
        pattern = sp.csr_array(abs(self.basis.T) @ reach @ abs(self.basis))
        rows = np.repeat(np.arange(self.size), np.diff(pattern.indptr))
        self._pattern = SparseRows.of(pattern)
        self._pattern_places = self.flat_places(*np.sort([rows, pattern.indices], axis=0))

    def as_matrix(self, flat_curvature: Floats) -> SparseRows:
        """P over the free variables, from its flattened upper half."""
        return self._pattern._replace(values=flat_curvature[self._pattern_places])

    def flat_places(self, rows: Indices, columns: Indices) -> Indices:
        within = self.row_starts[rows] + self._place_in_block[columns]
        joining = np.maximum(self._leaf_place[rows], self._leaf_place[columns])
        return np.where((joining > 0) & (rows != columns), joining, within)

    def _as_free(self, columns: Indices) -> Indices:
        rows = self.basis[columns]
        if (np.diff(rows.indptr) != 1).any() or (rows.data != 1).any():
            raise UnsuitedError
        return np.asarray(rows.indices, dtype=int)

    def _assemble(self, name: str, columns: list[Indices], width: int) -> Sparse:
        triplets = []
        for group, group_columns in zip(self.groups, columns, strict=True):
            values = getattr(group, name)
            block, row, column = np.nonzero(np.abs(values) > NEGLIGIBLE)
            places = group.columns[block, row], group_columns[block, column]
            triplets.append((values[block, row, column], *places))
        value, row, column = (np.concatenate(part) for part in zip(*triplets, strict=True))
        return sp.csr_array((value, (row, column)), shape=(self.variables, width))

    def _outer(self, left: Sparse, right: Sparse) -> Sparse:
        """Row by row, the upper half of the outer product of two matrices' rows, flattened."""
        left_counts, right_counts = np.diff(left.indptr), np.diff(right.indptr)
        starts = np.concatenate([[0], np.cumsum(left_counts * right_counts)])
        row = np.repeat(np.arange(left.shape[0]), np.diff(starts))
        in_left, in_right = np.divmod(np.arange(starts[-1]) - starts[row], right_counts[row])
        in_left, in_right = in_left + left.indptr[row], in_right + right.indptr[row]
        upper = left.indices[in_left] <= right.indices[in_right]
        row, in_left, in_right = row[upper], in_left[upper], in_right[upper]
        places = self.flat_places(left.indices[in_left], right.indices[in_right])
        values = left.data[in_left] * right.data[in_right]
        return sp.csr_array((values, (row, places)), shape=(left.shape[0], self.flat_size))


class _Members(NamedTuple):
    """Items sorted by their block."""

    order: Indices
    first: Indices
    sizes: Indices

    @classmethod
    def of(cls, block: Indices, blocks: int) -> "_Members":
        count = np.bincount(block, minlength=blocks)
        return cls(np.argsort(block, kind="stable"), np.cumsum(count) - count, count)

    def table(self, blocks: Indices) -> Indices:
        """A row of items for each of these blocks, which have equally many."""
        return self.order[self.first[blocks, None] + np.arange(self.sizes[blocks[0]])]


def _leaves(links: Sparse, equalities: Sparse, p: Indices, q: Indices) -> Flags:
    """For each port, whether its q is linked to its p and to nothing else."""
    others = np.diff(links.indptr)[q] - (links[q, q] != 0)
    return np.asarray((others == 1) & (links[q, p] != 0) & ~np.isin(q, equalities.indices))


def _groups(equalities: Sparse, block: Indices, stage_of: Indices) -> Iterator[Group]:
    if (np.diff(equalities.indptr) == 0).any():
        raise UnsuitedError
    blocks = int(block.max()) + 1
    variables = _Members.of(block, blocks)
    rows = _Members.of(block[equalities.indices[equalities.indptr[:-1]]], blocks)
    if (variables.sizes - rows.sizes).max() > MAX_BLOCK or (rows.sizes > variables.sizes).any():
        raise UnsuitedError
    shapes, shape_of = np.unique([variables.sizes, rows.sizes], axis=1, return_inverse=True)
    for shape in range(shapes.shape[1]):
        members = np.flatnonzero(shape_of.ravel() == shape)
        columns, own_rows = variables.table(members), rows.table(members)
        place = np.zeros(len(block), int)
        place[columns] = np.arange(columns.shape[1])
        entries = equalities[own_rows.ravel()].tocoo()
        dense = np.zeros((own_rows.size, columns.shape[1]))
        dense[entries.row, place[entries.col]] = entries.data
        dense = dense.reshape(*own_rows.shape, columns.shape[1])
        patterns = np.concatenate([dense != 0, stage_of[columns][:, None] >= 0], axis=1)
        alike: dict[bytes, list[int]] = {}
        for member, pattern in enumerate(patterns):
            alike.setdefault(pattern.tobytes(), []).append(member)
        for same in alike.values():
            yield _eliminate(dense[same], columns[same], own_rows[same], stage_of[columns[same]])


def _eliminate(equalities: Floats, columns: Indices, rows: Indices, stages: Indices) -> Group:
    """`stages` has the stage of each column that is an injection, and -1 for the others."""
    (blocks, count, size), is_port = equalities.shape, stages[0] >= 0
    bound, lift = np.zeros(0, int), np.zeros((blocks, size, count))
    if count:
        # Injections stay free where they can, so that their bounds stay simple. Of equal ones it
        # is the first, so that one phase of a balanced device leads at every step.
        preferring = equalities[0] * np.where(is_port, 1e-6 * np.linspace(1, 1.01, size), 1.0)
        bound = scipy.linalg.qr(preferring, mode="r", pivoting=True)[1][:count]
        if not (np.linalg.cond(equalities[:, :, bound]) < MAX_CONDITION).all():
            raise UnsuitedError
        lift[:, bound] = np.linalg.inv(equalities[:, :, bound])
    free = np.setdiff1d(np.arange(size), bound)
    basis = np.eye(size)[:, free] - lift @ equalities[:, :, free]
    depends = (np.abs(basis) > NEGLIGIBLE).any(axis=0) & is_port[:, None]
    simple = bound[depends[bound].sum(axis=1) == 1]
    on_free = np.nonzero(depends[simple])[1]
    in_stage = (stages[:, simple] == stages[:, free[on_free]]).all(axis=0)
    following, on_free = simple[in_stage], on_free[in_stage]
    followers = Followers(
        columns[:, following], columns[:, free[on_free]], basis[:, following, on_free]
    )
    moving = np.setdiff1d(np.flatnonzero(depends.any(axis=1)), following)
    port_basis = None if np.array_equal(free, moving) else basis[:, moving]
    return Group(columns, rows, basis, lift, port_basis, columns[:, moving], followers)
