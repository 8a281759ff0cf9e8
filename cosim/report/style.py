"""The look that all charts share: colours, axes, step lines and bands."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray

from cosim.report.sketch import Sketch, is_sketching
from cosim.report.thinning import MAX_POINTS, extremes, run_starts

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
SKY, VERMILION, INK, GREY = "#56B4E9", "#D55E00", "#1B2430", "#7A8594"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK, GREY)
DASHES = ("solid", "dash", "dot")
DIVERGING = ("#053061", "#4393C3", "#D5D8DC", "#F1A340", "#8C3B04")

_DENSE_POINTS = 300  # beyond which full lines would merge
# An x title must fit a journal's column. It is markup already, so it breaks only at spaces.
_TITLE_LINES = textwrap.TextWrapper(36, break_long_words=False, break_on_hyphens=False)
_AXIS = {
    "automargin": True,
    "gridcolor": "#E9ECF0",
    "zerolinecolor": "#C5CBD3",
    "zerolinewidth": 1,
    "linecolor": "#C5CBD3",
    "exponentformat": "power",
    "minexponent": 5,
    "separatethousands": True,
    "title": {"standoff": 8, "font": {"size": 13}},
}
_TEMPLATE = {
    "layout": {
        "font": {"family": "Segoe UI, Helvetica, Arial, sans-serif", "size": 12, "color": INK},
        "colorway": PALETTE,
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 56, "r": 16, "t": 36, "b": 44},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "tracegroupgap": 0},
        "hoverlabel": {"namelength": -1},
        "xaxis": _AXIS | {"showline": True, "ticks": "outside", "tickcolor": "#C5CBD3"},
        "yaxis": _AXIS | {"hoverformat": ",.6~g", "ticklabelstandoff": 4},
    }
}
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


def literal(name: object) -> str:
    """A name that Plotly shows as it is: not as markup, a hover template or TeX."""
    return str(name).translate(_ENTITIES)


def shortened(name: object, most: int = 24) -> str:
    """As `literal`, and short enough for a narrow chart. Long names differ at either end."""
    text, half = str(name), (most - 1) // 2
    return literal(text if len(text) <= most else f"{text[:half]}\u2026{text[-half:]}")


def wrapped(value: object, width: int = 36) -> str:
    """As `literal`, on several lines."""
    return "<br>".join(map(literal, textwrap.wrap(str(value), width)))


def kind_label(kind: object) -> str:
    name = str(kind).replace("_", " ")
    return literal(name.upper() if name in ("pv", "hvac", "ev") else name[:1].upper() + name[1:])


def colour_of(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def translucent(colour: str, opacity: float = 0.18) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


@dataclass(frozen=True, eq=False)
class Clock:
    """A time axis."""

    edges: NDArray[np.str_]
    """The start of each step, and then the end of the last."""
    title: str

    @classmethod
    def of(cls, starts: "pd.Series[Any]", step_minutes: float, beyond: int = 0) -> "Clock":
        """`starts` may repeat. `beyond` adds steps after the last one."""
        first, count = pd.Timestamp(starts.iloc[0]), starts.nunique() + beyond + 1
        edges = pd.date_range(first, periods=count, freq=pd.Timedelta(minutes=step_minutes))
        zone = str(first.tz) if first.tz else "local"
        # Plotly knows no zones, and a wall clock that is put back would fold the chart.
        if (offset := first.utcoffset()) is not None:
            fixed = edges.tz_convert(timezone(offset))
            shifts = (fixed.tz_localize(None) != edges.tz_localize(None)).any()
            if shifts or zone.startswith("Etc/"):  # whose signs are the reverse of the usual
                zone = str(fixed.tz)
            edges = fixed.tz_localize(None)
        stamps = np.datetime_as_string(edges.to_numpy(), unit="s" if step_minutes % 1 else "m")
        return cls(np.char.replace(stamps, "T", " "), f"Time ({literal(zone)})")


def new_figure(x_title: str, *y_titles: str, height: int | None = None) -> go.Figure:
    """A panel for each y title, one above another on a shared x axis. Titles end in a (unit)."""
    rows = len(y_titles)
    height = height or 200 + 170 * rows
    layout = {"template": _TEMPLATE, "height": height}
    if is_sketching.get():
        figure = Sketch(rows, 32 / height, layout)
    else:
        figure = go.Figure(layout=layout)
        figure.set_subplots(rows, 1, shared_xaxes=True, vertical_spacing=32 / height)
    lines = (part for line in x_title.split("<br>") for part in _TITLE_LINES.wrap(line))
    ends = ["", *range(2, rows + 1)]
    titles = {f"yaxis{end}_title_text": title for end, title in zip(ends, y_titles, strict=True)}
    return figure.update_layout(**titles, **{f"xaxis{ends[-1]}_title_text": "<br>".join(lines)})


def add_steps(
    figure: go.Figure,
    edges: ArrayLike,
    values: ArrayLike,
    name: str,
    colour: str = INK,
    *,
    row: int = 1,
    dash: str = "solid",
    width: float = 2,
    limit: int = MAX_POINTS,
    **trace: Any,
) -> None:
    """A value that holds through each step, where `edges` has one entry more than `values`.

    With as many edges as values, they are values at those instants, joined by straight lines.
    """
    x, series, kept = np.asarray(edges), np.asarray(values, dtype=float), extremes(values, limit)
    held, width = len(x) > len(series), width / 2 if len(series) > _DENSE_POINTS else width
    figure.add_scatter(
        x=x[np.r_[kept, -1] if held else kept],
        y=series[np.r_[kept, -1] if held else kept],
        mode="lines" if len(x) > 1 else "markers",
        line={"color": colour, "dash": dash, "width": width, "shape": "hv" if held else "linear"},
        row=row,
        col=1,
        **_in_legend(figure, name) | trace,
    )
    figure.update_layout(hovermode="x unified")


def add_band(
    figure: go.Figure,
    edges: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    name: str,
    colour: str = BLUE,
    *,
    row: int = 1,
    limit: int = MAX_POINTS,
    ends: Sequence[str] = ("lower", "upper"),
) -> None:
    """The area between two step lines. When thinned, it covers every step's band."""
    low, high = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    x, starts = np.asarray(edges), run_starts(len(low), limit)
    if len(starts) < len(low):
        x = x[np.r_[starts, -1]]
        low, high = np.fmin(low, high), np.fmax(low, high)
        low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    filled = {"fill": "tonexty", "fillcolor": translucent(colour)}
    fills: list[dict[str, Any]] = [{"showlegend": False}, filled]
    for end, values, fill in zip(ends, (low, high), fills, strict=True):
        hover = {"hovertemplate": f"{name}, {end}: %{{y}}<extra></extra>"}
        add_steps(figure, x, values, name, colour, row=row, width=1, limit=limit, **fill | hover)


