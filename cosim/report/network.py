"""Voltages, currents, reactive power and taps over time, and the controller's errors."""

import numpy as np
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.grid.limits import PROMISE_PU
from cosim.plant.meters import USUAL_MAX_UNBALANCE
from cosim.report.style import (
    BLUE,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    add_band,
    add_flags,
    add_limit,
    add_steps,
    colour_of,
    new_figure,
    shortened,
)
from cosim.report.view import View, makes_offers
from cosim.store.limit_summary import OVERLOADED
from cosim.store.run import StoredRun

_LIMIT, _BEYOND = "Limit or rating", "Beyond it"
_USUAL_TAP_PU = 0.00625


def plot_voltages(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The lowest and highest voltage in AC, the highest loadings and the unbalance, with limits.

    Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    edges, limit = view.clock.edges, view.limit
    loaded = [
        ("Most loaded line", GREEN, view.of(view.digest.lines.by_step)),
        ("Most loaded transformer", PURPLE, view.of(view.digest.transformers.by_step)),
    ]
    loaded = [entry for entry in loaded if len(entry[2])]
    unbalanced = view.steps["max_unbalance"].any()
    titles = ["Voltage (pu)", *["Current<br>(% of rating)"] * bool(loaded)]
    titles += ["Unbalance (%)"] * bool(unbalanced)
    figure = new_figure(view.clock.title, *titles, height=180 + 130 * len(titles))
    low_pu, high_pu = view.series("v_min_pu"), view.series("v_max_pu")
    add_band(figure, edges, low_pu, high_pu, "All nodes", limit=limit, ends=("lowest", "highest"))
    v_min_pu, v_max_pu = view.stated["v_min_pu"], view.stated["v_max_pu"]
    for value, voltage_pu, sign in ((v_min_pu, low_pu, -1), (v_max_pu, high_pu, 1)):
        add_limit(figure, edges, value, _LIMIT)
        beyond = sign * (voltage_pu - value) > PROMISE_PU
        add_flags(figure, edges, voltage_pu, beyond, _BEYOND, limit=limit)
    for name, colour, by_step in loaded:
        percent = 100 * view.series("loading", by_step)
        add_steps(figure, edges, percent, name, colour, row=2, limit=limit)
        add_flags(figure, edges, percent, percent > 100 * OVERLOADED, _BEYOND, row=2, limit=limit)
    if loaded:
        add_limit(figure, edges, 100, _LIMIT, row=2)
    if unbalanced:
        row, percent = len(titles), 100 * view.series("max_unbalance")
        most = 100 * (view.stated["max_unbalance"] or USUAL_MAX_UNBALANCE)
        add_steps(figure, edges, percent, "Most unbalanced bus", ORANGE, row=row, limit=limit)
        add_limit(figure, edges, most, _LIMIT, row=row)
        beyond = percent > most + 100 * PROMISE_PU
        add_flags(figure, edges, percent, beyond, _BEYOND, row=row, limit=limit)
    for row in range(2, len(titles) + 1):
        figure.update_yaxes(rangemode="tozero", row=row)
    return figure


def plot_reactive(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The reactive import, beside the passive twin's and any range that was offered; the losses.

    Several feeders are summed, unless you name one.
    """
    view = View(results, feeder, summed=True)
    view.require("actual_kvar", "reactive power")
    edges, limit = view.clock.edges, view.limit
    figure = new_figure(view.clock.title, "Import (kvar)", "Losses (kW)", height=440)
    # A sum over only some of the feeders would not belong beside the import of all.
    if "command_kvar" in view.steps and view.steps["command_kvar"].notna().all():
        ends_kvar = view.series("lower_kvar"), view.series("upper_kvar")
        add_band(figure, edges, *ends_kvar, "Offered range", limit=limit)
        command_kvar = view.series("command_kvar")
        add_steps(figure, edges, command_kvar, "Command", ORANGE, width=5, limit=limit)
    add_steps(figure, edges, view.series("passive_kvar"), "Passive", GREY, dash="dash", limit=limit)
    add_steps(figure, edges, view.series("actual_kvar"), "Actual", width=1.5, limit=limit)
    add_steps(figure, edges, view.series("losses_kw"), "Losses", PURPLE, row=2, limit=limit)
    return figure.update_yaxes(rangemode="tozero", row=2)


def plot_taps(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """Each regulator's tap, and how many capacitor steps were switched on.

    Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    edges, limit, controls = view.clock.edges, view.limit, view.of(results.controls)
    if controls.empty:
        raise InputError("this feeder has no regulator or switched capacitor to plot.")
    tap_pu = controls["setting"].str.extract(r"tap=(\S+)", expand=False).astype(float)
    states = controls["setting"].str.extract(r"states=\[(.*?)\]", expand=False).dropna()
    taps = controls.assign(tap_pu=tap_pu).dropna(subset="tap_pu")
    titles = [
        *["Tap (pu)"] * (len(taps) > 0),
        *["Capacitor steps<br>on (count)"] * (len(states) > 0),
    ]
    figure = new_figure(view.clock.title, *titles, height=440)
    for place, (element, rows) in enumerate(taps.groupby("element", sort=False)):
        name, values = shortened(str(element).partition(".")[2]), view.series("tap_pu", rows)
        dash = DASHES[place % len(DASHES)]
        moved = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)  # taps rest for long
        starts = edges[np.r_[moved, -1]]
        add_steps(figure, starts, values[moved], name, colour_of(place), dash=dash, limit=limit)
    if len(taps):
        span = [taps["tap_pu"].min() - _USUAL_TAP_PU, taps["tap_pu"].max() + _USUAL_TAP_PU]
        figure.update_yaxes(range=span, row=1)
    if len(states):
        on = view.series("on", controls.loc[states.index].assign(on=states.str.count("1")))
        add_steps(figure, edges, on, "Capacitors", row=len(titles), limit=limit)
        whole = {"dtick": max(int(on.max()) // 4, 1), "range": [-0.2, max(on.max(), 1) + 0.2]}
        figure.update_yaxes(**whole, row=len(titles))
    return figure.update_layout(showlegend=True)


def plot_errors(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The linear model's error against the AC power flow, and what method `ac` leaves of it.

    Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    tables = {"Worst<br>voltage (pu)": view.digest.nodes.by_step}
    if len(lines := view.of(view.digest.lines.by_step)):
        tables["Worst<br>current (A)"] = lines
    figure = new_figure(view.clock.title, "Import (kW)", *tables, height=480)
    models = {"linear": ("Linear model", PURPLE)}
    if results.summary["method"] != "linear" and makes_offers(results):
        models["predicted"] = ("Corrected in AC", BLUE)
    for model, (name, colour) in models.items():
        import_kw = view.series(f"{model}_kw") - view.series("actual_kw")
        errors = [import_kw, *(view.series(model, table) for table in tables.values())]
        for row, values in enumerate(errors, start=1):
            add_steps(figure, view.clock.edges, values, name, colour, row=row, limit=view.limit)
    return figure.update_yaxes(rangemode="tozero", hoverformat=".3~g")
