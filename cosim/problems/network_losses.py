"""The cost of the losses that a plan's linear models leave out.

On a tangent, a later step looks free of the losses that devices cause, so every plan would put its
work off. These terms give the base the losses' slope at each step's own load, and their curvature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cosim.arrays import Complexes, Flags, Floats, Indices
from cosim.grid.linear import LinearModel, along
from cosim.optimize.coupling import ImportRows
from cosim.optimize.problem import BASE, Problem
from cosim.optimize.terms import AggregatorTerm, PortCost, Term
from cosim.solver.conic import Program

MOST_EXACT_PORTS = 16  # the exact curvature takes two dense rows a port and step
NEGLIGIBLE_LOSS = 1e-5  # of a port's power
SECTORS = 12  # of the circle, by the angle of a port's voltage


@dataclass(frozen=True, eq=False)
class LossSlopes(PortCost):
    """Arrays are shaped (trajectories, steps, ports), and are zero but for the base."""

    centre_kva: Complexes
    slope: Complexes
    weight: Floats

    def quadratic(self, port_kva: Floats, is_free: Flags) -> tuple[Any, Any, Any]:
        return self.centre_kva, self.slope, self.weight * (1 + 1j)

    def at(self, ports: Indices) -> Self:
        return replace(self, **{name: array[..., ports] for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class LossCurvature(AggregatorTerm):
    """At each step, a price on the squares of some combinations of the base's injections."""

    base: int
    rows: ImportRows
    weight: Floats

    def add_rows(self, program: Program, p: Indices, q: Indices) -> None:
        combined = program.new_variables(*self.rows.offset_kw.shape)
        self.rows.tie(program, combined, p[[self.base]], q[[self.base]])
        program.add_squares(combined, self.weight)


class Losses:
    """The import of each step to second order, around `centre_kva`."""

    def __init__(
        self,
        models: Sequence[LinearModel],
        centre_kva: Complexes,
        idle: LinearModel,
        size_kva: Floats,
    ) -> None:
        """A model is either the tangent at its step's centre, or has the slopes of `idle`."""
        self._idle, self._centre_kva, self._size_kva = idle, centre_kva, size_kva
        self._slope, self._extra_kw = np.zeros_like(centre_kva), np.zeros(len(models))
        if borrowed := [k for k, model in enumerate(models) if model.has_slopes_of(idle)]:
            self._estimate(borrowed, [models[k] for k in borrowed])
        ports = len(size_kva)
        self._modes: Complexes = np.zeros((0, ports), complex)
        self._diagonal: Floats = np.zeros(ports)
        if ports <= MOST_EXACT_PORTS:
            self._modes, self._weights = self._exact_curvature()
        else:
            self._diagonal = self._bounding_curvature()

    def extra_kw(self, kva: Complexes) -> Floats:
        """What the models leave out of each step's import."""
        away_kva = kva - self._centre_kva
        return self._extra_kw + along(self._slope, away_kva) + self._own_kw(away_kva)

    def terms(self, problem: Problem, price: Floats) -> list[Term]:
        """Where losses earn money their cost is not convex, and only its slope counts."""
        base, shape = problem.trajectories.index(BASE), (len(problem.trajectories), 1, 1)
        on_base = price[:, None] * (np.arange(shape[0]) == base).reshape(shape)
        centre_kva = np.tile(self._centre_kva, shape)
        terms: list[Term] = [
            LossSlopes(centre_kva, on_base * self._slope, on_base.clip(0) * self._diagonal)
        ]
        if len(self._modes):
            gradient = np.broadcast_to(self._modes, (1, len(price), *self._modes.shape))
            rows = ImportRows(gradient, -along(gradient, self._centre_kva[:, None]))
            terms.append(LossCurvature(base, rows, price.clip(0)[:, None] * self._weights))
        return terms

    def cost(self, price: Floats, kva: Complexes) -> float:
        """What `terms` add to the objective."""
        away_kva = kva - self._centre_kva
        squares_kw = np.abs(away_kva) ** 2 @ self._diagonal
        if len(self._modes):
            squares_kw = along(self._modes, away_kva[:, None]) ** 2 @ self._weights
        return float(price @ along(self._slope, away_kva) + price.clip(0) @ squares_kw)

    def _estimate(self, steps: list[int], models: list[LinearModel]) -> None:
        idle, kva = self._idle, self._centre_kva[steps]
        volts = np.array([idle.point.volts, *(model.point.volts for model in models)])
        at_idle, *at_steps = idle.loss_gradients(volts)
        curved = idle.loss_gradients(idle.volts_change(kva))
        # What else the import gains comes from loads that follow the voltage, and grows with them.
        load_kw = [m.point.reading.import_kw for m in (idle, *models)] - self._loss_kw(volts)
        growth = np.clip(load_kw[1:] / load_kw[0], 0, 5) if load_kw[0] > 1 else np.ones(len(steps))
        of_loads = (growth[:, None] - 1) * (idle.import_gradient + 1 - at_idle)
        slope = np.array(at_steps) - at_idle + of_loads
        self._slope[steps], self._extra_kw[steps] = slope + curved, along(slope + curved / 2, kva)

    def _loss_kw(self, volts: Complexes) -> Floats:
        return along(volts, (self._idle.circuit.conductance @ volts.T).T) / 1e3

    def _own_kw(self, kva: Complexes) -> Floats:
        return self._loss_kw(self._idle.volts_change(kva))

    def _curved(self, kva: Complexes) -> Complexes:
        return self._idle.loss_gradients(self._idle.volts_change(kva)) / 2

    def _exact_curvature(self) -> tuple[Complexes, Floats]:
        ports = len(self._size_kva)
        columns = self._curved(np.vstack([np.eye(ports), 1j * np.eye(ports)]))
        weights, modes = np.linalg.eigh(np.hstack([columns.real, columns.imag]))
        kept = weights * self._size_kva.max() > NEGLIGIBLE_LOSS
        return (modes[:ports] + 1j * modes[ports:]).T[kept], weights[kept]

    def _bounding_curvature(self) -> Floats:
        """Gershgorin's diagonal. Ports of one phase add to each other's losses, and go as one."""
        idle, size_kva = self._idle, self._size_kva
        angle = np.angle(idle.circuit.to_ports @ idle.point.volts)
        sector = np.round((angle - angle[0]) / (2 * np.pi) * SECTORS) % SECTORS
        together = (sector == np.unique(sector)[:, None]) * size_kva
        return np.asarray(np.abs(self._curved(together + 0j)).sum(axis=0) / size_kva)
