"""The MPC controller: aggregate (EPA), take the command, disaggregate (PD)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.control.account import account, course_account
from cosim.control.decided import Decided
from cosim.control.disaggregation import Disaggregator, Dispatch, Order
from cosim.control.economic import Course, economic_course, follow
from cosim.control.knowledge import Knowledge
from cosim.control.margins import Margins
from cosim.control.offering import Commitment, make_offer
from cosim.control.optimum import optimal_course, whole_run_answers
from cosim.control.planning import Planner, with_agreed_base
from cosim.control.scheduling import Answers, answers_for
from cosim.control.worth import Valuer
from cosim.errors import InputError
from cosim.messages import (
    Agreement,
    Command,
    DeviceMeasurement,
    FeederMeasurement,
    Injections,
    Offer,
    Prices,
    Report,
    Schedules,
    Trial,
)
from cosim.optimize.coupling import Coordinator
from cosim.problems.epa import epa
from cosim.problems.lasting_reserves import with_lasting_reserves
from cosim.problems.lossy_storage import admitting
from cosim.scenario.resolved import Scenario
from cosim.scenario.system import require_one_feeder
from cosim.stopwatch import timed


class Controller:
    """The MPC. At each step, call `observe`, then `aggregate`, then `disaggregate`.

    It knows the plant only by the measurements that it is handed. With `commit_steps` above 1,
    call `aggregate` only when the last offer's steps are over. With `offers = false`, and as the
    `optimum`, its offer has no width and it ignores the command.
    """

    def __init__(self, scenario: Scenario, coordinator: Coordinator | None = None) -> None:
        """Without a coordinator, it models every device itself and solves centrally."""
        require_one_feeder(scenario, "Controller")
        if not scenario.fleet.devices:
            raise InputError(f"{scenario.path.name}: a Controller needs at least one device.")
        self._known = Knowledge(
            scenario.foreseen(as_built=True) if scenario.plans_whole_run else scenario, coordinator
        )
        self.grid_model, self.planner = self._known.grid_model, Planner(self._known)
        self._margins, self._disaggregator = Margins(self._known), Disaggregator(self._known)
        self.commitment: Commitment | None = None
        self.dispatch: Dispatch | None = None
        self._order: Order | None = None
        self._valuer = Valuer(self._known)
        self._course: Course | None = None
        """What it follows where it makes no offers."""
        self._followed: Dispatch | None = None
        self._answers: Answers | None = None
        self._agreed: tuple[int, Complexes] | None = None
        """The first step and the injections of the last schedule that the operator chose."""

    @property
    def memory(self) -> dict[str, Any]:
        """What one plan hands to the next, as JSON. Setting it resumes a run."""
        central = self._known.central
        agreed = self._agreed and (self._agreed[0], self._agreed[1].view(float).tolist())
        start = central.warm_starts.memory if central else None
        foreseen = self._valuer.foresight.memory
        return self.planner.memory | {"start": start, "agreed": agreed, "foreseen": foreseen}

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        self.planner.memory, self._valuer.foresight.memory = memory, memory.get("foreseen", [])
        if agreed := memory.get("agreed"):
            self._agreed = agreed[0], np.array(agreed[1]).view(complex)
        if central := self._known.central:
            central.warm_starts.memory = memory["start"]

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement | None = None) -> None:
        """Take the measurements at the start of a step. Only PD uses its load and sunshine."""
        self._known.observe(feeder, devices)
        self._followed = None

    @timed("control logic")
    def aggregate(self, prices: Prices) -> Offer:
        """Plan over the horizon, and promise an interval for each of its first `commit_steps`."""
        scenario, prices = self._known.scenario, self._known.within_horizon(prices)
        if scenario.plans_whole_run and self._agreed:
            return self._offer(prices, self._remainder_kva(prices.step))
        if scenario.makes_offers and not scenario.plans_whole_run:
            return self._offer(prices, None)
        self._set_course(prices)
        return self._course_offer(prices.step)

    @timed("control logic")
    def disaggregate(self, command: Command) -> Injections:
        """The set-points of the step last observed, which must be one of the offer's."""
        made, measured = self.commitment, self._known.measured
        if self._course and measured:
            self.dispatch = self._followed or follow(self._known, self._course)
            return Injections(self.dispatch.kva.real.copy(), self.dispatch.kva.imag.copy())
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
        self._order = Order(made, offset, np.array(parts, float).T)
        self.dispatch = self._disaggregator.dispatch(self._order)
        return Injections(self.dispatch.kva.real.copy(), self.dispatch.kva.imag.copy())

    def _report(self) -> Report:
        """Of the step last dispatched."""
        assert self.dispatch and self._known.measured
        known, step, dispatch = self._known, self._known.measured.step, self.dispatch
        if self._course:
            report = course_account(known, self._course, dispatch)
            decided = Decided.of_course(self._course, dispatch, step)
        else:
            assert self.commitment
            made = self.commitment
            report = account(step, made, dispatch, known.scenario.fleet.port_slices)
            # With ticks there is no one command, and their mean stands for it.
            mean_kw = np.full((len(made.grids), 1), dispatch.predicted.import_kw)
            order = self._order or Order(made, step - made.offer.step, mean_kw)
            decided = Decided.of_order(order, dispatch, known.settings.operator)
        return replace(report, tables=report.tables | self._valuer.tables(decided))

    @timed("control logic")
    def _answer(self, prices: Prices, trial: Trial) -> Schedules:
        """In the exchange of schedules: the import that it would choose at trial prices."""
        known, steps = self._known, len(trial.energy)
        if not known.scenario.makes_offers:  # it takes the broadcast prices, and no others
            course = (
                self._set_course(known.within_horizon(prices)) if not trial.round else self._course
            )
            assert course
            device_kw = course.kva.real.sum(axis=1)
            return Schedules(course.import_kw[None, :steps], np.zeros(1), device_kw[None, :steps])
        if not trial.round:
            prices, remainder_kva = known.within_horizon(prices), self._remainder_kva(prices.step)
            if known.scenario.plans_whole_run:
                self._answers = whole_run_answers(known, trial, remainder_kva)
            else:
                self._answers = answers_for(
                    known, self._margins, prices.during(0, steps), trial, remainder_kva
                )
        assert self._answers
        return self._answers.answer(trial)

    @timed("control logic")
    def _agree(self, prices: Prices, agreement: Agreement) -> Offer:
        """Like `aggregate`, but the base is the mix of schedules that the operator has chosen."""
        if self._course:
            return self._course_offer(prices.step)
        assert self._answers
        self._agreed = prices.step, self._answers.mixed_kva(agreement.weights)
        return self._offer(self._known.within_horizon(prices), self._agreed[1])

    def _offer(self, prices: Prices, agreed_kva: Complexes | None) -> Offer:
        known, settings = self._known, self._known.settings
        self.commitment = self._order = None  # so that two plans never share the memory
        if agreed_kva is not None:
            prices = prices.during(0, len(agreed_kva))
            agreed_kva = agreed_kva[: len(prices.energy)]
        grids, end_value = known.grids(len(prices.energy)), known.end_value(prices)
        promised = min(known.scenario.promised_from(prices.step), len(grids))
        problem = epa(prices, settings, end_value)
        if settings.held_steps:
            problem = with_lasting_reserves(problem, settings.held_steps)
        if agreed_kva is None:
            problem = self._margins.keeping_width(problem, grids[:promised])
        else:
            problem = self._margins.around_agreed_base(problem, grids[:promised])
            problem = with_agreed_base(problem, agreed_kva)
            assert known.fleet
            problem = admitting(known.fleet, problem, np.array([agreed_kva] * 3))
        held = grids[: math.ceil(settings.held_steps or promised)]
        problem = problem.promising(None if known.scenario.plans_whole_run else len(held))
        plan = self.planner.plan(known.extended(problem, prices), grids)
        plan = self.planner.on_own_tangents(plan, held)
        self.commitment = make_offer(known, plan, prices, held, promised, agreed_kva is not None)
        return self.commitment.offer

    def _set_course(self, prices: Prices) -> Course:
        if not self._known.scenario.plans_whole_run:
            self._course = economic_course(self._known, self.planner, prices)
        self._course = self._course or optimal_course(self._known.scenario)
        return self._course

    def _course_offer(self, step: int) -> Offer:
        assert self._course
        ahead_kw = self._course.import_kw[step - self._course.first_step :]
        import_kw = ahead_kw[: self._known.scenario.promised_from(step)].copy()
        self._followed = follow(self._known, self._course)
        import_kw[0] = self._followed.predicted.import_kw
        return Offer(step, import_kw, import_kw, import_kw)

    def _remainder_kva(self, step: int) -> Complexes:
        """What is left of the last agreement."""
        first_step, kva = self._agreed or (step, np.zeros((0, 0), complex))
        return kva[step - first_step :]
