"""The MPC controller: aggregate (EPA), take the command, disaggregate (PD)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim import status
from cosim.arrays import Floats
from cosim.control.central import Central
from cosim.control.disaggregation import Disaggregator, Dispatch, Order
from cosim.control.fleet_model import FleetModel
from cosim.control.grid_model import GridModel, StepGrid
from cosim.control.margins import Margins
from cosim.control.market import held_shares
from cosim.control.network_rows import Site
from cosim.control.planning import Plan, Planner
from cosim.control.refinement import Promise, Refiner, room_between
from cosim.control.task import Coordinator
from cosim.control.weights import Weights
from cosim.errors import InputError
from cosim.messages import Command, DeviceMeasurement, FeederMeasurement, Injections, Offer, Prices
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import require_one_feeder
from cosim.stopwatch import timed

HEADROOM_ROUNDS = 3
HEADROOM_CAUTION = 0.05
LEAST_HELD_SHARE = 0.1  # a smaller part of a step would magnify the power flow's rounding


@dataclass(frozen=True, eq=False)
class Commitment:
    """One plan, from its aggregation until its last promised step."""

    prices: Prices
    plan: Plan
    held: Promise
    """Of every step for which the bounds hold."""
    promise: Promise
    """Of the promised steps, which are the first of those."""
    grids: list[StepGrid]
    """Of the promised steps, as forecast."""
    offer: Offer
    withheld_kw: Floats
    """The width given up against forecast errors."""


class Controller:
    """Knows the plant only by the measurements that it is handed."""

    def __init__(self, scenario: Scenario, coordinator: Coordinator | None = None) -> None:
        """Without a coordinator, it models every device itself and solves centrally."""
        require_one_feeder(scenario, "Controller")
        self._scenario, self._step_h = scenario, scenario.timeline.step_h
        stated, self._forecasts = scenario.settings.controller, Forecasts(scenario)
        self._central = None
        if coordinator is None:
            if stated.coordination != "central":
                raise InputError(
                    f"{scenario.path.name}: controller.coordination: a Controller that you step by "
                    f'hand solves centrally. Use cosim.run for "{stated.coordination}".'
                )
            fleet = FleetModel(scenario.fleet, self._forecasts.outlook)
            coordinator = self._central = Central(fleet, stated.solver, stated.structured)
        self.grid_model = GridModel(scenario)
        self.planner = Planner(coordinator, scenario.settings, self._step_h)
        self._refiner = Refiner(self.grid_model, coordinator, stated.max_rounds)
        self._margins = Margins(self.grid_model, self._refiner, self._forecasts)
        self._disaggregator = Disaggregator(self.grid_model, coordinator, stated, self._step_h)
        self._measured: FeederMeasurement | None = None
        self.commitment: Commitment | None = None
        self.dispatch: Dispatch | None = None

    @property
    def memory(self) -> dict[str, Any]:
        """What one plan hands to the next, as JSON. Setting it resumes a run."""
        start = self._central.warm_starts.memory if self._central else None
        return {"carried": self.planner.carried, "start": start}

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        self.planner.carried = memory["carried"]
        if self._central:
            self._central.warm_starts.memory = memory["start"]

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement | None = None) -> None:
        """Take the measurements at the start of a step. Only PD uses its load and sunshine."""
        self._measured = feeder
        self.grid_model.positions = feeder.settings
        if self._central and devices:
            self._central.fleet.observe(devices.states, devices.pv)

    @timed("control logic")
    def aggregate(self, prices: Prices) -> Offer:
        """Plan over the horizon, and promise an interval for each of its first `commit_steps`."""
        step = prices.step
        if self._measured is None or self._measured.step != step:
            raise InputError(f"step {step} has no measurements yet. Call observe first.")
        steps = min(len(prices.energy), self._scenario.horizon_at(step))
        commit_steps = self._scenario.settings.controller.commit_steps
        promised = min(commit_steps, steps, self._scenario.timeline.steps - step)
        prices = prices.during(0, steps)
        grids = self.grid_model.steps(step, self._forecasts.loadings(step, steps))
        min_width_kw = self._margins.min_width_kw(grids, promised)
        plan = self.planner.plan(prices, grids, min_width_kw, self._end_price(prices))
        shares = held_shares(min(self._scenario.settings.held_steps or promised, steps))
        plan = self._with_headroom(plan, grids[: len(shares)])
        held = self._verify(plan, grids[: len(shares)])
        grids, promise = grids[:promised], held.first(promised)
        margin_kw = self._margins.of(step, grids, promise, Weights.of(prices, self._step_h))
        ends_kw = np.sort(promise.import_kw[[0, -1]], axis=0)
        if plan.task.hold:
            ends_kw = promise.import_kw[1] + _lasting_reserves_kw(held.import_kw, shares)[:, None]
            promise.flags[0].update(*held.flags[promised:])
        # Refinement may leave a trace of excess over the range of import.
        least_kw, most_kw = np.transpose([grid.limits.import_range_kw for grid in promise.grids])
        ends_kw = np.clip(ends_kw, least_kw, most_kw)
        lower_kw, upper_kw = ends_kw[0] + margin_kw[0], ends_kw[1] - margin_kw[1]
        for crossed in np.flatnonzero(lower_kw > upper_kw):
            promise.flags[crossed].add(status.NO_MARGIN)
            middle_kw = (lower_kw[crossed] + upper_kw[crossed]) / 2
            lower_kw[crossed] = upper_kw[crossed] = np.clip(middle_kw, *ends_kw[:, crossed])
        offer = Offer(step, lower_kw, np.clip(promise.import_kw[1], lower_kw, upper_kw), upper_kw)
        withheld_kw = (ends_kw[1] - ends_kw[0]) - (upper_kw - lower_kw)
        self.commitment = Commitment(prices, plan, held, promise, grids, offer, withheld_kw)
        return offer

    @timed("control logic")
    def disaggregate(self, command: Command) -> Injections:
        """The set-points of the step last observed, which must be one of the offer's."""
        made, measured = self.commitment, self._measured
        if made is None or measured is None or command.step != made.offer.step:
            raise InputError(f"no offer was made at step {command.step}. Call aggregate first.")
        offset, promised = measured.step - command.step, len(made.grids)
        if len(command.import_kw) != promised or not 0 <= offset < promised:
            raise InputError(
                f"the offer covers {promised} steps from step {command.step}: give one import "
                "for each, and aggregate again when they are over."
            )
        if not np.isfinite(command.import_kw).all():
            raise InputError(f"the command must be finite numbers of kW, not {command.import_kw}.")
        order = Order(
            made.prices.during(offset, promised),
            np.asarray(command.import_kw, dtype=float)[offset:],
            float(made.offer.upper_kw[offset] - made.offer.lower_kw[offset]),
            made.promise,
            offset,
            surprised=self._forecasts.may_err,
            end_price=made.plan.task.end_price,
        )
        self.dispatch = self._disaggregator.dispatch(order, self._remaining(made, offset, measured))
        return Injections(self.dispatch.kva.real.copy(), self.dispatch.kva.imag.copy())

    def _end_price(self, prices: Prices) -> float | None:
        """Per kWh that the devices hold at the horizon's end."""
        if self._scenario.settings.controller.end_energy == "free":
            return None
        if stated := self._scenario.series.get("controller.end_energy_price"):
            return float(stated.values[prices.step + len(prices.energy) - 1]) / 1e3
        return float(np.median(prices.energy)) / 1e3

    def _with_headroom(self, plan: Plan, grids: Sequence[StepGrid]) -> Plan:
        """Plan again while live regulators would move, since each move shifts the voltages."""
        seen = {
            Site.on(k, 3, step): grid.settings for k in range(3) for step, grid in enumerate(grids)
        }
        for _ in range(HEADROOM_ROUNDS if self.grid_model.is_live else 0):
            kva = plan.optimum.solution.kva
            looks = {s: self.grid_model.look(grids[s.step], s.injection(kva)) for s in seen}
            if all(look.settings == seen[site] for site, look in looks.items()):
                break
            seen = {site: look.settings for site, look in looks.items()}
            plan = self.planner.replan(plan, looks, HEADROOM_CAUTION)
        return plan

    def _verify(self, plan: Plan, grids: list[StepGrid]) -> Promise:
        solution = plan.optimum.solution
        kva = solution.kva[:, : len(grids)]
        task = replace(plan.task, steps=len(grids), room_kw=room_between(kva, 3), hold=None)
        promise = self._refiner.refine(task, grids, kva, plan.optimum.chosen)
        planned = status.of_solution(solution.comfort_relaxed, solution.converged)
        for flags, planned_flags in zip(promise.flags, planned, strict=False):
            flags |= planned_flags
        return promise

    def _remaining(
        self, made: Commitment, offset: int, measured: FeederMeasurement
    ) -> list[StepGrid]:
        """The promised steps that remain, the present one as measured."""
        grids = made.grids[offset:]
        loadings = [measured.loading, *(grid.model.point.loading for grid in grids[1:])]
        remaining = self.grid_model.steps(measured.step, loadings)
        for ahead, promised in enumerate(made.promise.grids[offset:]):
            if promised.given_way_pu is not None:
                remaining[ahead] = remaining[ahead].giving_way(promised.given_way_pu)
        return remaining


def _lasting_reserves_kw(import_kw: Floats, shares: Floats) -> Floats:
    """The distances from the base to the lower and the upper import that last through the hold."""
    counted = shares >= min(LEAST_HELD_SHARE, shares[0])
    reserves_kw = np.diff(import_kw, axis=0)[:, counted] / shares[counted]
    return np.asarray(np.maximum(reserves_kw.min(axis=1), 0) * [-1, 1])
