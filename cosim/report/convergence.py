"""How a distributed solver converged: the paper's convergence figure."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from cosim.report.style import colour_of, literal, new_figure
from cosim.report.thinning import extremes

_MEASURES = {
    "gap": "Gap (value of the disagreement)",
    "primal_residual": "Primal residual",
    "dual_residual": "Dual residual",
}
_DASHES = ("solid", "dash", "dot")


def convergence_figure(table: pd.DataFrame, objective_unit: str = "money") -> go.Figure:
    """The solve that took the most iterations, from a `convergence` table."""
    keys = [key for key in ("feeder", "step", "problem", "solve") if key in table]
    solves = table.groupby(keys, sort=False, dropna=False).ngroup()
    rows = table[solves == solves.iloc[table["iteration"].argmax()]]
    which = ", ".join(f"{key} {literal(rows[key].iloc[0])}" for key in keys if key != "feeder")
    figure = new_figure(
        f"Iteration (count) of {which}", f"Objective ({objective_unit})", "Error (relative)"
    )
    for position, (column, name) in enumerate({"objective": "Objective", **_MEASURES}.items()):
        values = rows[column].to_numpy(float)
        if position:
            values = np.where(values == 0, np.nan, np.abs(values))
        if np.isnan(values).all():
            continue
        kept = extremes(values)
        figure.add_scatter(
            x=rows["iteration"].to_numpy()[kept],
            y=values[kept],
            name=name,
            mode="lines" if len(kept) > 1 else "markers",
            line={"color": colour_of(position), "dash": _DASHES[max(position - 1, 0)]},
            row=2 if position else 1,
            col=1,
        )
    figure.update_yaxes(type="log", minexponent=2, hoverformat=".3g", row=2)
    return figure.update_layout(hovermode="x unified")
