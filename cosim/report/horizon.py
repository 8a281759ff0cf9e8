"""The receding horizon: each plan beside what then happened."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.style import BLUE, GREY, INK, ORANGE, add_slider, new_figure, translucent
from cosim.report.view import View
from cosim.store.run import StoredRun

_PLANNED_STEPS = 36_000  # in all the slider's positions together
_WHOLE_RUN_HORIZONS = 5  # a run no longer than this stays in view while the plan moves over it
_PLAN: dict[str, dict[str, Any]] = {
    "lower_kw": {"name": "Planned lower", "showlegend": False},
    "upper_kw": {"name": "Planned interval", "fill": "tonexty", "fillcolor": translucent(BLUE)},
    "base_kw": {"name": "Planned base", "line_dash": "dot", "line_width": 2},
}
_OUTCOME: dict[str, dict[str, Any]] = {
    "lower_kw": {"name": "Later offered", "legendgroup": "offer", "showlegend": False},
    "upper_kw": {"name": "Later offered", "legendgroup": "offer"},
    "actual_kw": {"name": "Delivered", "line_color": INK, "line_width": 2},
}


def plot_horizon(results: StoredRun, feeder: str | None = None, step: int = 0) -> go.Figure:
    """A plan over its horizon, beside what was later offered and delivered, with a slider.

    The slider starts at the plan that covers `step`. In a long run it holds a sample of the plans.
    """
    view = View(results, feeder)
    if not 0 <= step < view.count:
        raise InputError(f"step: no step {step}. Give one from 0 to {view.count - 1}.")
    made = view.of(view.digest.plans)
    if made.empty:
        raise InputError("this controller recorded no plans, so there is no horizon to plot.")
    starts, length = np.sort(made["step"].to_numpy(int)), int(made["length"].max())
    room = _PLANNED_STEPS // view.feeders if view.count <= view.limit else 2 * view.limit
    first = int(starts[starts <= step][-1])
    shown = sorted({first, *view.digest.sample(starts.tolist(), room // (length + 1))})
    plans = view.of(view.digest.rows_at("plans", shown))
    clock = view.clock_beyond(length)
    edges, figure = clock.edges, new_figure(clock.title, "Import (kW)", height=420)
    step_ms = results.summary["step_minutes"] * 60_000
    for column, look in _PLAN.items():
        figure.add_scatter(
            dx=step_ms,
            mode="lines",
            line={"color": BLUE, "width": 1, "shape": "hv"},
            legendgroup="base" if column == "base_kw" else "plan",
            hovertemplate=f"Planned {column.removesuffix('_kw')}: %{{y}}<extra></extra>",
            **look,
        )
    _add_outcome(figure, view, shown, length)
    figure.add_shape(
        type="rect",
        yref="paper",
        y0=0,
        y1=1,
        fillcolor=translucent(ORANGE, 0.25),
        line_width=0,
        layer="below",
        name="Promised by this plan",
        showlegend=True,
    )
    promised_until = dict(zip(starts, [*starts[1:], view.count], strict=True))
    whole = view.count <= _WHOLE_RUN_HORIZONS * length
    last_edge = int(plans["for_step"].max()) + 1
    positions = []
    for start, plan in zip(shown, (rows for _, rows in plans.groupby("step")), strict=True):
        window = (0, last_edge) if whole else (start, start + length)
        layout = {
            "shapes[0].x0": str(edges[start]),
            "shapes[0].x1": str(edges[promised_until[start]]),
            "xaxis.range": edges[list(window)].tolist(),
        }
        values_kw = plan[list(_PLAN)].to_numpy().round(3).T
        data = {"x0": [str(edges[start])] * 3, "y": np.c_[values_kw, values_kw[:, -1]].tolist()}
        positions.append((f"Plan of step {start}, {edges[start]}", data, layout))
    figure.update_layout(xaxis_type="date", yaxis_range=_range_kw(plans, view.steps))
    add_slider(figure, positions, traces=[0, 1, 2], active=shown.index(first))
    return figure.update_layout(hovermode="x unified")


def _add_outcome(figure: go.Figure, view: View, starts: list[int], length: int) -> None:
    """Every step that a shown plan covers, unthinned, with gaps between."""
    covered = np.unique(np.add.outer(starts, np.arange(length + 1)))
    covered = covered[covered <= view.count]
    drawn = np.union1d(covered, covered[covered < view.count] + 1)
    for column, look in _OUTCOME.items():
        values = view.series(column)[np.minimum(drawn, view.count - 1)]
        figure.add_scatter(
            x=view.clock.edges[drawn],
            y=np.where(np.isin(drawn, covered), values, np.nan),
            mode="lines",
            line={"color": GREY, "width": 1.25, "shape": "hv"},
            **look,
        )


def _range_kw(plans: pd.DataFrame, steps: pd.DataFrame) -> list[float]:
    """One scale for all plans, so that the slider moves the plan and not the axis."""
    columns = [plans[list(_PLAN)], steps[list(_OUTCOME)]]
    low, high = min(c.min().min() for c in columns), max(c.max().max() for c in columns)
    pad = 0.05 * (high - low) or 1.0
    return [float(low - pad), float(high + pad)]
