"""Equation (2) as labelled tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.errors import InputError
from cosim.grid.feeder import Feeder
from cosim.grid.limits import Limits
from cosim.grid.linear import LinearModel, OperatingPoint
from cosim.grid.models.network_tables import NetworkTables
from cosim.grid.models.restated import is_squared, root_pu
from cosim.grid.network import Loading, Port

MAX_ENTRIES = 200_000_000
ROWS_AT_ONCE = 128
_PHASES = pd.Index(["a", "b", "c"], name="phase")


class PowerFlowValues(NamedTuple):
    voltage_pu: "pd.Series[float]"
    current_a: "pd.Series[complex]"
    import_kw: "pd.Series[float]"
    """By phase."""


@dataclass(frozen=True, eq=False, repr=False)
class LinearPowerFlow:
    """v = A x + a in pu, i = B x + b in amps, and the import by phase p = D x + d in kW.

    x is what the ports inject on top of the feeder's own loads, which a, b and d hold. Its labels
    are ("p_kw", port) and ("q_kvar", port). B and b are complex, because a linear magnitude would
    be wrong once a flow reverses: take `abs` last.
    """

    A: pd.DataFrame
    a: "pd.Series[float]"
    B: pd.DataFrame
    b: "pd.Series[complex]"
    D: pd.DataFrame
    d: "pd.Series[float]"
    x0: "pd.Series[float]"
    """x at the operating point."""
    controls: Mapping[str, str]
    """The positions of regulators and capacitors, which the model holds."""
    W: pd.DataFrame
    """With `w`, the complex amps W x + w in each transformer winding."""
    w: "pd.Series[complex]"
    network: NetworkTables
    """Its admittances, branches, loads and limits."""
    A_squared: pd.DataFrame | None
    """With `a_squared`, for a model that is linear in v². A and a are then its tangent at x0."""
    a_squared: "pd.Series[float] | None"
    _solver: "_Solver"

    def predict(self, x: Any) -> PowerFlowValues:
        """The linear model at `x`: a Series labelled like `x0`, or an array in its order."""
        x = self._checked(x)
        if self.A_squared is None or self.a_squared is None:
            voltage_pu = self.A @ x + self.a
        else:
            squared = self.A_squared @ x + self.a_squared
            voltage_pu = pd.Series(root_pu(squared.to_numpy()), squared.index)
        return PowerFlowValues(voltage_pu, self.B @ x + self.b, self.D @ x + self.d)

    def solve(self, x: Any) -> PowerFlowValues:
        """OpenDSS's nonlinear power flow at `x`, labelled alike, to compare with `predict`."""
        p_kw, q_kvar = self._checked(x).to_numpy().reshape(2, -1)
        voltage_pu, amps, phase_kw = self._solver.solve(p_kw + 1j * q_kvar)
        return PowerFlowValues(
            pd.Series(voltage_pu, self.a.index),
            pd.Series(amps, self.b.index),
            pd.Series(phase_kw, _PHASES),
        )

    def __repr__(self) -> str:
        return (
            f"<LinearPowerFlow: {len(self.a)} voltages, {len(self.b)} currents and 3 imports, "
            f"from the p and q of {len(self.x0) // 2} ports>"
        )

    def _checked(self, x: Any) -> "pd.Series[float]":
        labels = self.x0.index
        if isinstance(x, pd.Series) and len(x) == len(labels) and set(x.index) == set(labels):
            x = x.reindex(labels)
        elif isinstance(x, pd.Series) or np.shape(x) != labels.shape:
            raise InputError(f"x: needs the {len(labels)} entries of x0. Change a copy of that.")
        if np.iscomplexobj(x) or not np.isfinite(np.asarray(x, float)).all():
            raise InputError("x: must hold finite real numbers, in kW and kvar.")
        return pd.Series(np.asarray(x, float), labels)


