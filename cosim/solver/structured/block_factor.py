"""Factors P + A'W⁻²A of the fleet's own rows, which has a small dense block for each device."""

import math
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Indices
from cosim.solver.structured.kernels import inner, kernel

FREE_PORTS = -1
"""In place of a number of ports, where a block's injections are its free variables."""


class BlockLayout(NamedTuple):
    """A block-diagonal matrix is kept flat: its blocks, then the entry that joins each leaf to its
    stem."""

    shapes: Indices
    """For each group: its number of blocks, their size, and their `bound_ports`."""
    port_bases: Floats
    leaves: Indices
    stems: Indices
    leaf_places: Indices
    """Of the leaves' diagonal entries."""
    stem_places: Indices


class BlockFactor(NamedTuple):
    layout: BlockLayout
    shear: Floats
    roots: Floats
    """The inverse R of each block's Cholesky factor, once the leaves are sheared away. Applying
    R'R keeps digits that the block's own inverse would lose."""
    on_ports: Floats
    """Each block's inverse over its injections, flattened."""


def factor_blocks(layout: BlockLayout, flat: Floats) -> BlockFactor:
    """`flat` holds the upper half of each block, and is overwritten."""
    shear = _shear(flat, layout.leaf_places, layout.stem_places)
    return BlockFactor(layout, shear, flat, _invert(flat, layout.shapes, layout.port_bases))


@kernel
def _shear(flat: Floats, leaf_places: Indices, stem_places: Indices) -> Floats:
    shear = flat[len(flat) - len(leaf_places) :]
    for k in range(len(shear)):
        joining = shear[k]
        shear[k] = joining / flat[leaf_places[k]]
        flat[stem_places[k]] -= shear[k] * joining
    return shear


@kernel
def _invert(flat: Floats, shapes: Indices, port_bases: Floats) -> Floats:
    total = 0
    for group in range(len(shapes)):
        width = shapes[group, 1 if shapes[group, 2] == FREE_PORTS else 2]
        total += shapes[group, 0] * width * width
    on_ports = np.empty(total)
    block_at = inverse_at = basis_at = 0
    for group in range(len(shapes)):
        count, size, bound_ports = shapes[group, 0], shapes[group, 1], shapes[group, 2]
        is_free = bound_ports == FREE_PORTS
        ports, width = (0, size) if is_free else (bound_ports, bound_ports)
        work, on_basis = np.empty(size), np.empty((size, ports))
        roots = flat[block_at : block_at + count * size * size].reshape(count, size, size)
        inverses = on_ports[inverse_at : inverse_at + count * width * width].reshape(
            count, width, width
        )
        bases = port_bases[basis_at : basis_at + count * ports * size].reshape(count, ports, size)
        block_at, inverse_at = block_at + roots.size, inverse_at + inverses.size
        basis_at += bases.size
        if size == 1 and is_free:
            for k in range(count):
                inverses[k, 0, 0] = 1 / roots[k, 0, 0]
                roots[k, 0, 0] = math.sqrt(inverses[k, 0, 0])
            continue
        for k in range(count):
            root = roots[k]
            _to_inverse_root(root, work)
            if not is_free:
                root = np.dot(root, bases[k].T, on_basis)
            np.dot(root.T, root, inverses[k])
    return on_ports


@kernel
def invert_roots(flat: Floats, shapes: Indices) -> None:
    """Replace each block, of which `flat` holds the upper half, by its R."""
    at = 0
    for count, size, _ in shapes:
        roots, work = flat[at : at + count * size * size].reshape(count, size, size), np.empty(size)
        at += roots.size
        for k in range(count):
            _to_inverse_root(roots[k], work)


@inner
def _to_inverse_root(block: Floats, work: Floats) -> None:
    """Gaussian elimination of [block, identity], in place. NaN if the block is not definite.

    A finished row holds R up to its diagonal, and the Cholesky factor to the right of that. Each
    of those entries is cleared when it has been used.
    """
    size = len(block)
    for i in range(size):
        for j in range(size):
            work[j] = block[i, j]
        for k in range(0, i - 3, 4):  # four rows at a time, for a quarter of the stores
            a, b, c, d = block[k, i], block[k + 1, i], block[k + 2, i], block[k + 3, i]
            for j in range(size):
                work[j] -= (
                    a * block[k, j]
                    + b * block[k + 1, j]
                    + c * block[k + 2, j]
                    + d * block[k + 3, j]
                )
        for k in range(i - i % 4, i):
            a = block[k, i]
            for j in range(size):
                work[j] -= a * block[k, j]
        for k in range(i):
            block[k, i] = 0
        scale, work[i] = 1 / math.sqrt(work[i]), 1
        for j in range(size):
            block[i, j] = scale * work[j]


@inner
def through_blocks(factor: BlockFactor, pull: Floats) -> Floats:
    """The inverse of the matrix, times `pull`. The zeros of R keep the loops of one length."""
    (shapes, _, leaves, stems, _, _), shear, roots, _ = factor
    pull, solved = pull.copy(), np.zeros(len(pull))
    for k in range(len(shear)):
        pull[stems[k]] -= shear[k] * pull[leaves[k]]
    row = first = np.uint64(0)
    for group in range(len(shapes)):
        count, size = np.uint64(shapes[group, 0]), np.uint64(shapes[group, 1])
        if size == 1:
            for k in range(count):
                solved[first + k] = pull[first + k] * (roots[row + k] * roots[row + k])
            row, first = row + count, first + count
            continue
        for _ in range(count):
            for _ in range(size):
                half = 0.0
                for j in range(size):
                    half += roots[row + j] * pull[first + j]
                for j in range(size):
                    solved[first + j] += half * roots[row + j]
                row += size
            first += size
    for k in range(len(shear)):
        solved[leaves[k]] -= shear[k] * solved[stems[k]]
    return solved
