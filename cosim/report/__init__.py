"""Plots, and the page that holds them."""

from pathlib import Path

import plotly.graph_objects as go

from cosim.results.base import Results


def write_report(results: Results) -> Path:
    steps, figure = results.table("steps"), go.Figure()
    for column in ("upper_kw", "lower_kw", "command_kw", "actual_kw"):
        figure.add_scatter(x=steps["time"], y=steps[column], name=column, line_shape="hv")
    path = results._folder.claim("report.html")
    figure.update_layout(yaxis_title="Import (kW)").write_html(path)
    return path
