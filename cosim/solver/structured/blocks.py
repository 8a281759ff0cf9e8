"""Splits a compiled fleet into independent blocks, over their free variables. Done once."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Flags, Floats, Indices, Sparse, sums_by
from cosim.solver.structured.block_factor import BlockLayout
from cosim.solver.structured.fleet_matrices import FleetMatrices
from cosim.solver.structured.groups import NEGLIGIBLE, groups_of
from cosim.solver.structured.scaling import SYMMETRIC_ENTRIES, Scaling, conic_square
from cosim.solver.structured.sparse_rows import SparseRows, add_transposed_product
from cosim.solver.structured.successors import Successors
from cosim.solver.structured.unsuited import UnsuitedError


class FleetBlocks:
    """The fleet's constraints over free variables, numbered group by group and block by block.

    An inverter's reactive power meets only its own active power, in the capacity circle. Such a
    *leaf* is a block of its own, and Newton's method shears it away from its *stem*. That halves
    the blocks of batteries. In a fleet that is cut into steps, blocks are small enough as they are.
    """

    def __init__(self, fleet: FleetMatrices, p: Indices, q: Indices) -> None:
        equalities, inequalities, cones, curvature, self.links, steps, _, is_cut = fleet
        self.variables = equalities.shape[1]
        self.stated = self.variables - self.links.shape[0]
        """The number of variables without their copies."""
        self.inequality_count, self.cone_count = inequalities.shape[0], cones.shape[0] // 3
        cone_parts = [cones[k::3] for k in range(3)]
        self.rows = sp.vstack([inequalities, *cone_parts], format="csr")
        stage_of = np.full(self.variables, -1)
        stage_of[p] = stage_of[q] = np.arange(p.size).reshape(p.shape) // p.shape[-1]
        together = abs(sp.vstack([equalities, inequalities, sum(abs(part) for part in cone_parts)]))
        links = sp.csr_array(together.T @ together + abs(curvature + curvature.T))
        is_leaf = _leaves(links, equalities, p.ravel(), q.ravel()) & (not is_cut)
        self.leaf_columns, self.stem_columns = q.ravel()[is_leaf], p.ravel()[is_leaf]
        kept = sp.diags_array(1.0 * ~np.isin(np.arange(self.variables), self.leaf_columns))
        _, block = connected_components((kept @ links @ kept) > 0, directed=False)
        self.groups = list(groups_of(equalities, block, stage_of))
        sizes = np.concatenate([np.full(g.shape[0], g.shape[1]) for g in self.groups])
        self.size = int(sizes.sum())
        firsts = np.cumsum([0, *(g.shape[0] * g.shape[1] for g in self.groups)])
        free = [
            np.arange(first, last).reshape(group.shape[:2])
            for group, first, last in zip(self.groups, firsts, firsts[1:], strict=False)
        ]
        self.basis = self._assemble("basis", free, self.size)
        self.free_columns = np.concatenate([g.free_columns for g in self.groups], axis=None)
        self.steps, self.successors = steps[self.free_columns], Successors.of(fleet)
        self.lift = self._assemble("lift", [g.rows for g in self.groups], equalities.shape[0])
        self.row_starts = np.concatenate([[0], np.cumsum(np.repeat(sizes, sizes))])
        self.place_in_block = np.arange(self.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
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
        self._reduce_curvature(curvature, stage_of >= 0)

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

    def hessian(self, flat_curvature: Floats, scaling: Scaling) -> Floats:
        """The flattened upper half of P + A'W⁻²A, for the fleet's own rows."""
        conic = conic_square(scaling.conic[: self.cone_count], True)
        weights = np.append(scaling.linear_weights[: self.inequality_count], conic)
        return add_transposed_product(self.weights_to_blocks, weights, flat_curvature.copy())

    def as_matrix(self, flat_curvature: Floats) -> SparseRows:
        """P over the free variables, from its flattened upper half."""
        return self._pattern._replace(values=flat_curvature[self._pattern_places])

    def flat_places(self, rows: Indices, columns: Indices) -> Indices:
        within = self.row_starts[rows] + self.place_in_block[columns]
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


def _leaves(links: Sparse, equalities: Sparse, p: Indices, q: Indices) -> Flags:
    """For each port, whether its q is linked to its p and to nothing else."""
    others = np.diff(links.indptr)[q] - (links[q, q] != 0)
    return np.asarray((others == 1) & (links[q, p] != 0) & ~np.isin(q, equalities.indices))
