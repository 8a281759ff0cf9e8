"""The feeder, coloured by voltage, with its devices and the limits that bound the interval."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.report.bus_layout import BusLayout
from cosim.report.style import (
    DIVERGING,
    GREEN,
    INK,
    add_slider,
    kind_label,
    literal,
    new_figure,
    translucent,
)
from cosim.report.view import View
from cosim.store.run import StoredRun

LIMIT_NAMES = {
    "v_max": "Highest voltage", "v_min": "Lowest voltage", "current": "Line current",
    "transformer": "Transformer current", "unbalance": "Unbalance",
    "max_import": "Most import", "max_export": "Most export",
}  # fmt: skip
_SYMBOLS = ("triangle-up", "square", "diamond", "pentagon", "triangle-down", "hexagon")
_LIT = [translucent(GREEN, 0), translucent(GREEN, 0.6)]
_AT_SOURCE, _SOURCE = ("max_import", "max_export"), "the substation"
_CROWDED_BUSES = 600
_NAMES_IN_HOVER = 3


def plot_map(results: StoredRun, feeder: str | None = None) -> go.Figure:
    """The buses, coloured by voltage, with the devices and the binding limits, and a slider.

    The slider holds each bus's lowest voltage of the run, its highest, and then a sample of the
    steps. Without bus coordinates the feeder is a tree. Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    branches, nodes = view.of(results.table("branches")), view.digest.nodes
    layout = BusLayout.of(view.of(results.table("buses")), branches)
    low_pu, high_pu = view.stated["v_min_pu"], view.stated["v_max_pu"]
    middle_pu = (low_pu + high_pu) / 2
    by_node = view.of(nodes.by_node)
    by_bus = by_node.groupby(bus_of(by_node["node"]))
    lowest_pu, highest_pu = by_bus["low_pu"].min(), by_bus["high_pu"].max()
    furthest_pu = (highest_pu - middle_pu).clip(lower=middle_pu - lowest_pu)
    buses = layout.xy.reindex(furthest_pu.sort_values().index)  # the furthest lie on top
    crowded = len(buses) > _CROWDED_BUSES
    size = 4 if crowded else 9 if len(buses) > 30 else 14

    figure = map_frame(view, layout)
    x, y = layout.paths(branches)
    wires = {"color": "#A9B1BC", "width": 1 if crowded else 1.5}
    figure.add_scatter(x=x, y=y, mode="lines", line=wires, hoverinfo="skip", showlegend=False)
    binding = view.of(view.digest.binding)
    marks = _binding_marks(binding, layout, branches)
    figure.add_scatter(
        **xy_of(marks),
        text=marks["text"].tolist(),
        showlegend=False,
        mode="markers",
        marker={"size": size + 20, "line_width": 0, "colorscale": _LIT, "cmin": 0, "cmax": 1},
        hovertemplate="%{text}<extra></extra>",
    )
    # The legend would show the first halo, which may be unlit.
    key = {"size": size + 20, "color": _LIT[1]}
    figure.add_scatter(
        x=[None], y=[None], name="Binding limit", mode="markers", marker=key, visible=len(marks) > 0
    )
    _add_devices(figure, view.of(results.table("devices")), layout, size + (3 if crowded else 7))
    figure.add_scatter(
        **xy_of(layout.xy.iloc[:1]),
        name="Source",
        mode="markers",
        marker={"symbol": "star-open", "size": size + 18, "color": INK},
        hoverinfo="name",
    )
    figure.add_scatter(
        **xy_of(buses),
        text=[literal(bus) for bus in buses.index],
        name="Buses",
        showlegend=False,
        mode="markers",
        marker={
            "size": size,
            "line": {"color": "#5B6675", "width": 0 if crowded else 0.5},
            "colorscale": list(DIVERGING),
            "cmin": low_pu,
            "cmax": high_pu,
            "colorbar": {
                "title": {"text": "Voltage (pu)", "side": "top"},
                "thickness": 12,
                "outlinewidth": 0,
            },
        },
        hovertemplate="Bus %{text}: %{marker.color:.4f} pu<extra></extra>",
    )

    def position(label: str, voltage_pu: "pd.Series[float]", sites: "pd.Series[str]") -> Any:
        lit = marks.index.isin(sites).astype(int).tolist()
        colours = voltage_pu.reindex(buses.index).astype(float).round(4).tolist()
        return label, {"marker.color": [lit, colours]}, {}

    sites = _sites(binding)
    positions = [
        position("Lowest of the whole run", lowest_pu, sites[binding["limit"] != "v_max"]),
        position("Highest of the whole run", highest_pu, sites[binding["limit"] != "v_min"]),
    ]
    snapshots = view.of(nodes.snapshots)
    binding = view.of(view.digest.rows_at("binding", snapshots["step"].unique()))
    sites, by_step = _sites(binding), _by_bus(snapshots, middle_pu).reindex(buses.index)
    for step in snapshots["step"].unique():
        label = f"Step {step}, {view.clock.edges[step]}"
        positions.append(position(label, by_step[step], sites[binding["step"].to_numpy() == step]))
    nearer_high = high_pu - highest_pu.max() <= lowest_pu.min() - low_pu
    add_slider(figure, positions, [1, len(figure.data) - 1], active=int(nearer_high))
    return figure


