"""The least-cost output of the generators over a horizon, on a DC network."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.transmission.dispatch_program import DispatchProgram, flow_limits_mw
from cosim.transmission.power_system import PowerSystem, SystemConditions
from cosim.transmission.schedules import DispatchResult, IntervalRoom, ScheduleSet

_SMALL_BUSES = 10  # up to here, one whole program is quicker than several partial ones
_NEW_LINES = 25  # in one round; the worst overloads often cause the others
_OVERLOAD_MW = 1e-7
_SPILLING_MW = 1e-6
_TIGHT_SHARE = 0.9  # of a line's limit
_BY_STEP = [field.name for field in fields(DispatchResult) if field.name not in ("cost", "weights")]


class EconomicDispatch:
    """For one horizon. It remembers which limits bound, so that solving it again is quick.

    `previous_mw` is NaN for a generator that starts free of its ramp.
    """

    def __init__(
        self,
        system: PowerSystem,
        seen: SystemConditions,
        previous_mw: Floats,
        tight_lines: Sequence[int] = (),
    ) -> None:
        """`tight_lines` are those of an earlier dispatch, whose limits are likely to bind again."""
        self._system, self.seen, self._previous_mw = system, seen, previous_mw
        self.steps, self._is_small = len(seen.demand_mw), system.bus_count <= _SMALL_BUSES
        self.losses_mw: Floats = np.tile(system.buses.shunt_mw, (self.steps, 1))
        """Of the AC network. They are served like demand, with a column a bus."""
        self._watched = np.full((2, len(system.lines.names)), self._is_small)
        self._watched.flat[list(tight_lines)] = True
        self._unbalanced = np.full(self.steps, self._is_small)
        idle_mw = np.zeros(len(system.dc_lines.names))
        self._idle_losses_mw = np.array(
            [system.dc_line_losses_mw(idle_mw, share) for share in seen.dc_line_share]
        )

    def estimate_losses(self, feeders_mw: Floats) -> None:
        """Take them as r times the square of each DC flow."""
        system = self._system
        of_lines = system.lines.loss_per_mw2 * self.solve(feeders_mw).line_mw ** 2
        self.losses_mw = system.buses.shunt_mw + np.array([*map(system.losses_by_bus, of_lines)])

    def solve(
        self,
        feeders_mw: Floats,
        held_mw: Floats | None = None,
        room: IntervalRoom | None = None,
        sets: Sequence[ScheduleSet] = (),
    ) -> DispatchResult:
        """The feeders' import at each bus, and their reserve, are fixed but for room and sets."""
        load_mw = self.seen.demand_mw + self.losses_mw + self._idle_losses_mw + feeders_mw
        held_mw = np.zeros((self.steps, 2)) if held_mw is None else held_mw
        if self._is_small or sets or self._system.has_ramps:
            return self._solve(slice(None), load_mw, held_mw, room, sets)
        parts = [self._solve(slice(k, k + 1), load_mw, held_mw, room) for k in range(self.steps)]
        joined = {key: np.vstack([getattr(part, key) for part in parts]) for key in _BY_STEP}
        return DispatchResult(**joined, cost=sum(part.cost for part in parts), weights=())

    def tight_lines(self, result: DispatchResult) -> list[int]:
        """The watched limits that a result comes near."""
        flow_mw = np.stack([result.line_mw, -result.line_mw], axis=1)
        is_tight = (flow_mw >= _TIGHT_SHARE * flow_limits_mw(self._system, self.seen)).any(axis=0)
        return [int(limit) for limit in np.flatnonzero(is_tight & self._watched)]

    def _solve(
        self,
        steps: slice,
        load_mw: Floats,
        held_mw: Floats,
        room: IntervalRoom | None,
        sets: Sequence[ScheduleSet] = (),
    ) -> DispatchResult:
        """Line limits, lost load and surplus enter only once a solution shows that they matter."""
        system, seen, load_mw = self._system, self.seen.during(steps), load_mw[steps]
        stated, limits_mw = system.stated, flow_limits_mw(system, seen)
        while True:
            unbalanced = self._unbalanced[steps].any()
            dispatch = DispatchProgram(system, seen, self._previous_mw, load_mw, held_mw[steps])
            if room:
                dispatch.add_room(room.during(steps))
            for schedules in sets:
                dispatch.add_schedules(schedules)
            if unbalanced:
                dispatch.add_imbalance()
            dispatch.add_network(self._watched)
            if not (solution := dispatch.program.solve()):
                if unbalanced:
                    raise RunError(
                        f"the operator's dispatch failed ({dispatch.program.status}). Look for "
                        "ratings, costs or reactances that differ by many orders of magnitude, "
                        "and for phase shifters that overload a branch by themselves."
                    )
                self._unbalanced[steps] = True
                continue
            result = dispatch.result(solution)
            if self._watch_overloads(result.line_mw, limits_mw):
                continue
            if unbalanced or (
                result.price.min() >= -stated.surplus_cost_per_mwh
                and result.price.max() <= stated.lost_load_cost_per_mwh
            ):
                served_mw = load_mw + result.moved_mw if sets else load_mw
                return replace(result, price=self._prices(seen, served_mw, result))
            self._unbalanced[steps] = True

    def _watch_overloads(self, line_mw: Floats, limits_mw: Floats) -> bool:
        excess_mw = (np.stack([line_mw, -line_mw], axis=1) - limits_mw).max(axis=0)
        new = np.flatnonzero((excess_mw > _OVERLOAD_MW) & ~self._watched)
        self._watched.flat[new[np.argsort(-excess_mw.flat[new])[:_NEW_LINES]]] = True
        return bool(len(new))

    def _prices(self, seen: SystemConditions, load_mw: Floats, result: DispatchResult) -> Floats:
        """The duals, except where they are unbounded: there, the cost of the first extra MWh."""
        stated, units, price = self._system.stated, self._system.generators, result.price.copy()
        spilling = result.surplus_mw > _SPILLING_MW
        price[spilling & (load_mw < 0)] = -stated.surplus_cost_per_mwh
        for step in np.flatnonzero((load_mw == 0).any(axis=1)):
            network = self._system.network(seen.line_share[step])
            for island in (network.island_of == number for number in range(network.islands)):
                there = island[units.bus]
                if load_mw[step, island].any() or (seen.min_mw[step, there] < 0).any():
                    continue
                if island[self._system.dc_lines.ends].any():
                    continue
                able = there & (seen.max_mw[step] > 0)
                price[step, island] = units.costs.first_mwh[able].min(initial=np.inf)
                if spilling[step, island].any():
                    price[step, island] = -stated.surplus_cost_per_mwh
        return np.minimum(price, stated.lost_load_cost_per_mwh)
