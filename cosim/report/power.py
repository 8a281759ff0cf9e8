"""A run's power over time: what was offered and delivered, by which devices, and its inputs."""

import numpy as np
import plotly.graph_objects as go

from cosim.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    VERMILION,
    add_band,
    add_flags,
    add_steps,
    kind_label,
    new_figure,
)
from cosim.report.view import View
from cosim.store.run import StoredRun


def plot_interval(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The offered interval, the base, the command and the delivery; below, the miss.

    Several feeders are summed, unless you name one.
    """
    view = View(results, feeder, summed=True)
    edges, limit = view.clock.edges, view.limit
    command_kw, actual_kw = view.series("command_kw"), view.series("actual_kw")
    figure = new_figure(view.clock.title, "Import (kW)", "Miss (kW)", height=500)
    figure.update_layout(yaxis_domain=[0.29, 1], yaxis2_domain=[0, 0.22])
    ends_kw = view.series("lower_kw"), view.series("upper_kw")
    add_band(figure, edges, *ends_kw, "Offered interval", limit=limit)
    add_steps(figure, edges, view.series("base_kw"), "Base", BLUE, dash="dot", limit=limit)
    add_steps(figure, edges, command_kw, "Command", ORANGE, width=5, limit=limit)
    add_steps(figure, edges, actual_kw, "Delivered", width=1.5, limit=limit)
    miss_kw = actual_kw - command_kw
    add_steps(figure, edges, miss_kw, "Delivered - command", row=2, limit=limit, showlegend=False)
    missed = ~view.steps.groupby("step")["delivered"].all().to_numpy(bool)
    add_flags(figure, edges, miss_kw, missed, "Missed", row=2, limit=limit)
    return figure


def plot_kinds(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """Each kind's power: as planned for the interval's two ends, and as applied.

    Several feeders are summed, unless you name one.
    """
    view = View(results, feeder, summed=True)
    edges, applied = view.clock.edges, view.of(view.digest.applied)
    planned = view.of(results.table("kinds"))
    kinds = list(view.of(results.table("devices"))["kind"].unique())
    titles = (f"{kind_label(kind)} (kW)" for kind in kinds)
    figure = new_figure(view.clock.title, *titles, height=130 + 150 * len(kinds))
    for row, kind in enumerate(kinds, start=1):
        plan = planned[planned["kind"] == kind]
        for end, colour, dash in (("lower", BLUE, "dash"), ("upper", ORANGE, "solid")):
            end_kw, name = view.series(f"{end}_kw", plan), f"Plan for the {end} import"
            add_steps(figure, edges, end_kw, name, colour, row=row, dash=dash, limit=view.limit)
        p_kw = view.series("p_kw", applied[applied["kind"] == kind])
        add_steps(figure, edges, p_kw, "Applied", INK, row=row, width=1.5, limit=view.limit)
    return figure


def plot_inputs(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The load, the PV power available, and the prices, of the first feeder or the one named."""
    view = View(results, feeder)
    figure = new_figure(view.clock.title, "Power (kW)", "Price (per MWh)", height=440)
    lines = (
        ("idle_kw", "Import with idle devices", GREY, "solid", 1),
        ("pv_available_kw", "PV available", ORANGE, "solid", 1),
        ("energy_price", "Energy", GREEN, "solid", 2),
        ("reg_up_price", "Regulation up", PURPLE, "dash", 2),
        ("reg_down_price", "Regulation down", VERMILION, "dot", 2),
    )
    for column, name, colour, dash, row in lines:
        values = view.series(column)
        if row == 2 or np.any(values):
            add_steps(
                figure, view.clock.edges, values, name, colour, row=row, dash=dash, limit=view.limit
            )
    return figure.update_yaxes(rangemode="tozero")
