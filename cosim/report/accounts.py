"""Who gains, and who is curtailed."""

import plotly.graph_objects as go

from cosim.errors import InputError
from cosim.report.content import Chart, PageTable
from cosim.report.style import ORANGE, new_figure, shortened
from cosim.store.run import StoredRun

MOST_DEVICES = 12
LEAST_MWH = 1e-6
_COLUMNS = {
    "energy_mwh": "Injected (MWh)",
    "curtailed_mwh": "Curtailed (MWh)",
    "energy_saving": "Saved on energy",
    "device_saving": "Saved on device costs",
    "firm_reserve_income": "Firm reserve income",
    "missing_energy_cost": "Cost of missing energy",
    "benefit": "Benefit",
}


def plot_curtailment(results: StoredRun, count: int = MOST_DEVICES) -> go.Figure:
    """The `count` devices that lost the most energy, each with its share of what it could give."""
    accounts = results.accounts
    rows = accounts[accounts["curtailed_mwh"] > LEAST_MWH].nlargest(count, "curtailed_mwh")
    if rows.empty:
        raise InputError("no device was curtailed in this run.")
    names = rows["device"].astype(str)
    if accounts["feeder"].nunique() > 1:
        names = rows["feeder"].astype(str) + ": " + names
    shares = rows["curtailed_mwh"] / (rows["curtailed_mwh"] + rows["energy_mwh"].clip(lower=0))
    figure = new_figure("Curtailed (MWh)", "", height=max(110 + 22 * len(rows), 260))
    places = list(range(len(rows)))
    figure.add_bar(
        x=rows["curtailed_mwh"],
        y=places,
        orientation="h",
        name="Curtailed",
        marker_color=ORANGE,
        text=[f"{share:.1%}" for share in shares],
        textposition="outside",
        cliponaxis=False,
    )
    figure.update_xaxes(range=[0, 1.25 * rows["curtailed_mwh"].max()])
    figure.update_yaxes(tickvals=places, ticktext=list(map(shortened, names)), showgrid=False)
    return figure.update_yaxes(range=[max(len(rows), 6) - 0.4, -0.6], zeroline=False)


def items(results: StoredRun) -> list[Chart | PageTable]:
    if not results._has_accounts:
        return []
    accounts = results.accounts
    by_kind = accounts.groupby("kind", sort=False)[list(_COLUMNS)].sum().reset_index()
    caption = "The network's row is its losses. accounts.csv has a row for each device."
    rows = by_kind.rename(columns=_COLUMNS | {"kind": "Kind"})
    found: list[Chart | PageTable] = [PageTable("Who gains", rows, caption, decimals=3)]
    if (accounts["curtailed_mwh"] > LEAST_MWH).any():
        caption = "Beside each bar is the share of that device's available energy."
        found.append(
            Chart("curtailment", "Who is curtailed most", caption, plot_curtailment(results))
        )
    return found
