"""The voltages and loadings of the transmission system in AC, with and without flexibility."""

from typing import TYPE_CHECKING

import pandas as pd
import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report import style
from cosim.report.content import Chart, PageSection, PageTable
from cosim.report.style import Clock, add_steps, colour_of, literal, new_figure
from cosim.store.findings import Finding
from cosim.store.system_summary import describe_grid, summarize_grid

if TYPE_CHECKING:
    from cosim.store.run import StoredRun

_SHOWN_BUSES, _LISTED = 3, 20
_CASES = {"": "Flexible", "passive_": "Passive"}


def plot_grid_voltages(results: "StoredRun") -> go.Figure:
    """The transmission buses nearest to a voltage limit, and the feeders' reactive import."""
    if "grid" not in results.table_names:
        raise InputError('this chart needs a run with operator.power_flow = "ac".')
    grid, system = results.table("grid"), results.table("system")
    clock = Clock.of(system["time"], results.summary["step_minutes"])
    figure = new_figure(clock.title, "Voltage (pu)", "Feeders' import (Mvar)", height=560)
    both = grid[["v_pu", "passive_v_pu"]]
    room = (
        pd.DataFrame(
            {
                "v_min_pu": both.min(axis=1) - grid["v_min_pu"],
                "v_max_pu": grid["v_max_pu"] - both.max(axis=1),
            }
        )
        .groupby(grid["bus"])
        .min()
    )
    limits = set()
    for position, bus in enumerate(room.min(axis=1).nsmallest(_SHOWN_BUSES).index):
        rows, name, colour = grid[grid["bus"] == bus], f"Bus {literal(bus)}", colour_of(position)
        add_steps(figure, clock.edges, rows["v_pu"], name, colour)
        add_steps(
            figure, clock.edges, rows["passive_v_pu"], f"{name}, passive", colour, dash="dash"
        )
        limits.add(float(rows[str(room.loc[bus].idxmin())].iloc[0]))
    for limit in sorted(limits):
        style.add_limit(figure, clock.edges, limit, f"Limit {limit:g}")
    add_steps(figure, clock.edges, system["feeders_mvar"], "Drawn", row=2)
    passive_mvar = system["passive_feeders_mvar"]
    add_steps(figure, clock.edges, passive_mvar, "Passive", style.GREY, row=2, dash="dash")
    return figure


def findings(results: "StoredRun") -> list[Finding]:
    if "grid" not in results.table_names:
        return []
    figures = summarize_grid(results.table("system"), results.summary["step_minutes"] / 60)
    broken = any(figures[f"grid_{kind}_steps"] for kind in ("voltage", "overload", "shifted"))
    return [
        Finding("warning" if broken else "good", f"Transmission: {describe_grid(figures, '')}."),
        Finding(
            "warning" if figures["passive_grid_shifted_steps"] else "note",
            f"With passive feeders: {describe_grid(figures, 'passive_')}.",
        ),
    ]


def sections(results: "StoredRun") -> list[PageSection]:
    if "grid" not in results.table_names:
        return []
    caption = "The buses that come nearest to a limit. Dashed lines are with passive feeders."
    items: list[Chart | PageTable] = [
        Chart("grid_voltages", "Transmission voltages", caption, plot_grid_voltages(results))
    ]
    grid, flows = results.table("grid"), results.table("flows")
    voltages = {name: grid[f"{case}v_excess_pu"].abs() for case, name in _CASES.items()}
    loadings = {name: 100 * (flows[f"{case}loading"] - 1) for case, name in _CASES.items()}
    for title, table in (
        ("Buses outside their voltage limits", _worst(grid["bus"], voltages, "pu")),
        ("Branches over their rating", _worst(flows["line"], loadings, "%")),
    ):
        if not table.empty:
            items.append(PageTable(title, table))
    return [PageSection("The transmission network", items)]


def _worst(labels: pd.Series, excesses: dict[str, pd.Series], unit: str) -> pd.DataFrame:
    """For the elements that are furthest outside a limit: how often, and how far at most."""
    excess = pd.DataFrame(excesses).astype(float).round(6).clip(lower=0)
    most, steps = excess.groupby(labels).max(), excess.gt(0).groupby(labels).sum()
    worst = most.max(axis=1).nlargest(_LISTED)
    table = steps.add_suffix(": steps").join(most.round(4).add_suffix(f": worst excess ({unit})"))
    return table.loc[worst[worst > 0].index].rename_axis(str(labels.name).title()).reset_index()