def add_limit(figure: go.Figure, x: ArrayLike, value: float, name: str, *, row: int = 1) -> None:
    """A dashed level across the range of `x`."""
    figure.add_scatter(
        x=np.asarray(x)[[0, -1]],
        y=[value, value],
        mode="lines",
        line={"color": VERMILION, "dash": "dash", "width": 1.25},
        hoverinfo="skip",
        row=row,
        col=1,
        **_in_legend(figure, name),
    )


def add_flags(
    figure: go.Figure,
    edges: ArrayLike,
    values: ArrayLike,
    flagged: ArrayLike,
    name: str,
    *,
    row: int = 1,
    limit: int = MAX_POINTS,
) -> None:
    """A cross on the value in the middle of each flagged step."""
    series, steps = np.asarray(values, dtype=float), np.flatnonzero(flagged)
    if not len(steps):
        return
    steps, times = steps[extremes(series[steps], limit)], np.asarray(edges, "datetime64[s]")
    figure.add_scatter(
        x=np.datetime_as_string(times[steps] + (times[steps + 1] - times[steps]) // 2),
        y=series[steps],
        mode="markers",
        marker={"symbol": "x", "color": VERMILION, "size": 8 if len(steps) < 100 else 4},
        hoverinfo="skip",
        row=row,
        col=1,
        **_in_legend(figure, name),
    )


def add_slider(
    figure: go.Figure,
    positions: Sequence[tuple[str, dict[str, list[Any]], dict[str, Any]]],
    traces: list[int],
    active: int = 0,
) -> None:
    """Each position is a label, a value of each attribute for each of `traces`, and a layout."""
    _, data, layout = positions[active]
    figure.plotly_update(data, layout, traces)
    steps = [
        {"label": label, "method": "update", "args": [data, layout, traces]}
        for label, data, layout in positions
    ]
    unlabelled = {"font": {"color": "rgba(0,0,0,0)"}, "ticklen": 0, "minorticklen": 0}
    look = unlabelled | {"currentvalue": {"font": {"color": INK}}, "pad": {"t": 55}}
    figure.update_layout(sliders=[{"steps": steps, "active": active, **look}])


def _in_legend(figure: go.Figure, name: str) -> dict[str, Any]:
    """Traces of one name share an entry."""
    listed = any(trace.name == name and trace.showlegend for trace in figure.data)
    return {"name": name, "legendgroup": name, "showlegend": not listed}
