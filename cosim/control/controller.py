"""The MPC controller: aggregate (EPA), take the command, disaggregate (PD)."""

import math
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.control.disaggregation import Disaggregator, Dispatch, Order
from cosim.control.extension import user_terms
from cosim.control.margins import Margins
from cosim.control.offering import Commitment, make_offer
from cosim.control.planning import Planner, with_agreed_base
from cosim.control.scheduling import Answers, own_schedule
from cosim.errors import InputError
from cosim.grid.blame import MODEL, power_flows_of
from cosim.messages import (
    Agreement,
    Command,
    DeviceMeasurement,
    FeederMeasurement,
    Injections,
    Offer,
    Prices,
    Schedules,
    Trial,
)
from cosim.optimize.central import Central
from cosim.optimize.correction import Corrector
from cosim.optimize.coupling import Coordinator
from cosim.optimize.fleet_model import FleetModel
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.optimize.problem import Problem
from cosim.problems.device_terms import EndValue
from cosim.problems.epa import epa
from cosim.problems.lasting_reserves import with_lasting_reserves
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import require_one_feeder
from cosim.stopwatch import timed


class Controller:
    """The MPC. At each step, call `observe`, then `aggregate`, then `disaggregate`.

    It knows the plant only by the measurements that it is handed. With `commit_steps` above 1,
    call `aggregate` only when the last offer's steps are over.
    """

    def __init__(self, scenario: Scenario, coordinator: Coordinator | None = None) -> None:
        """Without a coordinator, it models every device itself and solves centrally."""
        require_one_feeder(scenario, "Controller")
        if not scenario.fleet.devices:
            raise InputError(f"{scenario.path.name}: a Controller needs at least one device.")
        self._scenario = scenario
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
        corrector = Corrector(coordinator, stated.max_rounds)
        self.planner = Planner(self.grid_model, corrector, stated)
        self._margins = Margins(self.grid_model, corrector, self._forecasts)
        self._disaggregator = Disaggregator(self.grid_model, corrector, scenario.settings)
        self._measured: FeederMeasurement | None = None
        self.commitment: Commitment | None = None
        self.dispatch: Dispatch | None = None
        self._answers: Answers | None = None
        self._agreed: tuple[int, Complexes] | None = None
        """The first step and the injections of the last schedule that the operator chose."""

    @property
    def memory(self) -> dict[str, Any]:
        """What one plan hands to the next, as JSON. Setting it resumes a run."""
        start = self._central.warm_starts.memory if self._central else None
        agreed = self._agreed and (self._agreed[0], self._agreed[1].view(float).tolist())
        return {"carried": self.planner.carried, "start": start, "agreed": agreed}

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        self.planner.carried = memory["carried"]
        if agreed := memory.get("agreed"):
            self._agreed = agreed[0], np.array(agreed[1]).view(complex)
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
        return self._offer(self._within_horizon(prices), None)

    @timed("control logic")
    def disaggregate(self, command: Command) -> Injections:
        """The set-points of the step last observed, which must be one of the offer's."""
        made, measured = self.commitment, self._measured
        if made is None or measured is None or command.step != made.offer.step:
            raise InputError(f"no offer was made at step {command.step}. Call aggregate first.")
        offset, promised = measured.step - command.step, len(made.grids)
        parts = [part for part in (command.import_kw, command.import_kvar) if part is not None]
        if any(len(part) != promised for part in parts) or not 0 <= offset < promised:
            raise InputError(
                f"the offer covers {promised} steps from step {command.step}: give one import "
                "for each, and aggregate again when they are over."
            )
        if not np.isfinite(parts).all():
            raise InputError(f"the command must be finite numbers of kW, not {command.import_kw}.")
        may_err, ends = self._forecasts.may_err, made.plan.problem.terms(EndValue)
        order = Order(
            made,
            offset,
            np.array(parts, float).T[offset:],
            may_err or measured.loading != made.grids[offset].model.point.loading,
            sun_as_forecast=not may_err,
            end_price_per_kwh=ends[0].price_per_kwh if ends else None,
            path=self._path(made),
        )
        with power_flows_of(MODEL, self._scenario.name, measured.step):
            grids = self._remaining(made, offset, measured)
        self.dispatch = self._disaggregator.dispatch(order, grids)
        return Injections(self.dispatch.kva.real.copy(), self.dispatch.kva.imag.copy())

    @timed("control logic")
    def _answer(self, prices: Prices, trial: Trial) -> Schedules:
        """In the exchange of schedules: the import that it would choose at trial prices."""
        if not trial.round:
            assert self._central
            prices = self._within_horizon(prices.during(0, len(trial.energy)))
            first_step, kva = self._agreed or (prices.step, np.zeros((0, 0), complex))
            settings, remainder_kva = self._scenario.settings, kva[prices.step - first_step :]
            problem = self._extended(
                own_schedule(prices, settings, self._end_price(prices)), prices
            )
            self._answers = Answers(
                self._central,
                self.grid_model,
                settings,
                problem,
                self._grids(prices),
                remainder_kva,
            )
        assert self._answers
        return self._answers.answer(trial.energy)

    @timed("control logic")
    def _agree(self, prices: Prices, agreement: Agreement) -> Offer:
        """Like `aggregate`, but the base is the mix of schedules that the operator has chosen."""
        assert self._answers
        self._agreed = prices.step, self._answers.mixed_kva(agreement.weights)
        return self._offer(prices.during(0, len(self._agreed[1])), self._agreed[1])

    def _offer(self, prices: Prices, agreed_kva: Complexes | None) -> Offer:
        left = self._scenario.timeline.steps - prices.step
        promised = min(self._scenario.settings.controller.commit_steps, len(prices.energy), left)
        settings, grids = self._scenario.settings, self._grids(prices)
        problem = epa(prices, settings, self._end_price(prices))
        if settings.held_steps:
            problem = with_lasting_reserves(problem, settings.held_steps)
        if agreed_kva is not None:
            problem = with_agreed_base(problem, agreed_kva)
        problem = problem.adding_costs(*self._margins.terms(grids[:promised]))
        plan = self.planner.plan(self._extended(problem, prices), grids)
        held = grids[: math.ceil(settings.held_steps or promised)]
        plan, is_agreed = self.planner.on_own_tangents(plan, held), agreed_kva is not None
        self.commitment = make_offer(
            plan, prices, held, promised, is_agreed, self._margins, settings
        )
        return self.commitment.offer

    def _within_horizon(self, prices: Prices) -> Prices:
        if self._measured is None or self._measured.step != prices.step:
            raise InputError(f"step {prices.step} has no measurements yet. Call observe first.")
        return prices.during(0, self._scenario.horizon_at(prices.step))

    def _grids(self, prices: Prices) -> list[StepGrid]:
        assert self._measured
        loadings = self._forecasts.loadings(prices.step, len(prices.energy), self._measured.loading)
        with power_flows_of(MODEL, self._scenario.name, prices.step):
            return self.grid_model.steps(prices.step, loadings)

    def _end_price(self, prices: Prices) -> float | None:
        """Per kWh that the devices hold at the horizon's end."""
        if self._scenario.settings.controller.end_energy == "free":
            return None
        if stated := self._scenario.series.get("controller.end_energy_price"):
            return float(stated.values[prices.step + len(prices.energy) - 1]) / 1e3
        return float(np.median(prices.energy)) / 1e3

    def _extended(self, problem: Problem, prices: Prices) -> Problem:
        if self._central is None:
            return problem
        fleet, count = self._central.fleet, len(problem.trajectories)
        return problem.requiring(*user_terms(self._scenario, fleet, prices, count))

    def _path(self, made: Commitment) -> list[int] | None:
        """PD knows no agreed schedule and no cost of the user's, so there it keeps to the plan."""
        is_agreed = self._agreed is not None
        if not is_agreed and not made.plan.heeds_user:
            return None
        # Over several steps, mixing in a base that lies outside the bounds' devices is not safe.
        is_safe = len(made.grids) == 1 or self._scenario.settings.held_steps or is_agreed
        return [0, 1, 2] if is_safe else [0, 2]

    def _remaining(
        self, made: Commitment, offset: int, measured: FeederMeasurement
    ) -> list[StepGrid]:
        """The promised steps that remain, the present one as measured."""
        grids = made.grids[offset:]
        loadings = [measured.loading, *(grid.model.point.loading for grid in grids[1:])]
        planned, remaining = (grids[0].settings, grids[0].model.point.loading), list(grids)
        if offset or planned != (measured.settings, measured.loading):
            remaining = self.grid_model.steps(measured.step, loadings)
        for ahead, promised in enumerate(made.promise.grids[offset:]):
            if promised.given_way_pu is not None:
                remaining[ahead] = remaining[ahead].giving_way(promised.given_way_pu)
        return remaining
