"""The report of a closed-loop run."""

import plotly.graph_objects as go

from cosim.report.content import Chart, Page, Section, Verdict
from cosim.report.style import Clock, add_band, add_steps, new_figure
from cosim.results.run import RunResults


def plot_interval(results: RunResults) -> go.Figure:
    """The offered interval and the delivery."""
    clock = Clock.of(results.steps["time"], results.summary["step_minutes"])
    steps = results.steps.groupby("step").sum(numeric_only=True)
    figure = new_figure(clock.title, "Import (kW)")
    add_band(figure, clock.edges, steps["lower_kw"], steps["upper_kw"], "Offered interval")
    add_steps(figure, clock.edges, steps["actual_kw"], "Delivered")
    return figure


def page(results: RunResults) -> Page:
    chart = Chart("interval", "Interval and delivery", "", plot_interval(results))
    verdict = Verdict("note", results.describe())
    return Page(results.summary["scenario"], "", verdict, [], [Section("Delivery", [chart])])
