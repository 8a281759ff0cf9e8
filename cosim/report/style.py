"""The look that all charts share: colours, axes, step lines and bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray
from plotly.subplots import make_subplots

from cosim.report.thinning import MAX_POINTS, extremes, run_starts

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
SKY, VERMILION, INK, GREY = "#56B4E9", "#D55E00", "#1B2430", "#7A8594"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK, GREY)
DIVERGING = ("#053061", "#4393C3", "#D5D8DC", "#F1A340", "#8C3B04")

_AXIS = {
    "automargin": True,
    "gridcolor": "#E9ECF0",
    "zerolinecolor": "#C5CBD3",
    "zerolinewidth": 1,
    "linecolor": "#C5CBD3",
    "exponentformat": "power",
    "minexponent": 6,
    "separatethousands": True,
    "title": {"standoff": 8, "font": {"size": 13}},
}
_TEMPLATE = go.layout.Template(
    layout={
        "font": {"family": "Segoe UI, Helvetica, Arial, sans-serif", "size": 12, "color": INK},
        "colorway": PALETTE,
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 56, "r": 16, "t": 36, "b": 44},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
        "xaxis": _AXIS | {"showline": True, "ticks": "outside", "tickcolor": "#C5CBD3"},
        "yaxis": _AXIS | {"hoverformat": ",.6~g"},
    }
)
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


def literal(name: object) -> str:
    """A name that Plotly shows as it is: not as markup, a hover template or TeX."""
    return str(name).translate(_ENTITIES)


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
            if (fixed.tz_localize(None) != edges.tz_localize(None)).any():
                zone = str(fixed.tz)
            edges = fixed.tz_localize(None)
        stamps = np.datetime_as_string(edges.to_numpy(), unit="s" if step_minutes % 1 else "m")
        return cls(np.char.replace(stamps, "T", " "), f"Time ({literal(zone)})")


def new_figure(x_title: str, *y_titles: str, height: int | None = None) -> go.Figure:
    """A panel for each y title, one above another on a shared x axis. Titles end in a (unit)."""
    rows = len(y_titles)
    figure = make_subplots(rows, 1, shared_xaxes=True, vertical_spacing=0.1 / rows)
    figure.update_layout(template=_TEMPLATE, height=height or 200 + 170 * rows)
    for row, title in enumerate(y_titles, start=1):
        figure.update_yaxes(title_text=title, row=row)
    return figure.update_xaxes(title_text=x_title, row=rows)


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
    """A value that holds through each step. `edges` has one entry more than `values`."""
    series, kept = np.asarray(values, dtype=float), extremes(values, limit)
    figure.add_scatter(
        x=np.asarray(edges)[np.r_[kept, len(series)]],
        y=series[np.r_[kept, -1]],
        mode="lines",
        line={"color": colour, "dash": dash, "width": width, "shape": "hv"},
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
    starts = run_starts(len(low), limit)
    if len(starts) < len(low):
        low, high = np.fmin(low, high), np.fmax(low, high)
        low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    kept = np.asarray(edges)[np.r_[starts, len(np.asarray(lower))]]
    fills = ({"showlegend": False}, {"fill": "tonexty", "fillcolor": translucent(colour)})
    for end, values, fill in zip(ends, (low, high), fills, strict=True):
        hover = {"hovertemplate": f"{name}, {end}: %{{y}}<extra></extra>"}
        add_steps(figure, kept, values, name, colour, row=row, width=1, limit=limit, **fill | hover)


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


def _in_legend(figure: go.Figure, name: str) -> dict[str, Any]:
    """Traces of one name share an entry."""
    listed = any(trace.name == name and trace.showlegend for trace in figure.data)
    return {"name": name, "legendgroup": name, "showlegend": not listed}
