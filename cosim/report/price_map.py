"""The feeder, with what a MWh is worth at each bus that has devices."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.bus_layout import BusLayout
from cosim.report.feeder_map import bus_of, map_frame, xy_of
from cosim.report.style import DIVERGING, INK, add_slider, literal
from cosim.report.view import View
from cosim.store.chunks import Reduction
from cosim.store.run import StoredRun
from cosim.store.worth import PRICE_COLUMNS

MOST_POINTS = 6000  # over all positions of the slider
MOST_STEPS = 24
_HOVER = (
    "Bus %{text}: %{customdata[0]:.2f} per MWh<br>energy %{customdata[1]:.2f}, "
    "losses %{customdata[2]:+.2f}, limits %{customdata[3]:+.2f}<extra></extra>"
)


def plot_port_prices(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The map, with the price at each bus that has devices, split into energy, losses and limits.

    The colour is the distance from the energy price. The slider holds the run's mean, and then a
    sample of the steps. Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    if view.of(priced_feeders(results)).empty:
        raise InputError("no port of this feeder has a price. The verdict says why.")
    branches = view.of(results.table("branches"))
    layout = BusLayout.of(view.of(results.table("buses")), branches)
    buses = view.of(results.table("devices"))["bus"].astype(str).unique()
    last, count = int(results.steps["step"].max()), min(MOST_STEPS, MOST_POINTS // len(buses))
    steps = np.unique(np.linspace(0, last, count).round().astype(int)).tolist()
    mean, by_step = _by_bus(view, results, steps)
    tables = {"Mean of the run": mean} | {
        f"Step {step}, {view.clock.edges[step]}": prices for step, prices in by_step.items()
    }
    reach = max((t["price"] - t["price_energy"]).abs().max() for t in tables.values()) or 1.0

    figure = map_frame(view, layout)
    x, y = layout.paths(branches)
    wires = {"color": "#A9B1BC", "width": 1.5}
    figure.add_scatter(x=x, y=y, mode="lines", line=wires, hoverinfo="skip", showlegend=False)
    source = {"symbol": "star-open", "size": 24, "color": INK}
    figure.add_scatter(
        **xy_of(layout.xy.iloc[:1]), name="Source", marker=source, hoverinfo="name", mode="markers"
    )
    figure.add_scatter(
        **xy_of(layout.xy.reindex(mean.index)),
        text=[literal(bus) for bus in mean.index],
        name="Buses with devices",
        showlegend=False,
        mode="markers",
        marker={
            "size": 22 if len(mean) <= 30 else 12 if len(mean) <= 300 else 6,
            "line": {"color": "#5B6675", "width": 0.5},
            "colorscale": list(DIVERGING),
            "cmin": -reach,
            "cmax": reach,
            "colorbar": {
                "title": {"text": "Above the energy<br>price (per MWh)", "side": "top"},
                "thickness": 12,
                "outlinewidth": 0,
            },
        },
        hovertemplate=_HOVER,
    )

    def position(label: str, prices: pd.DataFrame) -> Any:
        prices = prices.reindex(mean.index).round(2)
        colours = (prices["price"] - prices["price_energy"]).round(2).tolist()
        return label, {"marker.color": [colours], "customdata": [prices.to_numpy().tolist()]}, {}

    add_slider(figure, [position(*item) for item in tables.items()], [len(figure.data) - 1])
    return figure


def priced_feeders(results: StoredRun) -> pd.DataFrame:
    """A row for each feeder with a price in some step."""
    names: set[str] = set()
    for chunk in results._chunks("setpoints") if results._has_worth else ():
        names.update(chunk.loc[chunk["price"].notna(), "feeder"].unique())
        if len(names) == results.summary["feeders"]:
            break
    return pd.DataFrame({"feeder": sorted(names)})


def _by_bus(
    view: View, results: StoredRun, steps: list[int]
) -> tuple[pd.DataFrame, dict[int, pd.DataFrame]]:
    """The mean of each bus's ports: over all steps with a price, and at each of `steps`."""
    columns, samples = list(PRICE_COLUMNS), []
    sums = Reduction(["port"], count=("price", "count"), **{c: (c, "sum") for c in columns})
    for chunk in results._chunks("setpoints"):
        rows = view.of(chunk).dropna(subset="price")
        sums.add(rows)
        samples.append(rows[rows["step"].isin(steps)])
    totals, sample = sums.result(), pd.concat(samples)
    totals = totals.groupby(bus_of(totals["port"]))[["count", *columns]].sum()
    at_steps = sample.groupby(["step", bus_of(sample["port"])])[columns].mean()
    by_step = {int(step): at_steps.loc[step] for step in sample["step"].unique()}
    return totals[columns].div(totals["count"], axis=0), by_step
