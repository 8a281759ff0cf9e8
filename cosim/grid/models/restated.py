"""A linear model that need not be exact at its operating point, and may have its own rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Indices
from cosim.grid.linear import LinearModel, OperatingPoint, along
from cosim.grid.watch import Reading

LEAST_PU = 1e-3
"""Where a model in v² predicts less, the feeder has long collapsed."""


class OwnRows(NamedTuple):
    """Gradients that take the place of a model's own. The last axis is that of the ports."""

    voltages: Complexes | None = None
    phasors: tuple[tuple[slice, Complexes], ...] = ()
    """For some spans of a reading's phasors, each shaped (phasors, 2, ports)."""
    phase_imports: Complexes | None = None


class RestatedModel(LinearModel):
    """The slopes of another model or `rows`, through `point.reading`, which is this model's value.

    With `squared_about_pu`, it is v² that is linear: a voltage's slope counts twice that value.
    `gradients` then gives the tangents at `point`, and `voltage_room_pu` keeps a limit exact.
    """

    def __init__(
        self,
        slopes: LinearModel,
        point: OperatingPoint,
        phase_import_kw: Floats,
        rows: OwnRows | None = None,
        squared_about_pu: Floats | None = None,
    ) -> None:
        super().__init__(slopes.circuit, point, slopes.response)
        self._base, self._phase_import_kw, self._rows = slopes, phase_import_kw, rows or OwnRows()
        self.squared_about_pu = squared_about_pu
        self.reactive_import_gradient = slopes.reactive_import_gradient
        by_phase = self._rows.phase_imports
        self.import_gradient = slopes.import_gradient if by_phase is None else by_phase.sum(axis=0)

    def through(self, point: OperatingPoint) -> "RestatedModel":
        phase_kw = LinearModel(self.circuit, point, self.response).phase_import_kw()
        return RestatedModel(self._base, point, phase_kw, self._rows, self.squared_about_pu)

    def _predict_from(self, points: Sequence[OperatingPoint], kva: Complexes) -> list[Reading]:
        readings = self._base._predict_from(points, kva)
        return [
            self._restated(reading, at.reading, one - at.kva)
            for reading, at, one in zip(readings, points, kva, strict=True)
        ]

    def _restated(self, reading: Reading, start: Reading, change_kva: Complexes) -> Reading:
        voltage_pu, phasors, rows = reading.voltage_pu, reading.phasors, self._rows
        if rows.voltages is not None:
            voltage_pu = start.voltage_pu + along(rows.voltages, change_kva)
        if self.squared_about_pu is not None:
            rise = 2 * self.squared_about_pu * (voltage_pu - start.voltage_pu)
            voltage_pu = root_pu(start.voltage_pu**2 + rise)
        for span, gradient in rows.phasors:
            phasors[span] = start.phasors[span] + along(gradient, change_kva) @ [1, 1j]
        import_kw = start.import_kw + float(along(self.import_gradient, change_kva))
        return replace(reading, voltage_pu=voltage_pu, phasors=phasors, import_kw=import_kw)

    def gradients(self, voltages: Indices, phasors: Indices) -> tuple[Complexes, Complexes]:
        own = self._rows.voltages
        voltage, phasor = self._base.gradients(voltages if own is None else voltages[:0], phasors)
        if own is not None:
            voltage = own[voltages]
        if self.squared_about_pu is not None:
            scale = self.squared_about_pu / self.point.reading.voltage_pu
            voltage = voltage * scale[voltages, None]
        for span, gradient in self._rows.phasors:
            inside = (phasors >= span.start) & (phasors < span.stop)
            phasor[inside] = gradient[phasors[inside] - span.start]
        return voltage, phasor

    def voltage_room_pu(self, voltages: Indices, limit_pu: Floats) -> Floats:
        if self.squared_about_pu is None:
            return super().voltage_room_pu(voltages, limit_pu)
        present_pu = self.point.reading.voltage_pu[voltages]
        return np.asarray((np.maximum(limit_pu, 0) ** 2 - present_pu**2) / (2 * present_pu))

    def phase_import_gradients(self) -> Complexes:
        own = self._rows.phase_imports
        return self._base.phase_import_gradients() if own is None else own

    def phase_import_kw(self) -> Floats:
        return self._phase_import_kw


def root_pu(squared: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(squared, LEAST_PU**2)))


def is_squared(model: LinearModel) -> bool:
    """Whether the model is linear in v², and not in v."""
    return isinstance(model, RestatedModel) and model.squared_about_pu is not None
