"""Voltages and currents over time, and how well the controller predicted them."""

import plotly.graph_objects as go

from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.report.style import (
    BLUE,
    GREEN,
    PURPLE,
    add_band,
    add_flags,
    add_limit,
    add_steps,
    new_figure,
)
from cosim.report.view import View
from cosim.store.run import StoredRun

_BROKEN = "Limit broken"


def plot_voltages(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The lowest and highest voltage in AC, and the most loaded conductor, with their limits.

    Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    edges, limit, lines = view.clock.edges, view.limit, view.of(view.digest.lines)
    titles = ["Voltage (pu)", *(["Current (% of rating)"] if len(lines) else [])]
    figure = new_figure(view.clock.title, *titles, height=480)
    low_pu, high_pu = view.series("v_min_pu"), view.series("v_max_pu")
    add_band(figure, edges, low_pu, high_pu, "All nodes", limit=limit, ends=("lowest", "highest"))
    v_min_pu, v_max_pu = view.stated["v_min_pu"], view.stated["v_max_pu"]
    for value in (v_min_pu, v_max_pu):
        add_limit(figure, edges, value, "Stated limits")
    # A widened limit may be the one that broke, so the mark goes mid-band and not on a side.
    broken = view.series("voltage_excess_pu") > PROMISE_PU
    add_flags(figure, edges, (low_pu + high_pu) / 2, broken, _BROKEN, limit=limit)
    if len(lines):
        percent = 100 * view.series("loading", lines)
        add_steps(figure, edges, percent, "Most loaded conductor", GREEN, row=2, limit=limit)
        if view.stated["line_limits"]:
            add_limit(figure, edges, 100, "Stated limits", row=2)
        broken = CURRENT_WEIGHT * view.series("current_excess") > PROMISE_PU
        add_flags(figure, edges, percent, broken, _BROKEN, row=2, limit=limit)
        figure.update_yaxes(rangemode="tozero", row=2)
    return figure


def plot_errors(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The linear model's error against the AC power flow, and what method `ac` leaves of it.

    Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    tables = {"Worst voltage (pu)": view.digest.nodes.by_step}
    if len(lines := view.of(view.digest.lines)):
        tables["Worst current (A)"] = lines
    figure = new_figure(view.clock.title, "Import (kW)", *tables, height=480)
    models = {"linear": ("Linear model", PURPLE)}
    if results.summary["method"] != "linear":
        models["predicted"] = ("Corrected in AC", BLUE)
    for model, (name, colour) in models.items():
        import_kw = view.series(f"{model}_kw") - view.series("actual_kw")
        errors = [import_kw, *(view.series(model, table) for table in tables.values())]
        for row, values in enumerate(errors, start=1):
            add_steps(figure, view.clock.edges, values, name, colour, row=row, limit=view.limit)
    return figure.update_yaxes(rangemode="tozero", hoverformat=".3~g")
