"""The controller's report of a step: its promise, its prediction, and the plan behind them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.control.controller import Commitment
from cosim.control.disaggregation import Dispatch
from cosim.control.planning import TRAJECTORIES
from cosim.grid.limits import describe_limit
from cosim.messages import Report


def account(
    step: int, held: Commitment, dispatch: Dispatch, port_slices: Mapping[str, slice]
) -> Report:
    offer, promise, offset = held.offer, held.promise, step - held.offer.step
    watch = held.grids[0].model.circuit.watch
    binding = [
        (TRAJECTORIES[trajectory], *describe_limit(watch, number))
        for trajectory, promised_step, number in promise.binding
        if promised_step == offset
    ]
    kind_kw = [promise.kva[:, offset, ports].real.sum(axis=1) for ports in port_slices.values()]
    tables: dict[str, dict[str, list[Any]]] = {
        "nodes": {
            "predicted_pu": dispatch.predicted.voltage_pu.tolist(),
            "linear_pu": dispatch.linear.voltage_pu.tolist(),
        },
        "lines": {
            "predicted_a": np.abs(dispatch.predicted.phasors[watch.lines]).tolist(),
            "linear_a": np.abs(dispatch.linear.phasors[watch.lines]).tolist(),
        },
        "kinds": {"kind": list(port_slices), **_by_trajectory(np.transpose(kind_kw))},
        "binding": {
            column: [row[place] for row in binding]
            for place, column in enumerate(("trajectory", "limit", "place"))
        },
    }
    if not offset:
        planned_kw = held.plan.import_kw
        planned_kw[:, : len(held.grids)] = offer.lower_kw, offer.base_kw, offer.upper_kw
        for_steps = list(range(step, step + planned_kw.shape[1]))
        tables["plans"] = {"for_step": for_steps, **_by_trajectory(planned_kw)}
    figures = {
        "lower_kw": offer.lower_kw[offset],
        "base_kw": offer.base_kw[offset],
        "upper_kw": offer.upper_kw[offset],
        "predicted_kw": dispatch.predicted.import_kw,
        "linear_kw": dispatch.linear.import_kw,
        "withheld_kw": held.withheld_kw[offset],
        "load_forecast": held.grids[offset].model.point.loading.scale,
    }
    flags = tuple(sorted(promise.flags[offset] | dispatch.flags))
    return Report({name: float(value) for name, value in figures.items()}, flags, tables)


def _by_trajectory(values_kw: Any) -> dict[str, list[float]]:
    return {f"{name}_kw": row.tolist() for name, row in zip(TRAJECTORIES, values_kw, strict=True)}
