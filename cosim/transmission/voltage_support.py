"""Calls on the feeders' reactive power to bring transmission voltages within their limits."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Floats, sums_by
from cosim.errors import RunError
from cosim.solver.program import QuadraticProgram
from cosim.transmission.ac_grid import AcGrid
from cosim.transmission.flow_messages import FlowRequest, GridFlow, ReactiveRanges

MARGIN_PU = 1e-4
"""Voltages are brought this far inside, because feeders deliver their kvar only nearly."""
_NEGLIGIBLE_PU = 1e-5  # no feeder is moved for a voltage that it can shift by less
_RESTING_PU, _SAME_PU = 1e-8, 1e-6
_MAX_ROUNDS, _MAX_HALVINGS = 12, 4


def support_voltages(
    grid: AcGrid, request: FlowRequest, ranges: ReactiveRanges
) -> tuple[Floats, GridFlow]:
    """Each feeder's Mvar, and the power flow with them. `request` holds their preferred Mvar.

    It makes the sum of all excesses as small as it can, and worsens none. Among such answers it
    takes the least sum of (change² / range), so feeders at a bus give equal shares of their range.
    """

    def asking(mvar: Floats) -> FlowRequest:
        change = sums_by(ranges.bus, mvar - ranges.preferred_mvar, len(request.feeders_mvar))
        return replace(request, feeders_mvar=request.feeders_mvar + change)

    def excess_pu(flow: GridFlow) -> Floats:
        beyond = np.array([flow.v_pu - grid.v_max_pu, grid.v_min_pu - flow.v_pu])
        return beyond + MARGIN_PU

    mvar = ranges.preferred_mvar.clip(ranges.lower_mvar, ranges.upper_mvar)
    flow = grid.solve(asking(mvar))
    allowed_pu = excess_pu(flow).clip(0)
    if not allowed_pu.any():
        return mvar, flow
    tried = [(mvar, flow)]
    for _ in range(_MAX_ROUNDS):
        moves = grid.sensitivities(asking(mvar), ranges.bus)
        step = _least_change(ranges, mvar, moves, excess_pu(flow), allowed_pu) - mvar
        if not (abs(moves) @ abs(step) > _RESTING_PU).any() and np.allclose(step, 0, atol=1e-4):
            break
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            try:
                flow = grid.solve(asking(mvar + share * step), may_shift=False)
                mvar = mvar + share * step
                break
            except RunError:
                continue
        else:
            break
        tried.append((mvar, flow))
    # Generators' limits put kinks in the voltages, so the last round need not be the best.
    totals_pu = np.array([excess_pu(flow).clip(0).sum() for _, flow in tried])
    return tried[int(np.flatnonzero(totals_pu <= totals_pu.min() + _SAME_PU)[-1])]


def _least_change(
    ranges: ReactiveRanges, mvar: Floats, moves: Floats, excess_pu: Floats, allowed_pu: Floats
) -> Floats:
    """By the sensitivities `moves` at `mvar`. Excesses have a row for each of the two limits."""
    width_mvar = ranges.upper_mvar - ranges.lower_mvar
    unit_mvar = np.where(width_mvar > 0, width_mvar, 1)
    low, now, high = (
        (point - ranges.preferred_mvar) / unit_mvar
        for point in (ranges.lower_mvar, mvar, ranges.upper_mvar)
    )
    effect_pu = np.vstack([moves, -moves]) * width_mvar
    reach_pu = abs(effect_pu).sum(axis=1)
    near = (reach_pu > _NEGLIGIBLE_PU) & (excess_pu.ravel() + reach_pu > 0)
    # In thousandths of a pu, the solver's numbers are near one.
    effect, excess = 1e3 * effect_pu[near], 1e3 * excess_pu.ravel()[near]
    allowed = np.maximum(1e3 * allowed_pu.ravel()[near], excess)

    def solved(least_excess: float | None) -> tuple[Floats, float]:
        program, is_first = QuadraticProgram(), least_excess is None
        weights = 0 if is_first else unit_mvar / unit_mvar.sum()
        change, left = (
            program.variables(low, high, 0, weights),
            program.variables(0, allowed, is_first),
        )
        rows = program.rows(effect @ now - excess)
        program.add(rows[:, None], change, effect)
        program.add(rows, left, -1)
        if least_excess is not None:
            program.add(program.rows(least_excess + 1e-7), left)
        solution = program.solve()
        return (solution.values[change], solution.cost) if solution else (now, excess.clip(0).sum())

    if not near.any():
        return ranges.preferred_mvar.clip(ranges.lower_mvar, ranges.upper_mvar)
    wanted_mvar = ranges.preferred_mvar + unit_mvar * solved(solved(None)[1])[0]
    return np.asarray(wanted_mvar.clip(ranges.lower_mvar, ranges.upper_mvar))
