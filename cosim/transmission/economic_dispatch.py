"""The least-cost output of the generators over a horizon, on a lossless DC network."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.transmission.power_system import Conditions, PowerSystem

# The feeders are a tiny part of the system, so the usual tolerances would blur their commands.
_TOLERANCES = (1e-12, 1e-10, 1e-8)
_SPILLING_MW = 1e-6
MW_DECIMALS, PRICE_DECIMALS = 8, 4


@dataclass(frozen=True, eq=False)
class Reserves:
    """How far the feeders at each bus can move off their base, and at what cost per MWh."""

    less_mw: Floats
    more_mw: Floats
    less_cost: Floats
    more_cost: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rows are steps. Columns are buses, unless the name says generators or lines."""

    generator_mw: Floats
    line_mw: Floats
    shortfall_mw: Floats
    surplus_mw: Floats
    moved_mw: Floats
    """The feeders' import above their base."""
    price: Floats
    """The cost of one more MWh of demand: the dual of the bus's balance."""


def economic_dispatch(
    system: PowerSystem,
    seen: Conditions,
    previous_mw: Floats,
    feeders_mw: Floats,
    reserves: Reserves | None = None,
) -> Schedule:
    """`previous_mw` is NaN for a generator that starts free of its ramp.

    It is always feasible: each bus may shed its own load and spill its own generation.
    """
    stated, load_mw = system.stated, seen.demand_mw + feeders_mw
    none = np.zeros_like(load_mw)
    reserves = reserves or Reserves(none, none, none, 0.0)
    output = cp.Variable(seen.max_mw.shape)
    shortfall, surplus, less, more = (cp.Variable(load_mw.shape, nonneg=True) for _ in range(4))
    flow, constraints = _flows(system, seen)
    generation = output @ system.generator_buses
    sent = none if flow is None else flow @ system.line_ends
    balance = load_mw + more - less + sent + surplus - shortfall - generation == 0
    constraints += [
        balance,
        output >= seen.min_mw,
        output <= seen.max_mw,
        *_ramps(system, seen, previous_mw, output),
        less <= reserves.less_mw,
        more <= reserves.more_mw,
    ]
    if flow is not None:  # or a bus could relieve a line with load or generation that it lacks
        constraints += [
            shortfall <= np.maximum(load_mw, 0),
            surplus <= generation + np.maximum(-load_mw, 0),
        ]
    cost = (
        cp.sum(output @ system.of_generators("cost_per_mwh"))
        + stated.lost_load_cost_per_mwh * cp.sum(shortfall)
        + stated.surplus_cost_per_mwh * cp.sum(surplus)
        + cp.sum(cp.multiply(reserves.less_cost, less))
        + reserves.more_cost * cp.sum(more)
        + cp.sum(cp.square(output) @ system.of_generators("cost_per_mw2h"))
    )
    _solve(cp.Problem(cp.Minimize(cost), constraints))
    price = _prices(system, seen, load_mw, _rounded(surplus), np.asarray(balance.dual_value))
    return Schedule(
        _rounded(output),
        np.zeros((len(none), 0)) if flow is None else _rounded(flow),
        _rounded(shortfall),
        _rounded(surplus),
        _rounded(more - less),
        price.round(PRICE_DECIMALS) + 0.0,
    )


def _prices(
    system: PowerSystem, seen: Conditions, load_mw: Floats, surplus_mw: Floats, duals: Floats
) -> Floats:
    """The duals, except where they are unbounded: there, the cost of the first extra MWh."""
    stated, price = system.stated, duals.reshape(load_mw.shape).copy()
    spilling = surplus_mw > _SPILLING_MW
    price[spilling & (load_mw < 0)] = -stated.surplus_cost_per_mwh
    for step in np.flatnonzero((load_mw == 0).any(axis=1)):
        closed = np.abs(system.line_ends[seen.line_share[step] > 0])
        count, island_of = connected_components(closed.T @ closed)
        for island in (island_of == number for number in range(count)):
            if load_mw[step, island].any():
                continue
            units = system.generator_buses[:, island].any(axis=1) & (seen.max_mw[step] > 0)
            price[step, island] = system.of_generators("cost_per_mwh")[units].min(initial=np.inf)
            if spilling[step, island].any():
                price[step, island] = -stated.surplus_cost_per_mwh
    return np.minimum(price, stated.lost_load_cost_per_mwh)


def _flows(
    system: PowerSystem, seen: Conditions
) -> tuple[cp.Expression | None, list[cp.Constraint]]:
    lines = system.stated.lines
    if not lines:
        return None, []
    reactance = np.array([line.reactance_pu for line in lines])
    susceptance = (seen.line_share > 0) * np.median(reactance) / reactance
    angle = cp.Variable(seen.demand_mw.shape)
    flow = cp.multiply(susceptance, angle @ system.line_ends.T)
    constraints = [angle[:, 0] == 0]
    if limited := [index for index, line in enumerate(lines) if line.max_mw is not None]:
        limit_mw = seen.line_share[:, limited] * np.array([lines[k].max_mw for k in limited])
        constraints += [flow[:, limited] <= limit_mw, flow[:, limited] >= -limit_mw]
    return flow, constraints


def _ramps(
    system: PowerSystem, seen: Conditions, previous_mw: Floats, output: cp.Variable
) -> list[cp.Constraint]:
    """A trip takes output away at once, and a unit that returns is at its minimum at once."""
    ramp_mw = system.of_generators("ramp_mw_per_hour") * system.step_h
    constraints = []
    if len(held := np.flatnonzero(np.isfinite(ramp_mw + previous_mw))):
        constraints += [
            output[0, held] >= np.minimum(previous_mw - ramp_mw, seen.max_mw[0])[held],
            output[0, held] <= np.maximum(previous_mw + ramp_mw, seen.min_mw[0])[held],
        ]
    if len(slow := np.flatnonzero(np.isfinite(ramp_mw))) and len(seen.max_mw) > 1:
        rise = output[1:, slow] - output[:-1, slow]
        constraints += [
            rise <= np.maximum(ramp_mw, np.diff(seen.min_mw, axis=0))[:, slow],
            -rise <= np.maximum(ramp_mw, -np.diff(seen.max_mw, axis=0))[:, slow],
        ]
    return constraints


def _solve(problem: cp.Problem) -> None:
    for tolerance in _TOLERANCES:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **settings)
        if problem.status == cp.OPTIMAL:
            return
    raise RunError(
        f"the operator's dispatch failed ({problem.status}). Look in [operator] for ratings, "
        "costs or reactances that differ by many orders of magnitude."
    )


def _rounded(power_mw: cp.Expression) -> Floats:
    return np.asarray(np.round(power_mw.value, MW_DECIMALS) + 0.0)
