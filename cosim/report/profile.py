"""Voltage against distance from the substation, by phase."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.feeder_map import bus_of
from cosim.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    add_limit,
    add_slider,
    literal,
    new_figure,
)
from cosim.report.view import View
from cosim.store.run import StoredRun

_TITLES = {
    "km": "Distance from the substation (km)",
    "unstated": "Line length from the substation<br>(the model states no unit)",
    "branches": "Branches from the substation (count)",
}
_SECONDARIES = "Secondaries"
_LOOKS = {
    "Phase 1": (BLUE, "circle"), "Phase 2": (ORANGE, "square"), "Phase 3": (GREEN, "diamond"),
    "Phases 1-2": (SKY, "triangle-up"), "Phases 2-3": (PURPLE, "triangle-down"),
    "Phases 3-1": (INK, "cross"),
}  # fmt: skip
_SLIDER_VOLTAGES = 20_000  # in all the slider's positions together
_CROWDED_NODES = 500


def plot_profile(
    results: StoredRun, feeder: str | None = None, step: int | None = None
) -> go.Figure:
    """Every watched voltage against its distance from the substation, by phase, with a slider.

    The slider starts at `step`, by default the one nearest to a voltage limit or furthest past
    one. Of the first feeder, or the one named.
    """
    view = View(results, feeder)
    low_pu, high_pu = view.series("v_min_pu"), view.series("v_max_pu")
    limits_pu = view.stated["v_min_pu"], view.stated["v_max_pu"]
    extreme = [int(low_pu.argmin()), int(high_pu.argmax())]
    if step is None:
        step = extreme[int(high_pu.max() - limits_pu[1] >= limits_pu[0] - low_pu.min())]
    elif not 0 <= step < view.count:
        raise InputError(f"step: no step {step}. Give one from 0 to {view.count - 1}.")
    voltages = _voltages(view, step, extreme)
    buses, unit = _buses(view)
    nodes = _nodes(voltages.index, buses)
    crowded = len(nodes) > _CROWDED_NODES
    figure = new_figure(view.titled(_TITLES[unit]), "Voltage (pu)", height=440)
    drawn = []
    for phase, rows in sorted(nodes.groupby("phase"), key=lambda group: group[0] in _LOOKS):
        # Each node is drawn with the piece of line that feeds it, and then a gap.
        path = np.c_[rows["upstream"], rows.index, np.full(len(rows), None)].ravel()
        colour, symbol = _LOOKS.get(str(phase), (GREY, "circle"))
        figure.add_scatter(
            x=nodes["distance"].reindex(path).to_numpy(np.float32),
            name=str(phase),
            mode="lines+markers",
            line={"color": colour, "width": 0.75 if crowded else 1.25},
            marker={"symbol": symbol, "size": 2 if crowded else 5},
            text=[literal(node) if isinstance(node, str) else "" for node in path],
            hovertemplate="%{text}: %{y:.4f} pu<extra></extra>",
            legendrank=1 if phase in _LOOKS else 2,
        )
        drawn.append(voltages.reindex(path).astype(float).round(5))
    for value in limits_pu:
        add_limit(figure, [0, nodes["distance"].max() or 1], value, "Limits")
    shown = [int(at) for at in voltages.columns]
    positions: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
        (f"Step {at}, {view.clock.edges[at]}", {"y": [path[at].tolist() for path in drawn]}, {})
        for at in shown
    ]
    add_slider(figure, positions, list(range(len(drawn))), shown.index(step))
    low, high = min(low_pu.min(), limits_pu[0]), max(high_pu.max(), limits_pu[1])
    figure.update_yaxes(range=[low - 0.04 * (high - low), high + 0.04 * (high - low)])
    return figure.update_layout(hovermode="closest")


def _voltages(view: View, step: int, extreme: list[int]) -> pd.DataFrame:
    """A row a node, and a column for each step of the slider."""
    rows = view.of(view.digest.nodes.snapshots)
    held = np.sort(rows["step"].unique())
    room = max(_SLIDER_VOLTAGES * len(held) // (len(rows) * view.feeders), 1)
    shown = {*held[:: -(-len(held) // room)], *extreme, step}
    if step not in held:
        rows = pd.concat([rows, view.of(view.digest.rows_at("nodes", [step]))])
    rows = rows[rows["step"].isin(shown)].astype({"node": str})
    return rows.pivot(index="node", columns="step", values="voltage_pu")


def _buses(view: View) -> tuple[pd.DataFrame, str]:
    """By bus, with its `distance` and its `from_bus`; and the unit of the distance."""
    buses = view.of(view.results.table("buses")).set_index("bus")
    return buses, buses["distance_unit"].iloc[0]


def _nodes(names: "pd.Index[str]", buses: pd.DataFrame) -> pd.DataFrame:
    """By node: its `distance`, its `phase`, and the `upstream` node on the same phase."""
    ports = names.to_series()
    bus, ends = bus_of(ports), ports.str.extract(r"\.(\d+)\.(\d+)$")
    pair = "Phases " + ends[0] + "-" + ends[1]
    phase = pair.where(ends[1].isin(["1", "2", "3"]), "Phase " + ends[0])
    phase = phase.where(phase.isin(list(_LOOKS)), "Other nodes")
    phase = phase.mask(bus.isin(_secondary_buses(buses)), _SECONDARIES)
    upstream = bus.map(buses["from_bus"]).fillna("").astype(str) + "." + ends[0] + "." + ends[1]
    upstream = upstream.where(upstream.map(phase) == phase)
    distance = bus.map(buses["distance"])
    return pd.DataFrame({"distance": distance, "phase": phase, "upstream": upstream})


def _secondary_buses(buses: pd.DataFrame) -> set[str]:
    """Behind a single-phase service transformer, nodes 1 and 2 are legs and not phases."""
    stepped_down = buses["base_kv"] < buses["from_bus"].map(buses["base_kv"]) / 2
    found = set(buses.index[stepped_down & (buses["phases"] < 3) & (buses["base_kv"] < 1)])
    while more := set(buses.index[buses["from_bus"].isin(found)]) - found:
        found |= more
    return found
