"""The rows that one step adds to the operator's tables."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from pypower.idx_bus import VMAX, VMIN

from cosim.arrays import Floats
from cosim.scenario.schema.operator import MAX_MW
from cosim.transmission.flow_messages import GridFlow
from cosim.transmission.power_system import PowerSystem, SystemConditions
from cosim.transmission.schedules import PRICE_DECIMALS, DispatchResult

Tables: TypeAlias = dict[str, dict[str, list[Any]]]
_OVERLOADED = 1 + 1e-6
_SHED_MW, _DECIMALS = 1e-6, 6
_NO_FUEL = "other"
_GRID_COLUMNS = (
    "v_pu",
    "angle_deg",
    "net_mw",
    "net_mvar",
    "feeders_mw",
    "feeders_mvar",
    "v_excess_pu",
)


@dataclass(frozen=True, eq=False)
class SettledStep:
    """Of the system or of its twin. In AC, `flow` has the last word over the dispatch."""

    step: int
    seen: SystemConditions
    dispatched: DispatchResult
    price: Floats
    reserve_price: Floats
    feeders_mw: Floats
    feeders_reserve_mw: Floats
    flow: GridFlow | None

    @property
    def output_mw(self) -> Floats:
        return self.flow.generator_mw if self.flow else self.dispatched.generator_mw[0]

    @property
    def on(self) -> Floats:
        """As dispatched, or the nearest share that allows the output."""
        max_mw, min_mw, output_mw = self.seen.max_mw[0], self.seen.min_mw[0], self.output_mw
        on = self.dispatched.generator_on[0]
        on = np.maximum(on, output_mw / np.where(max_mw > 0, max_mw, np.inf))
        on = np.where(min_mw > 0, np.minimum(on, output_mw / np.where(min_mw > 0, min_mw, 1)), on)
        return np.asarray(on.clip(0, 1))


def labels(grid: PowerSystem, step: int, seen: SystemConditions) -> Tables:
    """The columns that the real system shares with its passive twin."""
    links, units = grid.dc_lines, grid.generators
    ratings_mw = np.r_[grid.lines.rating_mw, np.maximum(links.max_mw, -links.min_mw)]
    shares = np.r_[seen.line_share[0], seen.dc_line_share[0]]
    limits = zip(ratings_mw.tolist(), shares.tolist(), strict=True)
    tables: Tables = {
        "system": {
            "time": [str(grid.timeline.time_of(step))],
            "demand_mw": [float(seen.demand_mw[0].sum())],
        },
        "generators": {"generator": units.names, "available_mw": seen.max_mw[0].tolist()},
        "prices": {"bus": grid.buses.names, "demand_mw": seen.demand_mw[0].tolist()},
        "flows": {
            "line": grid.lines.names + links.names,
            "limit_mw": [None if mw == np.inf else mw * share for mw, share in limits],
        },
    }
    if grid.has_reserve:
        tables["system"] |= _up_and_down("reserve_{}_mw", seen.reserve_mw[:1])
    if any(units.fuels):
        tables["generators"]["fuel"] = [fuel or _NO_FUEL for fuel in units.fuels]
        tables["fuels"] = {"fuel": sorted({*tables["generators"]["fuel"]})}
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


def results(grid: PowerSystem, now: SettledStep) -> Tables:
    """The columns that have a twin."""
    stated, units, flow, on = grid.stated, grid.generators, now.flow, now.on
    at_buses = _at_buses(grid, now)
    is_shed = at_buses["shortfall_mw"] > _SHED_MW
    price = np.where(is_shed, stated.lost_load_cost_per_mwh, now.price).round(PRICE_DECIMALS) + 0.0
    costs = np.where(now.seen.running[0], units.costs.per_hour(now.output_mw, on), 0) * grid.step_h
    unused_mw = units.is_curtailable * (now.seen.max_mw[0] - now.output_mw)
    co2_t = units.co2_t_per_mwh * np.maximum(now.output_mw, 0) * grid.step_h
    held_mw = _generators_reserve_mw(grid, now)
    missing_mw = now.seen.reserve_mw[0] - now.feeders_reserve_mw - held_mw.sum(axis=0)
    missing_mw = np.where(missing_mw > _SHED_MW, missing_mw, 0)
    reserve_price = np.where(missing_mw, stated.reserve_shortfall_cost_per_mwh, now.reserve_price)
    reserve_price = reserve_price.round(PRICE_DECIMALS) + 0.0
    totals = {name: values.sum() for name, values in at_buses.items()}
    unbalanced_per_hour = (
        totals["shortfall_mw"] * stated.lost_load_cost_per_mwh
        + totals["surplus_mw"] * stated.surplus_cost_per_mwh
        + missing_mw.sum() * stated.reserve_shortfall_cost_per_mwh
    )
    totals |= {
        "price": price @ grid.price_weights(now.step),
        "generation_cost": costs.sum(),
        "system_cost": costs.sum() + unbalanced_per_hour * grid.step_h,
        "grid_curtailed_mw": unused_mw.sum().round(_DECIMALS) + 0.0,
        "co2_t": co2_t.sum(),
        "reserve_up_price": reserve_price[0],
        "reserve_down_price": reserve_price[1],
        "reserve_shortfall_mw": missing_mw.sum(),
    }
    line_mw = np.r_[
        flow.line_mw if flow else now.dispatched.line_mw[0], now.dispatched.dc_line_mw[0]
    ]
    tables: Tables = {
        "system": {name: [float(total)] for name, total in totals.items()},
        "generators": {"output_mw": now.output_mw.tolist(), "cost": costs.tolist()},
        "prices": {name: v.tolist() for name, v in {"price": price, **at_buses}.items()},
        "flows": {"flow_mw": line_mw.tolist()},
    }
    if stated.commitment == "relaxed" or any(table.on is not None for table in stated.units):
        tables["generators"]["on"] = on.round(_DECIMALS).tolist()
    if grid.has_reserve:
        tables["system"] |= _up_and_down("feeders_reserve_{}_mw", now.feeders_reserve_mw[None])
        tables["generators"] |= _up_and_down("reserve_{}_mw", held_mw)
    if any(units.fuels):
        fuel = np.unique([fuel or _NO_FUEL for fuel in units.fuels], return_inverse=True)[1]
        of_units = {"output_mw": now.output_mw, "curtailed_mw": unused_mw, "co2_t": co2_t}
        tables["fuels"] = {
            name: (np.bincount(fuel, values).round(_DECIMALS) + 0.0).tolist()
            for name, values in of_units.items()
        }
    return _with_ac(tables, grid, flow) if flow else tables


def _at_buses(grid: PowerSystem, now: SettledStep) -> dict[str, Floats]:
    flow, dispatched = now.flow, now.dispatched
    columns = {
        "feeders_mw": flow.feeders_mw if flow else now.feeders_mw,
        "generation_mw": grid.generation_by_bus(now.output_mw),
        "shortfall_mw": flow.shortfall_mw if flow else dispatched.shortfall_mw[0],
        "surplus_mw": flow.surplus_mw if flow else dispatched.surplus_mw[0],
    }
    if grid.case:
        lost_mw = grid.dc_line_losses_mw(dispatched.dc_line_mw[0], now.seen.dc_line_share[0])
        columns["losses_mw"] = (flow.losses_mw if flow else grid.buses.shunt_mw) + lost_mw
    return columns


def _generators_reserve_mw(grid: PowerSystem, now: SettledStep) -> Floats:
    """All that each could give, up and down."""
    on, limit_mw = now.on, np.minimum(grid.reserve_limit_mw(), MAX_MW)
    room_mw = [on * now.seen.max_mw[0] - now.output_mw, now.output_mw - on * now.seen.min_mw[0]]
    return np.asarray(np.clip(room_mw, 0, on * limit_mw).T)


def _up_and_down(name: str, values: Floats) -> dict[str, list[Any]]:
    columns = (values.round(_DECIMALS) + 0.0).T.tolist()
    return dict(zip(map(name.format, ("up", "down")), columns, strict=True))


def _with_ac(tables: Tables, grid: PowerSystem, flow: GridFlow) -> Tables:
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
        "flow_mvar": [*flow.line_mvar.tolist(), *flow.dc_line_mvar.tolist()],
        "loading": [None if rating == np.inf else loading for loading, rating in loadings]
        + [None] * len(grid.dc_lines.names),
    }
    return tables | {"grid": {key: getattr(flow, key).tolist() for key in _GRID_COLUMNS}}
