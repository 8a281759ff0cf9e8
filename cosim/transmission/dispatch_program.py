"""One dispatch as a quadratic program, with the limits of some lines only.

Angles are eliminated: each island has one balance, and a watched line is a row of shift factors.
"""

import numpy as np
from numpy.typing import ArrayLike

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.program import Program, Solution
from cosim.transmission.power_system import PowerSystem, SystemConditions
from cosim.transmission.schedules import MW_DECIMALS, DispatchResult, IntervalRoom, ScheduleSet

_NEGLIGIBLE_FACTOR = 1e-12


def flow_limits_mw(system: PowerSystem, seen: SystemConditions) -> Floats:
    """The greatest flow, and the greatest flow backward, shaped (steps, 2, lines)."""
    lines, closed = system.lines, seen.line_share > 0
    rating_mw = np.where(closed, seen.line_share, 1) * lines.rating_mw
    by_angle_mw = np.array([lines.angle_limits_mw[:, 1], -lines.angle_limits_mw[:, 0]])
    return np.where(closed[:, None], np.minimum(rating_mw[:, None], by_angle_mw), np.inf)


class DispatchProgram:
    """Costs are for an hour, so that the duals are prices per MWh."""

    def __init__(
        self, system: PowerSystem, seen: SystemConditions, previous_mw: Floats, load_mw: Floats
    ) -> None:
        self._system, self._seen, self._load_mw = system, seen, load_mw
        self.program = Program()
        self._steps = np.arange(len(load_mw))[:, None]
        self._injections: dict[str, list[list[np.ndarray]]] = {}
        self._menus: list[tuple[ScheduleSet, Indices]] = []
        self._network_rows: list[tuple[Indices, Floats]] = []
        self._constant = float((seen.running * system.generators.costs.constant).sum())
        self._add_generators(previous_mw)

    def add_reserves(self, reserves: IntervalRoom) -> None:
        for sign, room_mw, cost in (
            (1, reserves.less_mw, reserves.less_cost),
            (-1, reserves.more_mw, np.full_like(reserves.more_mw, reserves.more_cost)),
        ):
            step, bus = where = np.nonzero(room_mw > 0)
            moved = self.program.variables(0, room_mw[where], cost[where])
            self._inject("feeders", step, bus, moved, sign)

    def add_menu(self, menu: ScheduleSet) -> None:
        cost = menu.cost / self._system.step_h
        weights = self.program.variables(0, np.inf, cost - cost.min())
        self._constant += cost.min()
        self.program.add(self.program.rows(1.0, equal=True), weights)
        self._inject("feeders", self._steps, menu.bus, weights, -menu.import_mw.T)
        self._menus.append((menu, weights))

    def add_imbalance(self) -> None:
        """Let each bus shed its own load and spill its own generation. Call it after the menus."""
        program, system, load_mw = self.program, self._system, self._load_mw
        producing = self._seen.min_mw >= 0
        sheds, spills = load_mw > 0, load_mw < 0
        spills[:, system.generators.bus] = True
        for menu, _ in self._menus:
            sheds[:, menu.bus] = spills[:, menu.bus] = True
        if system.bus_count == 1:
            sheds[:] = True
        rows = {}
        for name, sign, able, cost in (
            ("shortfall", 1, sheds, system.stated.lost_load_cost_per_mwh),
            ("surplus", -1, spills, system.stated.surplus_cost_per_mwh),
        ):
            step, bus = np.nonzero(able)
            amount = program.variables(np.zeros(len(step)), np.inf, cost)
            self._inject(name, step, bus, amount, sign)
            if system.bus_count > 1:  # or a bus could relieve a line with power that it lacks
                rows[name] = np.zeros(able.shape, int)
                rows[name][able] = program.rows(np.maximum(sign * load_mw[able], 0))
                program.add(rows[name][able], amount)
        if not rows:
            return
        program.add(rows["surplus"][:, system.generators.bus], self._output, -1.0 * producing)
        least_mw = load_mw.copy()
        for menu, _ in self._menus:
            least_mw[:, menu.bus] += menu.import_mw.min(axis=0)
        for menu, weights in self._menus:
            # Where a bus may export, its load and its generation count apart, to stay convex.
            exports = (np.minimum(least_mw, load_mw)[:, menu.bus] < 0)[:, None]
            export_mw = np.where(exports, np.maximum(-menu.import_mw.T, 0), 0.0)
            program.add(rows["shortfall"][:, [menu.bus]], weights, -menu.import_mw.T - export_mw)
            program.add(rows["surplus"][:, [menu.bus]], weights, -export_mw)

    def add_network(self, watched: Flags) -> None:
        """Call it last. `watched` has a row for each direction, and a column a line."""
        terms = [term for group in self._injections.values() for term in group]
        steps, buses, variables, signs = (np.concatenate(p) for p in zip(*terms, strict=True))
        for step, limits_mw in enumerate(flow_limits_mw(self._system, self._seen)):
            network, load_mw = (
                self._system.network(self._seen.line_share[step]),
                self._load_mw[step],
            )
            islands = 1.0 * (network.island_of == np.arange(network.islands)[:, None])
            backward, lines = np.nonzero(watched & np.isfinite(limits_mw))
            direction = 1 - 2 * backward
            room_mw = limits_mw[backward, lines] - direction * network.flows_mw(-load_mw)[lines]
            rows = np.r_[self.program.rows(islands @ load_mw, True), self.program.rows(room_mw)]
            factors = np.vstack([islands, direction[:, None] * network.shift_factors(lines)])
            factors[abs(factors) < _NEGLIGIBLE_FACTOR] = 0
            now = steps == step
            self.program.add(rows[:, None], variables[now], factors[:, buses[now]] * signs[now])
            self._network_rows.append((rows, factors))

    def schedule(self, solution: Solution) -> DispatchResult:
        by_bus = {}
        for name in ("generators", "feeders", "shortfall", "surplus"):
            by_bus[name] = np.zeros_like(self._load_mw)
            for step, bus, variable, sign in self._injections.get(name, ()):
                np.add.at(by_bus[name], (step, bus), sign * solution.values[variable])
        injections = zip(self._seen.line_share, sum(by_bus.values()) - self._load_mw, strict=True)
        weights = (np.maximum(solution.values[shares], 0) for _, shares in self._menus)
        return DispatchResult(
            _rounded(solution.values[self._output]),
            _rounded(np.array([self._system.network(on).flows_mw(mw) for on, mw in injections])),
            _rounded(by_bus["shortfall"]),
            _rounded(-by_bus["surplus"]),
            _rounded(-by_bus["feeders"]),
            np.array([-solution.duals[rows] @ factors for rows, factors in self._network_rows]),
            (solution.cost + self._constant) * self._system.step_h,
            tuple(shares / shares.sum() for shares in weights),
        )

    def _add_generators(self, previous_mw: Floats) -> None:
        program, seen, units = self.program, self._seen, self._system.generators
        lower_mw, upper_mw, costs = seen.min_mw.copy(), seen.max_mw.copy(), units.costs
        lower_mw[0], upper_mw[0] = self._system.reach_mw(seen, previous_mw)
        self._output = output = program.variables(lower_mw, upper_mw, costs.linear, costs.square)
        self._inject("generators", self._steps, units.bus, output, 1)
        slow = np.isfinite(units.ramp_mw_per_hour)
        ramp_mw = units.ramp_mw_per_hour[slow] * self._system.step_h
        for sign in (1, -1):
            # A trip or a return moves the unit's range, and its output follows at once.
            pushed = seen.min_mw if sign > 0 else seen.max_mw
            rows = program.rows(np.maximum(ramp_mw, sign * np.diff(pushed[:, slow], axis=0)))
            program.add(rows, output[1:, slow], sign)
            program.add(rows, output[:-1, slow], -sign)
        pieced, owner = np.unique(costs.piece_unit, return_inverse=True)
        heights = program.variables(np.full((len(output), len(pieced)), -np.inf), np.inf, 1)
        rows = program.rows(-costs.piece_intercept * seen.running[:, costs.piece_unit])
        program.add(rows, output[:, costs.piece_unit], costs.piece_slope)
        program.add(rows, heights[:, owner], -1)

    def _inject(
        self, name: str, step: ArrayLike, bus: ArrayLike, variable: Indices, mw: ArrayLike
    ) -> None:
        """Each unit of a variable puts `mw` into a bus at a step."""
        term = [part.ravel() for part in np.broadcast_arrays(step, bus, variable, mw)]
        self._injections.setdefault(name, []).append(term)


def _rounded(power_mw: Floats) -> Floats:
    return power_mw.round(MW_DECIMALS) + 0.0
