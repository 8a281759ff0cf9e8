"""The controller's report of a step: its promise, its prediction, and the plan behind them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.control.disaggregation import Dispatch
from cosim.control.economic import Course
from cosim.control.knowledge import Knowledge
from cosim.control.offering import Commitment
from cosim.grid.limits import describe_limit
from cosim.grid.watch import Watch
from cosim.messages import Offer, Report
from cosim.optimize.problem import BASE
from cosim.problems.epa import TRAJECTORIES
from cosim.problems.lasting_reserves import ConstantReserves


def account(
    step: int, made: Commitment, dispatch: Dispatch, port_slices: Mapping[str, slice]
) -> Report:
    offer, promise, offset = made.offer, made.promise, step - made.offer.step
    watch = made.grids[0].model.circuit.watch
    report = prediction_report(watch, dispatch, made.grids[offset].model.point.loading.scale)
    binding = [
        (TRAJECTORIES[trajectory], *describe_limit(watch, number))
        for trajectory, promised_step, number in promise.binding
        if promised_step == offset
    ]
    kind_kw = [promise.kva[:, offset, ports].real.sum(axis=1) for ports in port_slices.values()]
    tables: dict[str, dict[str, list[Any]]] = {
        **report.tables,
        "kinds": {"kind": list(port_slices), **_by_trajectory(np.transpose(kind_kw))},
        "planned_ports": _by_trajectory(promise.kva[:, offset].real),
        "binding": _binding_table(binding),
    }
    if not offset:
        planned_kw = made.plan.import_kw.copy()
        planned_kw[:, : len(made.grids)] = offer.lower_kw, offer.base_kw, offer.upper_kw
        # After a reserve's time, the outer trajectories only recover, and bound nothing.
        if made.plan.problem.terms(ConstantReserves):
            planned_kw[[0, 2], len(made.held.grids) :] = planned_kw[1, len(made.held.grids) :]
        for_steps = list(range(step, step + planned_kw.shape[1]))
        tables["plans"] = {"for_step": for_steps, **_by_trajectory(planned_kw)}
    figures = offer_figures(offer, step) | report.figures
    figures["withheld_kw"] = float(made.withheld_kw[offset])
    return Report(figures, tuple(sorted(promise.flags[offset] | dispatch.flags)), tables)


def course_account(known: Knowledge, course: Course, dispatch: Dispatch) -> Report:
    """Of a controller that makes no offers."""
    assert known.measured
    step, watch = known.measured.step, known.grid_model.feeder.watch
    report = prediction_report(watch, dispatch, known.forecasts.loadings(step, 1)[0].scale)
    binding = [(BASE, *describe_limit(watch, number)) for number in dispatch.binding]
    tables = report.tables | {"binding": _binding_table(binding)}
    if step == course.first_step:
        for_steps = list(range(step, step + len(course.import_kw)))
        tables["plans"] = {"for_step": for_steps, **_by_trajectory([course.import_kw] * 3)}
    return Report(report.figures, tuple(sorted(dispatch.flags)), tables)


def prediction_report(watch: Watch, dispatch: Dispatch, load_forecast: float) -> Report:
    """What any controller expects its set-points to do."""
    readings = {"predicted": dispatch.predicted, "linear": dispatch.linear}
    figures = {f"{name}_kw": float(one.import_kw) for name, one in readings.items()}
    tables: dict[str, dict[str, list[Any]]] = {
        "nodes": {f"{name}_pu": one.voltage_pu.tolist() for name, one in readings.items()},
        "lines": {
            f"{name}_a": np.abs(one.phasors[watch.lines]).tolist() for name, one in readings.items()
        },
    }
    return Report(figures | {"withheld_kw": 0.0, "load_forecast": load_forecast}, tables=tables)


def offer_figures(offer: Offer, step: int) -> dict[str, float]:
    bounds = {name: values for name, values in vars(offer).items() if name != "step"}
    return {k: float(v[step - offer.step]) for k, v in bounds.items() if v is not None}


def _binding_table(rows: list[tuple[str, str, str]]) -> dict[str, list[Any]]:
    columns = ("trajectory", "limit", "place")
    return {column: [row[place] for row in rows] for place, column in enumerate(columns)}


def _by_trajectory(values_kw: Any) -> dict[str, list[float]]:
    return {f"{name}_kw": row.tolist() for name, row in zip(TRAJECTORIES, values_kw, strict=True)}
