"""The most loaded lines and transformers, by name."""

import numpy as np
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.style import GREEN, PURPLE, VERMILION, literal, new_figure, shortened
from cosim.report.view import View
from cosim.store.run import StoredRun

_COLOURS = {"Line": GREEN, "Transformer": PURPLE}


def plot_loadings(results: StoredRun, feeder: str | None = None, count: int = 8) -> go.Figure:
    """The `count` most loaded lines, and as many transformers, each at its peak of the run.

    Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    if count < 1:
        raise InputError(f"count: give 1 or more, not {count}.")
    peaks = view.of(results._digest.peak_loadings).groupby("kind").head(count)
    if peaks.empty:
        raise InputError("no line or transformer here has a rating, so there is no loading.")
    peaks = peaks.sort_values("kind", kind="stable").assign(row=np.arange(len(peaks)))
    title, height = view.titled("Peak current (% of rating)"), max(110 + 22 * len(peaks), 260)
    figure = new_figure(title, "", height=height)
    for kind, rows in peaks.groupby("kind"):
        percent = 100 * rows["loading"].to_numpy(float)
        figure.add_bar(
            x=percent,
            y=rows["row"].to_numpy(),
            orientation="h",
            name=f"{kind}s",
            marker_color=_COLOURS[str(kind)],
            text=[f"{value:,.0f}%" for value in percent],
            textposition="outside",
            cliponaxis=False,
            constraintext="none",
            hovertext=[
                f"{literal(row['name'])}, {row['where']}: {row['current_a']:,.1f} A of "
                f"{row['rating_a']:,.1f} A at step {row['step']}"
                for _, row in rows.iterrows()
            ],
            hoverinfo="text",
        )
    rating = {"color": VERMILION, "dash": "dash", "width": 1.25}
    figure.add_vline(100, line=rating, layer="below", name="Rating", showlegend=True)
    figure.update_xaxes(range=[0, 120 * max(peaks["loading"].max(), 0.9)])
    names = [shortened(name, 17) for name in peaks["name"]]
    figure.update_yaxes(tickvals=peaks["row"], ticktext=names, showgrid=False, zeroline=False)
    figure.update_yaxes(range=[max(len(peaks), 6) - 0.4, -0.6])
    return figure.update_layout(showlegend=True, barmode="overlay", bargap=0.3)