def map_frame(view: View, layout: BusLayout) -> go.Figure:
    titles = ("Branches from the source (count)", "Laterals (no scale)")
    if layout.geographic:
        titles = ("Bus x (the model's units)", "Bus y (the model's units)")
    figure = new_figure(view.titled(titles[0]), titles[1], height=580)
    bare = {"showgrid": False, "zeroline": False, "showline": False, "ticks": ""}
    figure.update_xaxes(**bare, showticklabels=not layout.geographic)
    figure.update_yaxes(
        **bare, showticklabels=False, scaleanchor="x" if layout.geographic else None
    )
    return figure.update_layout(hovermode="closest", margin_l=30, legend_itemsizing="constant")


def xy_of(places: pd.DataFrame) -> dict[str, Any]:
    return {axis: places[axis].to_numpy() for axis in "xy"}


def bus_of(ports: "pd.Series[Any]") -> "pd.Series[str]":
    return ports.astype(str).str.replace(r"\.\d+\.\d+$", "", regex=True)


def _by_bus(nodes: pd.DataFrame, middle_pu: float) -> pd.DataFrame:
    """Each bus's voltage furthest from the middle, with a column for each step."""
    ordered = nodes.iloc[np.argsort((nodes["voltage_pu"] - middle_pu).abs().to_numpy())]
    furthest = ordered.assign(bus=bus_of(ordered["node"]))
    furthest = furthest.drop_duplicates(["step", "bus"], keep="last")
    return furthest.pivot(index="bus", columns="step", values="voltage_pu")


def _add_devices(figure: go.Figure, devices: pd.DataFrame, layout: BusLayout, size: int) -> None:
    for place, (kind, rows) in enumerate(devices.groupby("kind", sort=False)):
        names = rows.groupby("bus", sort=False)["device"].agg(_listed)
        figure.add_scatter(
            **xy_of(layout.xy.reindex(names.index)),
            text=names.tolist(),
            name=kind_label(kind),
            mode="markers",
            marker={
                "symbol": f"{_SYMBOLS[place % len(_SYMBOLS)]}-open",
                "size": size + (3 if place == 0 else 0),
                "color": INK,
                "opacity": 0.8 if len(devices) < _CROWDED_BUSES / 2 else 0.3,
            },
            hovertemplate="%{text}<extra>%{fullData.name}</extra>",
        )


def _listed(names: "pd.Series[str]") -> str:
    more = f" and {len(names) - _NAMES_IN_HOVER} more" if len(names) > _NAMES_IN_HOVER else ""
    return ", ".join(map(literal, names[:_NAMES_IN_HOVER])) + more


def _binding_marks(
    binding: pd.DataFrame, layout: BusLayout, branches: pd.DataFrame
) -> pd.DataFrame:
    """A voltage limit is marked at its bus, a current limit half way along its branch."""
    sites = _sites(binding).drop_duplicates()
    elements = branches["element"].str.replace(r"(?i)^autotrans\.", "Transformer.", regex=True)
    lines = branches.assign(element=elements).drop_duplicates("element").set_index("element")
    lines.loc[_SOURCE] = layout.xy.index[0]
    start, end = (
        layout.xy.reindex(sites.map(lines[side]).fillna(sites)).to_numpy()
        for side in ("from_bus", "to_bus")
    )
    marks = pd.DataFrame((start + end) / 2, index=sites, columns=["x", "y"])
    if not layout.geographic:
        marks["y"] = np.minimum(start[:, 1], end[:, 1])
    limits = binding["limit"].astype(str).groupby(_sites(binding)).unique()
    named = (" and ".join(LIMIT_NAMES[limit] for limit in limits[site]) for site in sites)
    return marks.assign(text=[f"{n} at {literal(s)}" for n, s in zip(named, sites, strict=True)])


def _sites(binding: pd.DataFrame) -> "pd.Series[str]":
    """The bus, line or transformer of each binding limit."""
    place, limit = binding["place"].astype(str), binding["limit"].astype(str)
    site = bus_of(place).mask(limit == "unbalance", place).mask(limit.isin(_AT_SOURCE), _SOURCE)
    site = site.mask(limit == "transformer", "Transformer." + bus_of(place))
    return site.mask(limit == "current", "Line." + place.str.replace(r"\.\d+$", "", regex=True))
