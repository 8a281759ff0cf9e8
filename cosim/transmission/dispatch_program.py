"""One dispatch as a quadratic program, with the limits of some lines only.

Angles are eliminated: each island has one balance, and a watched line is a row of shift factors.
"""

import numpy as np
from numpy.typing import ArrayLike

from cosim.arrays import Flags, Floats, Indices
from cosim.solver.program import QuadraticProgram, QuadraticSolution
from cosim.transmission.generator_terms import GeneratorTerms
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
        self,
        system: PowerSystem,
        seen: SystemConditions,
        previous_mw: Floats,
        load_mw: Floats,
        held_mw: Floats,
    ) -> None:
        """`held_mw` is the feeders' reserve, before any called room or schedule."""
        self._system, self._seen, self._load_mw = system, seen, load_mw
        self.program = QuadraticProgram()
        self._steps = np.arange(len(load_mw))[:, None]
        self._injections: dict[str, list[list[np.ndarray]]] = {}
        self._sets: list[tuple[ScheduleSet, Indices]] = []
        self._network_rows: list[tuple[Indices, Floats]] = []
        self._constant = 0.0
        self._units = GeneratorTerms(self.program, system, seen, previous_mw)
        self._inject("generators", self._steps, system.generators.bus, self._units.output, 1)
        self._add_dc_lines()
        self._add_requirements(held_mw)

    def add_room(self, room: IntervalRoom) -> None:
        for sign, room_mw, cost in (
            (1, room.less_mw, room.less_cost),
            (-1, room.more_mw, np.full_like(room.more_mw, room.more_cost)),
        ):
            step, bus = where = np.nonzero(room_mw > 0)
            moved = self.program.variables(0, room_mw[where], cost[where])
            self._inject("feeders", step, bus, moved, sign)
            self._hold(0, step, moved, -sign)
            self._hold(1, step, moved, sign)

    def add_schedules(self, schedules: ScheduleSet) -> None:
        cost = schedules.cost / self._system.step_h
        weights = self.program.variables(0, np.inf, cost - cost.min())
        self._constant += cost.min()
        self.program.add(self.program.rows(1.0, equal=True), weights)
        self._inject("feeders", self._steps, schedules.bus, weights, -schedules.import_mw.T)
        if schedules.reserve_mw is not None:
            for direction, mw in enumerate(schedules.reserve_mw.T):
                self._hold(direction, self._steps, weights, mw)
        self._sets.append((schedules, weights))

    def add_imbalance(self) -> None:
        """Let each bus shed its own load and spill its own generation. Call it after the sets."""
        program, system, load_mw = self.program, self._system, self._load_mw
        producing = self._seen.min_mw >= 0
        sheds, spills = load_mw > 0, load_mw < 0
        spills[:, system.generators.bus] = True
        for one, _ in self._sets:
            sheds[:, one.bus] = spills[:, one.bus] = True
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
        program.add(rows["surplus"][:, system.generators.bus], self._units.output, -1.0 * producing)
        least_mw = load_mw.copy()
        for one, _ in self._sets:
            least_mw[:, one.bus] += one.import_mw.min(axis=0)
        for one, weights in self._sets:
            # Where a bus may export, its load and its generation count apart, to stay convex.
            exports = (np.minimum(least_mw, load_mw)[:, one.bus] < 0)[:, None]
            export_mw = np.where(exports, np.maximum(-one.import_mw.T, 0), 0.0)
            program.add(rows["shortfall"][:, [one.bus]], weights, -one.import_mw.T - export_mw)
            program.add(rows["surplus"][:, [one.bus]], weights, -export_mw)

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

    def result(self, solution: QuadraticSolution) -> DispatchResult:
        by_bus = {}
        for name in ("generators", "dc lines", "feeders", "shortfall", "surplus"):
            by_bus[name] = np.zeros_like(self._load_mw)
            for step, bus, variable, sign in self._injections.get(name, ()):
                np.add.at(by_bus[name], (step, bus), sign * solution.values[variable])
        injections = zip(self._seen.line_share, sum(by_bus.values()) - self._load_mw, strict=True)
        weights = (np.maximum(solution.values[shares], 0) for _, shares in self._sets)
        return DispatchResult(
            _rounded(solution.values[self._units.output]),
            solution.values[self._units.on].clip(0, 1),
            _rounded(np.array([self._system.network(on).flows_mw(mw) for on, mw in injections])),
            _rounded(solution.values[self._sent]),
            _rounded(by_bus["shortfall"]),
            _rounded(-by_bus["surplus"]),
            _rounded(-by_bus["feeders"]),
            np.array([-solution.duals[rows] @ factors for rows, factors in self._network_rows]),
            np.where(self._required, solution.duals[self._reserve_rows], 0.0),
            (solution.cost + self._constant) * self._system.step_h,
            tuple(shares / shares.sum() for shares in weights),
        )

    def _add_dc_lines(self) -> None:
        lines, share = self._system.dc_lines, self._seen.dc_line_share
        self._sent = self.program.variables(share * lines.min_mw, share * lines.max_mw)
        self._inject("dc lines", self._steps, lines.ends[:, 0], self._sent, -1)
        self._inject("dc lines", self._steps, lines.ends[:, 1], self._sent, 1 - lines.loss_share)

    def _add_requirements(self, held_mw: Floats) -> None:
        """The generators' reserve + the feeders' + the shortfall >= the requirement."""
        self._required = required = self._seen.reserve_mw > 0
        self._reserve_rows = np.zeros(required.shape, int)
        self._reserve_rows[required] = self.program.rows(
            (held_mw - self._seen.reserve_mw)[required]
        )
        cost = self._system.stated.reserve_shortfall_cost_per_mwh
        missing = self.program.variables(np.zeros(required.sum()), np.inf, cost)
        self.program.add(self._reserve_rows[required], missing, -1)
        for direction in (0, 1):
            self._hold(direction, *self._units.hold_reserve(direction), 1)

    def _hold(self, direction: int, step: ArrayLike, variable: Indices, mw: ArrayLike) -> None:
        """Each unit of a variable holds `mw` of reserve at a step."""
        steps, variables, held_mw = np.broadcast_arrays(step, variable, mw)
        counts = self._required[steps, direction]
        rows = self._reserve_rows[steps[counts], direction]
        self.program.add(rows, variables[counts], -held_mw[counts])

    def _inject(
        self, name: str, step: ArrayLike, bus: ArrayLike, variable: Indices, mw: ArrayLike
    ) -> None:
        """Each unit of a variable puts `mw` into a bus at a step."""
        term = [part.ravel() for part in np.broadcast_arrays(step, bus, variable, mw)]
        self._injections.setdefault(name, []).append(term)


def _rounded(power_mw: Floats) -> Floats:
    return power_mw.round(MW_DECIMALS) + 0.0
