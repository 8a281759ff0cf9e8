"""Gathers a fleet's blocks into groups of one shape, and eliminates their equalities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cosim.arrays import Floats, Indices, Sparse
from cosim.solver.structured.block_factor import FREE_PORTS
from cosim.solver.structured.unsuited import UnsuitedError

MAX_BLOCK = 400  # variables; beyond this, dense blocks lose to a sparse solver
MAX_CONDITION = 1e8
NEGLIGIBLE = 1e-14


class Followers(NamedTuple):
    """Injections that are a fixed multiple of a free one in the same stage: the kvar of a heat
    pump, or the further phases of a balanced device."""

    columns: Indices
    leader_columns: Indices
    ratios: Floats


@dataclass(frozen=True, eq=False)
class BlockGroup:
    """Blocks of one shape. Each block's variables are `basis @ y` for its free variables y."""

    columns: Indices
    """Shaped (blocks, variables)."""
    free_columns: Indices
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


def groups_of(equalities: Sparse, block: Indices, stage_of: Indices) -> Iterator[BlockGroup]:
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


def _eliminate(equalities: Floats, columns: Indices, rows: Indices, stages: Indices) -> BlockGroup:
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
    return BlockGroup(
        columns, columns[:, free], rows, basis, lift, port_basis, columns[:, moving], followers
    )
