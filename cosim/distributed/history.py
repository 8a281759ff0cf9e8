"""The `convergence` table."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Row(NamedTuple):
    problem: str
    solve: int
    iteration: int
    objective: float
    """The aggregator's part only, until `convergence_table` adds the facilities'."""
    gap: float
    primal_residual: float
    dual_residual: float


def convergence_table(rows: Sequence[Row], facility_costs: Sequence[float]) -> dict[str, list[Any]]:
    whole = [
        row._replace(objective=row.objective + cost)
        for row, cost in zip(rows, facility_costs, strict=True)
    ]
    return {name: [getattr(row, name) for row in whole] for name in Row._fields}
