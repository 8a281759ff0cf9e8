"""Stored energy, temperatures and any other state that a device kind records."""

import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    add_band,
    add_limit,
    add_steps,
    kind_label,
    literal,
    new_figure,
    wrapped,
)
from cosim.report.view import View
from cosim.store.run import StoredRun

_UNITS = {"c": "\u00b0C", "kwh": "kWh", "kw": "kW", "kvar": "kvar", "pu": "pu", "h": "h"}
_DEVICE_COLOURS = (BLUE, GREEN, ORANGE, PURPLE, SKY, GREY)


def plot_states(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """Each kind's state at the end of each step, within its limits.

    A few devices get a line each; many get their range and mean. Of the first feeder, or the one
    named.
    """
    view = View(results, feeder)
    states = view.of(view.digest.states)
    if states.empty:
        raise InputError("no device here has a state to plot, such as energy or temperature.")
    panels = list(states.groupby(["kind", "state"], sort=False, observed=True))
    scales = [view.of(view.digest.state_scale(str(state))) for (_, state), _ in panels]
    scales = [s[s["kind"] == kind] for s, ((kind, _), _) in zip(scales, panels, strict=True)]
    titles = [_title(str(state), s) for s, ((_, state), _) in zip(scales, panels, strict=True)]
    figure = new_figure(view.clock.title, *titles, height=130 + 170 * len(panels))
    ends, lines = view.clock.edges[1:], 0
    for row, ((_, rows), scale) in enumerate(zip(panels, scales, strict=True), start=1):
        for name, own in rows.groupby("named", sort=False, observed=True):
            mean = view.series("sum", own) / view.series("count", own)
            label, colour = "Mean", INK
            if name:
                label, colour = wrapped(name, 28), _DEVICE_COLOURS[lines % len(_DEVICE_COLOURS)]
                lines += 1
            else:
                spread = view.series("min", own), view.series("max", own)
                ranked = ("lowest", "highest")
                add_band(figure, ends, *spread, "Devices", row=row, limit=view.limit, ends=ranked)
            add_steps(figure, ends, mean, label, colour, row=row, limit=view.limit)
        for value in {*scale["low"].dropna(), *scale["high"].dropna()}:
            add_limit(figure, view.clock.edges, value, "Limits", row=row)
    return figure


def _title(state: str, scale: pd.DataFrame) -> str:
    quantity, _, suffix = state.rpartition("_")
    if suffix not in _UNITS:
        quantity = state
    unit = _UNITS.get(suffix, "as recorded")
    if scale["scaled"].any():
        unit = "% of its range"
    elif scale["as_share"].any():
        unit = "% full"
    quantity = literal(quantity.replace("_", " "))
    return f"{kind_label(scale['kind'].iloc[0])}<br>{quantity} ({unit})"
