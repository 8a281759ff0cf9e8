"""The aggregator's own problem: the market and the network, over its copy of the injections.

Only a few combinations of each point's injections matter to it: the import and the limits. So it
solves in an orthonormal basis of those, which is small whatever the number of devices.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Floats, Indices
from cosim.distributed.proximal import ProximalAnswer, Signal, as_kva
from cosim.optimize.coupling import Coupling
from cosim.solver.conic import Program
from cosim.solver.outcome import SolverError
from cosim.solver.solvers import SOLVERS
from cosim.stopwatch import timed


class Block(NamedTuple):
    """Rows that share injections with one another, and with no other row."""

    rows: Indices
    injections: Indices
    matrix: Floats


class Aggregator:
    def __init__(self, coupling: Coupling, unit_price: float, solver: str) -> None:
        """The coupling's rows must be priced, so that there always is a solution."""
        trajectories, steps, _, ports = coupling.imports.gradient.shape
        program = Program()
        columns = program.new_variables(2, trajectories, steps, ports)
        coupling.add_to(program, columns[0], columns[1])
        problem, count = program.matrices(), columns.size
        self.coupling, self._unit_price, self._solver = coupling, unit_price, solver
        self._on_injections = problem.a[:, :count].tocsr()
        self._blocks = _blocks(self._on_injections)
        self._own = problem._replace(
            upper_p=problem.upper_p[count:, count:], q=problem.q[count:], a=problem.a[:, count:]
        )

    def visible(self, injections_kw: Floats, stiffness: Floats) -> Floats:
        """The part of the injections that moves the import or a limit."""
        root = np.sqrt(stiffness).ravel()
        scaled, part = injections_kw.ravel() * root, np.zeros(injections_kw.size)
        for block, (basis, _) in zip(self._blocks, self._bases(1 / root), strict=True):
            part[block.injections] = basis @ (scaled[block.injections] @ basis)
        return (part / root).reshape(injections_kw.shape)

    @timed("solving")
    def solve(self, signal: Signal, unit_kw: float) -> ProximalAnswer:
        own, unit_price = self._own, self._unit_price
        ease = np.sqrt(unit_price / unit_kw / signal.stiffness).ravel()
        bases = self._bases(ease)
        edges = np.cumsum([0, *(basis.shape[1] for basis, _ in bases)])
        pull = ease * signal.price.ravel() / unit_price
        pulls = [pull[b.injections] @ q for b, (q, _) in zip(self._blocks, bases, strict=True)]
        factors = sp.block_diag([sp.coo_array(factor.T) for _, factor in bases], format="coo")
        factors.eliminate_zeros()
        rows = np.concatenate([block.rows for block in self._blocks])[factors.row]
        on_bases = sp.csc_array((factors.data, (rows, factors.col)), (len(own.b), edges[-1]))
        curvatures = [sp.eye_array(edges[-1]), own.upper_p * (unit_kw / unit_price)]
        found = SOLVERS[self._solver](
            own._replace(
                upper_p=sp.block_diag(curvatures, format="csc"),
                q=np.concatenate([*pulls, own.q / unit_price]),
                a=sp.hstack([on_bases, own.a], format="csc"),
                b=(own.b - self._on_injections @ signal.target_kw.ravel()) / unit_kw,
            )
        )
        if found is None:
            raise SolverError("the aggregator's problem has no solution. Check the prices.")
        *moves, x = np.split(found.x, edges[1:])
        distance = -pull
        for block, (basis, _), move, pulled in zip(self._blocks, bases, moves, pulls, strict=True):
            distance[block.injections] += basis @ (move + pulled)
        x = x * unit_kw
        cost = own.constant + own.q @ x + x @ (own.upper_p @ x - own.upper_p.diagonal() * x / 2)
        moved_kw = (unit_kw * ease * distance).reshape(signal.target_kw.shape)
        return ProximalAnswer(signal.target_kw + moved_kw, float(cost))

    def import_change_kw(self, change_kw: Floats) -> Floats:
        """What a change of the injections does to each import."""
        gradient = self.coupling.imports.gradient
        return np.asarray(np.einsum("aktip,aktp->kti", [gradient.real, gradient.imag], change_kw))

    def excess_pu(self, injections_kw: Floats, of_import: bool = True) -> Floats:
        """How far each of its limits is exceeded; zero where it holds."""
        kva = as_kva(injections_kw)
        parts: list[Floats] = [np.zeros(1)]
        for point, rows in self.coupling.rows.items():
            parts.append(rows.excess_pu(point.injection(kva)))
            if not of_import:
                parts[-1][np.flatnonzero(rows.of_import)] = 0
        return np.asarray(np.maximum(np.concatenate(parts), 0))

    def _bases(self, scale: Floats) -> list[tuple[Floats, Floats]]:
        return [np.linalg.qr((b.matrix * scale[b.injections]).T) for b in self._blocks]


def _blocks(matrix: sp.csr_array) -> list[Block]:
    _, labels = connected_components(sp.block_array([[None, matrix], [matrix.T, None]]))
    of_row, of_column = np.split(labels, [matrix.shape[0]])
    members = (
        (np.flatnonzero(of_row == label), np.flatnonzero(of_column == label))
        for label in np.intersect1d(of_row, of_column)
    )
    return [Block(rows, columns, matrix[rows][:, columns].toarray()) for rows, columns in members]
