"""A run's power over time: what was offered and delivered, by which devices, and its inputs."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.arrays import Floats
from cosim.errors import InputError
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
from cosim.report.view import View, makes_offers
from cosim.store.run import StoredRun

_ENDS = (("lower", BLUE, "dash"), ("upper", ORANGE, "solid"))


def plot_import(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The import beside the passive twin's; below, the energy that devices lack against theirs.

    Several feeders are summed, unless you name one.
    """
    view = View(results, feeder, summed=True)
    view.require("passive_kw", "a passive twin")
    edges, limit, missing_kwh = view.clock.edges, view.limit, view.series("missing_kwh")
    titles = ["Import (kW)", *["Missing (kWh)"] * bool(missing_kwh.any())]
    figure = new_figure(view.clock.title, *titles, height=300 + 80 * len(titles))
    add_steps(figure, edges, view.series("passive_kw"), "Passive", GREY, dash="dash", limit=limit)
    add_steps(figure, edges, view.series("actual_kw"), "Actual", width=1.5, limit=limit)
    if len(titles) > 1:
        figure.update_layout(yaxis_domain=[0.34, 1], yaxis2_domain=[0, 0.27])
        add_steps(figure, edges[1:], missing_kwh, "Missing in devices", GREEN, row=2, limit=limit)
        figure.update_yaxes(rangemode="tozero", row=2)
    return figure


def plot_interval(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The offered interval, the base, the command and the delivery; below, the miss.

    Several feeders are summed, unless you name one. Without offers, this is `plot_import`.
    """
    if not makes_offers(results):
        return plot_import(results, feeder)
    view = View(results, feeder, summed=True)
    edges, limit = view.clock.edges, view.limit
    command_kw, actual_kw = view.series("command_kw"), view.series("actual_kw")
    miss_kw: Floats = actual_kw - command_kw
    name, title = "Delivered - command", "Miss (kW)"
    if "miss_kw" in view.steps:  # in the means over the ticks, misses would cancel
        miss_kw, name, title = view.series("miss_kw"), "Mean miss of a tick", "Mean miss (kW)"
    figure = new_figure(view.clock.title, "Import (kW)", title, height=500)
    figure.update_layout(yaxis_domain=[0.29, 1], yaxis2_domain=[0, 0.22])
    ends_kw = view.series("lower_kw"), view.series("upper_kw")
    add_band(figure, edges, *ends_kw, "Offered interval", limit=limit)
    add_steps(figure, edges, view.series("base_kw"), "Base", BLUE, dash="dot", limit=limit)
    add_steps(figure, edges, command_kw, "Command", ORANGE, width=5, limit=limit)
    add_steps(figure, edges, actual_kw, "Delivered", width=1.5, limit=limit)
    add_steps(figure, edges, miss_kw, name, row=2, limit=limit, showlegend=False)
    missed = ~view.steps.groupby("step")["delivered"].all().to_numpy(bool)
    add_flags(figure, edges, miss_kw, missed, "Missed", row=2, limit=limit)
    return figure


def plot_kinds(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """Each kind's power: as planned for the interval's two ends, and as applied.

    Several feeders are summed, unless you name one.
    """
    view = View(results, feeder, summed=True)
    edges, applied = view.clock.edges, view.of(view.digest.applied)
    kinds = list(view.of(results.table("devices"))["kind"].unique())
    if not kinds:
        raise InputError("there is no device here, so there is no device power to plot.")
    planned = pd.DataFrame(columns=["kind"])
    if "kinds" in results.table_names and makes_offers(results):
        # Beside the power of all feeders, the plans of only some would mislead.
        plans = view.of(results.table("kinds"))
        planned = plans if set(plans["feeder"]) >= set(applied["feeder"]) else planned
    titles = (f"{kind_label(kind)} (kW)" for kind in kinds)
    figure = new_figure(view.clock.title, *titles, height=130 + 150 * len(kinds))
    for row, kind in enumerate(kinds, start=1):
        plan = planned[planned["kind"] == kind]
        for end, colour, dash in _ENDS if len(plan) else ():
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
        if column not in view.steps:
            continue
        values = view.series(column)
        if row == 2 or np.any(values):
            add_steps(
                figure, view.clock.edges, values, name, colour, row=row, dash=dash, limit=view.limit
            )
    return figure.update_yaxes(rangemode="tozero")
