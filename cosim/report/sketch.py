"""A figure that is only ever written as JSON, for the page of a run.

Plotly checks each property as it is set, which takes longer than a small run. A `Sketch` takes the
few calls that our charts make, and gives the JSON that Plotly would. The tests compare the two.
"""

import re
from base64 import b64encode
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partialmethod
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from plotly.io.json import to_json_plotly

is_sketching = ContextVar("is_sketching", default=False)
_SEPARATORS = re.compile(r"[._\[\]]+")
_UNDERSCORED = ("error_x", "error_y", "paper_bgcolor", "plot_bgcolor")
_PLAIN_LISTS = ("range", "domain")


@contextmanager
def sketching() -> Iterator[None]:
    """Meanwhile, `new_figure` gives sketches."""
    token = is_sketching.set(True)
    try:
        yield
    finally:
        is_sketching.reset(token)


class Sketch:
    """Panels one above another, as `make_subplots` lays them out with a shared x axis."""

    def __init__(self, rows: int, spacing: float, layout: Mapping[str, Any]) -> None:
        self._rows, self.layout = rows, dict(layout)
        self._traces: list[dict[str, Any]] = []
        height = (1 - spacing * (rows - 1)) / rows
        for row in range(1, rows + 1):
            bottom, number = (rows - row) * (height + spacing), _numbered(row)
            shared = {"matches": f"x{_numbered(rows)}", "showticklabels": False}
            x_axis = {"anchor": f"y{number}", "domain": [0.0, 1.0]}
            self.layout[f"xaxis{number}"] = x_axis | (shared if row < rows else {})
            domain = [bottom, min(bottom + height, 1.0)]
            self.layout[f"yaxis{number}"] = {"anchor": f"x{number}", "domain": domain}

    @property
    def data(self) -> list[SimpleNamespace]:
        unset = dict.fromkeys(("name", "showlegend"))
        return [SimpleNamespace(**unset | trace) for trace in self._traces]

    def _add_trace(self, kind: str, row: int | None = None, col: int = 1, **trace: Any) -> Self:
        axes = {"xaxis": f"x{_numbered(row)}", "yaxis": f"y{_numbered(row)}"} if row else {}
        self._traces.append(_updated({"type": kind}, trace | axes))
        return self

    add_scatter = partialmethod(_add_trace, "scatter")
    add_bar = partialmethod(_add_trace, "bar")

    def add_shape(self, **shape: Any) -> Self:
        self.layout.setdefault("shapes", []).append(_updated({}, shape))
        return self

    def add_vline(self, x: float, **shape: Any) -> Self:
        return self.add_shape(
            type="line", x0=x, x1=x, xref="x", y0=0, y1=1, yref="y domain", **shape
        )

    def update_layout(self, **changes: Any) -> Self:
        _updated(self.layout, changes)
        return self

    def _update_axes(self, axis: str, row: int | None = None, **changes: Any) -> Self:
        for each in range(1, self._rows + 1):
            if row in (None, each):
                _updated(self.layout[f"{axis}{_numbered(each)}"], changes)
        return self

    update_xaxes = partialmethod(_update_axes, "xaxis")
    update_yaxes = partialmethod(_update_axes, "yaxis")

    def plotly_update(
        self, data: Mapping[str, list[Any]], layout: Mapping[str, Any], traces: list[int]
    ) -> None:
        for place, trace in enumerate(traces):
            _updated(self._traces[trace], {k: v[place % len(v)] for k, v in data.items()})
        _updated(self.layout, layout)

    def to_json(self) -> str:
        return str(to_json_plotly({"data": self._traces, "layout": self.layout}, engine="json"))


def _numbered(row: int) -> str:
    return str(row) if row > 1 else ""


def _updated(properties: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A key may be a path, such as `line_width` or `shapes[0].x0`. None unsets it."""
    for path, value in changes.items():
        *parents, key = [path] if path in _UNDERSCORED else _SEPARATORS.split(path)
        owner: Any = properties
        for parent in parents:
            owner = owner[int(parent)] if parent.isdigit() else owner.setdefault(parent, {})
        if key == "title" and isinstance(value, str):
            value = {"text": value}
        if value is None:
            owner.pop(key, None)
        elif isinstance(value, dict):
            owner[key] = _updated(owner.get(key, {}), value)
        else:
            owner[key] = _written(key, value)
    return properties


def _written(key: str, value: Any) -> Any:
    if key == "colorscale" and not isinstance(value, str) and isinstance(value[0], str):
        return [[place / (len(value) - 1), colour] for place, colour in enumerate(value)]
    if not isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value
    array = np.asarray(value)
    if key in _PLAIN_LISTS or array.dtype.kind not in "fiu" or array.ndim > 1 or not array.size:
        return array.copy()
    if array.dtype.kind != "f" and array.itemsize == 8:  # which JavaScript's arrays do not hold
        fitting = (k for k in (np.int8, np.int16, np.int32) if (array.astype(k) == array).all())
        array = array.astype(next(fitting, np.float64))
    return {"dtype": array.dtype.str[1:], "bdata": b64encode(array.tobytes()).decode()}
