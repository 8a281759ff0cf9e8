"""The way back from labelled tables to a linear model, for what a user's function returns."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cosim.errors import InputError, did_you_mean
from cosim.grid.feeder import Feeder
from cosim.grid.limits import Limits
from cosim.grid.linear import OperatingPoint
from cosim.grid.models.restated import OwnRows, RestatedModel, root_pu
from cosim.grid.models.tables import Columns, LinearPowerFlow, tabulate

_EQUATIONS = (("A", "a"), ("B", "b"), ("D", "d"), ("W", "w"), ("A_squared", "a_squared"))
_KEYS = tuple(key for pair in _EQUATIONS for key in pair)
_SQUARED, _COMPLEX = {"A_squared", "a_squared"}, {"B", "b", "W", "w"}
_NAMED_LABELS = 3


def own_model(
    function: Callable[[LinearPowerFlow], Any],
    feeder: Feeder,
    point: OperatingPoint,
    limits: Limits,
) -> RestatedModel:
    """The fixed-point model at `point`, with the tables that `function` puts in its own's place."""
    base, columns, watch = (
        feeder.fixed_point_model(point),
        Columns(list(feeder.ports)),
        feeder.watch,
    )
    given = tabulate(feeder, point, base, limits)
    x0 = columns.x(point.kva)
    # The function may change what it is given, so the labels and values are noted first.
    axes = {key: list(getattr(given, key.removesuffix("_squared")).axes) for key in _KEYS}
    terms = {}
    for matrix, offset in _EQUATIONS[:-1]:
        terms[matrix] = getattr(given, matrix).to_numpy() @ x0
        terms[offset] = getattr(given, offset).to_numpy(copy=True)
    own = {key: _aligned(key, table, axes[key]) for key, table in _tables(function(given)).items()}
    terms |= {key: table @ x0 if table.ndim == 2 else table for key, table in own.items()}

    voltage_pu, voltage_rows, squared_about_pu = terms["A"] + terms["a"], own.get("A"), None
    if "A_squared" in own:
        squared_about_pu = voltage_pu = root_pu(terms["A_squared"] + terms["a_squared"])
        voltage_rows = own["A_squared"] / (2 * voltage_pu[:, None])
    phasors, phasor_rows = point.reading.phasors.copy(), []
    for span, matrix, offset in ((watch.lines, "B", "b"), (watch.windings, "W", "w")):
        phasors[span] = terms[matrix] + terms[offset]
        if matrix in own:
            parts = np.stack([own[matrix].real, own[matrix].imag], axis=1)
            phasor_rows.append((span, columns.by_input(parts)))
    phase_kw = terms["D"] + terms["d"]
    import_kw = float(phase_kw.sum()) if own.keys() & {"D", "d"} else point.reading.import_kw
    reading = replace(point.reading, voltage_pu=voltage_pu, phasors=phasors, import_kw=import_kw)
    rows = OwnRows(
        None if voltage_rows is None else columns.by_input(voltage_rows),
        tuple(phasor_rows),
        columns.by_input(own["D"]) if "D" in own else None,
    )
    return RestatedModel(base, replace(point, reading=reading), phase_kw, rows, squared_about_pu)


def _tables(returned: Any) -> Mapping[str, Any]:
    if isinstance(returned, LinearPowerFlow):
        unused = _SQUARED if returned.A_squared is None else {"A", "a"}
        return {key: getattr(returned, key) for key in _KEYS if key not in unused}
    if not isinstance(returned, Mapping):
        shown = "nothing" if returned is None else f"a {type(returned).__name__}"
        raise InputError(f'returned {shown}. Return a dict, such as {{"a": model.a + 0.01}}.')
    for key in returned:
        if key not in _KEYS:
            raise InputError(f'returned the key "{key}". The keys are {", ".join(_KEYS)}.')
    if returned.keys() & _SQUARED and returned.keys() & {"A", "a", *_SQUARED} != _SQUARED:
        raise InputError("must return A_squared and a_squared together, and then neither A nor a.")
    return returned


def _aligned(key: str, table: Any, axes: list[pd.Index]) -> Any:
    """The values in the order of `axes`. A table goes by its labels, and an array by position."""
    if isinstance(table, pd.Series | pd.DataFrame) and table.ndim == len(axes):
        orders = [_order(key, table.axes[axis], wanted, axis) for axis, wanted in enumerate(axes)]
        table = table.to_numpy()[np.ix_(*orders)]
    kind = complex if key in _COMPLEX else float
    try:
        values = np.array(table.toarray() if sp.issparse(table) else table, complex)
    except (TypeError, ValueError):
        raise InputError(f"returned {key} as a {type(table).__name__} of no numbers.") from None
    if values.shape != (shape := tuple(map(len, axes))):
        like = key.removesuffix("_squared")
        raise InputError(
            f"returned {key} with the shape {values.shape}. It needs {shape}, as model.{like} has."
        )
    for faulty, fault in (
        (~np.isfinite(values), "is not a finite number"),
        ((values.imag != 0) & (kind is float), "is complex, and must be real"),
    ):
        for place in np.argwhere(faulty)[:1]:
            labels = ", ".join(repr(axis[k]) for axis, k in zip(axes, place, strict=True))
            raise InputError(f"returned {key}, whose entry at {labels} {fault}.")
    return values.real.copy() if kind is float else values


def _order(key: str, given: pd.Index, wanted: pd.Index, axis: int) -> list[int]:
    place = {label: index for index, label in enumerate(given)}
    known, side = set(wanted), ("rows", "columns")[axis]
    missing = [label for label in wanted if label not in place]
    unknown = [label for label in place if label not in known]
    faults = {
        f"lacks the {side}": missing,
        f"has the unknown {side}": unknown,
        f"repeats the {side}": list(given[given.duplicated()]),
    }
    if said := [f"{fault} {_some(labels)}" for fault, labels in faults.items() if labels]:
        hint = did_you_mean(str(unknown[0]), map(str, missing[:1000])) if unknown else ""
        raise InputError(
            f"returned {key}, which {', and '.join(said)}.{hint} Label it like "
            f"model.{key.removesuffix('_squared')}, or return an array in that order."
        )
    return [place[label] for label in wanted]


def _some(labels: list[Any]) -> str:
    more = len(labels) - _NAMED_LABELS
    return ", ".join(map(repr, labels[:_NAMED_LABELS])) + f" and {more:,} more" * (more > 0)