class Columns:
    """A model's inputs repeat a port that two devices share. Its tables name it once."""

    def __init__(self, inputs: list[Port]) -> None:
        self.ports = list(dict.fromkeys(inputs))
        column = {port: index for index, port in enumerate(self.ports)}
        self.of_input = np.array([column[port] for port in inputs], int)
        self.first_input = np.unique(self.of_input, return_index=True)[1]

    def side_by_side(self, gradient: Complexes) -> Any:
        own = gradient[..., self.first_input]
        return np.concatenate([own.real, own.imag], axis=-1)

    def by_input(self, matrix: Any) -> Complexes:
        """The reverse of `side_by_side`."""
        p_part, q_part = np.split(matrix, 2, axis=-1)
        return np.asarray((p_part + 1j * q_part)[..., self.of_input])

    def x(self, kva: Complexes) -> Any:
        summed = np.zeros(len(self.ports), complex)
        np.add.at(summed, self.of_input, kva)
        return np.concatenate([summed.real, summed.imag])


class _Solver:
    """A feeder that others may use too, at the loading and the positions of one model."""

    def __init__(self, feeder: Feeder, loading: Loading, columns: Columns) -> None:
        self._feeder, self._loading, self._columns = feeder, loading, columns
        self._settings = feeder.settings

    def solve(self, kva: Complexes) -> tuple[Any, Any, Any]:
        feeder, columns = self._feeder, self._columns
        by_input = np.zeros(len(columns.of_input), complex)
        by_input[columns.first_input] = kva
        found = feeder.settings
        feeder.hold(self._settings)
        try:
            point = feeder.solve(self._loading, by_input)
            reading, phase_kw = point.reading, feeder.fixed_point_model(point).phase_import_kw()
            return reading.voltage_pu, reading.phasors[feeder.watch.lines], phase_kw
        finally:
            feeder.hold(found)


def tabulate(
    feeder: Feeder, point: OperatingPoint, model: LinearModel, limits: Limits
) -> LinearPowerFlow:
    """`model` has the feeder's ports as its inputs, and `point` is the power flow's solution."""
    watch, columns = feeder.watch, Columns(list(feeder.ports))
    nodes = pd.Index(watch.voltage_names, name="node")
    currents = watch.windings.stop
    if (len(nodes) + 2 * currents) * 2 * len(columns.ports) > MAX_ENTRIES:
        raise InputError(
            f"ports: {len(columns.ports):,} ports by {len(nodes):,} voltages would need gigabytes. "
            "Name the ports that you need."
        )
    labels = pd.MultiIndex.from_product(
        [["p_kw", "q_kvar"], [str(port) for port in columns.ports]], names=["power", "port"]
    )
    voltage_rows, current_rows = [], []
    for first in range(0, max(len(nodes), currents), ROWS_AT_ONCE):
        rows = (np.arange(count)[first : first + ROWS_AT_ONCE] for count in (len(nodes), currents))
        voltage, current = map(columns.side_by_side, model.gradients(*rows))
        voltage_rows.append(voltage)
        current_rows.append(current[:, 0] + 1j * current[:, 1])
    x0, reading = columns.x(point.kva), model.point.reading

    def equation(matrix: Any, at_x0: Any, index: pd.Index) -> Any:
        return pd.DataFrame(matrix, index, labels), pd.Series(at_x0 - matrix @ x0, index)

    def of_currents(span: slice, name: str) -> Any:
        index = pd.Index(watch.phasor_names[span], name=name)
        return equation(by_current[span], reading.phasors[span], index)

    by_voltage, by_current = np.concatenate(voltage_rows), np.concatenate(current_rows)
    voltage_pu, by_phase = reading.voltage_pu, model.phase_import_gradients()
    squared = None, None
    if is_squared(model):
        squared = equation(2 * voltage_pu[:, None] * by_voltage, voltage_pu**2, nodes)
    (A, a), (B, b) = equation(by_voltage, voltage_pu, nodes), of_currents(watch.lines, "conductor")
    W, w = of_currents(watch.windings, "winding")
    D, d = equation(columns.side_by_side(by_phase), model.phase_import_kw(), _PHASES)
    network, solver = NetworkTables(feeder, point, limits), _Solver(feeder, point.loading, columns)
    controls = dict(feeder.settings)
    return LinearPowerFlow(
        A, a, B, b, D, d, pd.Series(x0, labels), controls, W, w, network, *squared, solver
    )
