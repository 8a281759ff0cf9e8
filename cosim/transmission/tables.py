"""The rows that one step adds to the operator's tables."""

from typing import Any, TypeAlias

import numpy as np
from pypower.idx_bus import VMAX, VMIN

from cosim.arrays import Floats
from cosim.transmission.flow_messages import GridFlow
from cosim.transmission.power_system import PowerSystem, SystemConditions
from cosim.transmission.schedules import PRICE_DECIMALS, DispatchResult

Tables: TypeAlias = dict[str, dict[str, list[Any]]]
_OVERLOADED = 1 + 1e-6
_GRID_COLUMNS = (
    "v_pu",
    "angle_deg",
    "net_mw",
    "net_mvar",
    "feeders_mw",
    "feeders_mvar",
    "v_excess_pu",
)


def labels(grid: PowerSystem, step: int, seen: SystemConditions) -> Tables:
    """The columns that the real system shares with its passive twin."""
    limits = zip(grid.lines.rating_mw.tolist(), seen.line_share[0].tolist(), strict=True)
    tables: Tables = {
        "system": {
            "time": [str(grid.timeline.time_of(step))],
            "demand_mw": [float(seen.demand_mw[0].sum())],
        },
        "generators": {"generator": grid.generators.names, "available_mw": seen.max_mw[0].tolist()},
        "prices": {"bus": grid.buses.names, "demand_mw": seen.demand_mw[0].tolist()},
        "flows": {
            "line": grid.lines.names,
            "limit_mw": [None if mw == np.inf else mw * share for mw, share in limits],
        },
    }
    if grid.case or (grid.copies > 1).any():
        tables["connections"] = {
            "feeder": grid.feeders,
            "bus": [grid.buses.names[bus] for bus in grid.feeder_bus],
            "copies": grid.copies.tolist(),
        }
    if grid.case and grid.stated.power_flow == "ac":
        tables["grid"] = {"bus": grid.buses.names}
    return tables


def voltage_limits(grid: PowerSystem) -> dict[str, list[Any]]:
    assert grid.case
    return {
        "v_min_pu": grid.case.bus[:, VMIN].tolist(),
        "v_max_pu": grid.case.bus[:, VMAX].tolist(),
    }


def dc_results(
    grid: PowerSystem,
    seen: SystemConditions,
    schedule: DispatchResult,
    price: Floats,
    feeders_mw: Floats,
) -> Tables:
    at_buses = {
        "feeders_mw": feeders_mw,
        "shortfall_mw": schedule.shortfall_mw[0],
        "surplus_mw": schedule.surplus_mw[0],
    }
    if grid.case:
        at_buses["losses_mw"] = grid.buses.shunt_mw
    return _results(grid, seen, price, schedule.generator_mw[0], schedule.line_mw[0], at_buses)


def ac_results(grid: PowerSystem, seen: SystemConditions, flow: GridFlow, price: Floats) -> Tables:
    keys = ("feeders_mw", "shortfall_mw", "surplus_mw", "losses_mw")
    at_buses = {key: getattr(flow, key) for key in keys}
    tables = _results(grid, seen, price, flow.generator_mw, flow.line_mw, at_buses)
    tables["system"] |= {
        "feeders_mvar": [float(flow.feeders_mvar.sum())],
        "vg_shift_pu": [float(flow.vg_shift_pu)],
        "v_min_pu": [float(flow.v_pu.min())],
        "v_max_pu": [float(flow.v_pu.max())],
        "buses_outside_limits": [int(np.count_nonzero(flow.v_excess_pu))],
        "max_branch_loading": [float(flow.line_loading.max(initial=0))],
        "overloaded_branches": [int((flow.line_loading > _OVERLOADED).sum())],
    }
    tables["generators"]["output_mvar"] = flow.generator_mvar.tolist()
    loadings = zip(flow.line_loading.tolist(), grid.lines.rating_mw, strict=True)
    tables["flows"] |= {
        "flow_mvar": flow.line_mvar.tolist(),
        "loading": [None if rating == np.inf else loading for loading, rating in loadings],
    }
    return tables | {"grid": {key: getattr(flow, key).tolist() for key in _GRID_COLUMNS}}


def _results(
    grid: PowerSystem,
    seen: SystemConditions,
    price: Floats,
    output_mw: Floats,
    line_mw: Floats,
    at_buses: dict[str, Floats],
) -> Tables:
    price = price.round(PRICE_DECIMALS) + 0.0
    costs = np.where(seen.running[0], grid.generators.costs.per_hour(output_mw), 0) * grid.step_h
    generation_mw = grid.generation_by_bus(output_mw)
    at_buses = {"feeders_mw": at_buses["feeders_mw"], "generation_mw": generation_mw} | at_buses
    totals = {name: values.sum() for name, values in at_buses.items()}
    unbalanced_per_hour = (
        totals["shortfall_mw"] * grid.stated.lost_load_cost_per_mwh
        + totals["surplus_mw"] * grid.stated.surplus_cost_per_mwh
    )
    totals |= {
        "price": price @ grid.price_weights,
        "generation_cost": costs.sum(),
        "system_cost": costs.sum() + unbalanced_per_hour * grid.step_h,
    }
    return {
        "system": {name: [float(total)] for name, total in totals.items()},
        "generators": {"output_mw": output_mw.tolist(), "cost": costs.tolist()},
        "prices": {name: v.tolist() for name, v in {"price": price, **at_buses}.items()},
        "flows": {"flow_mw": line_mw.tolist()},
    }
