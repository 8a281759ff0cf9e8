"""The MPC controller: aggregate (EPA), take the command, disaggregate (PD)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.control.central import Central
from cosim.control.disaggregation import Disaggregator, Dispatch, Order
from cosim.control.extension import Extension
from cosim.control.fleet_model import FleetModel
from cosim.control.grid_model import GridModel, StepGrid
from cosim.control.offering import Commitment, Offerer
from cosim.control.planning import TRAJECTORIES, Terms
from cosim.control.scheduling import Menu
from cosim.control.task import BASE, Coordinator
from cosim.errors import InputError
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
        self._offerer = Offerer(scenario, self.grid_model, coordinator, self._forecasts)
        self.planner = self._offerer.planner
        self._disaggregator = Disaggregator(self.grid_model, coordinator, stated, self._step_h)
        self._measured: FeederMeasurement | None = None
        self.commitment: Commitment | None = None
        self.dispatch: Dispatch | None = None
        self._menu: Menu | None = None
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
        asked, may_err = np.array(parts, float).T[offset:], self._forecasts.may_err
        order = Order(
            made.prices.during(offset, promised),
            asked if len(parts) > 1 else asked[:, 0],
            float(made.offer.upper_kw[offset] - made.offer.lower_kw[offset]),
            made.promise,
            made.box,
            offset,
            surprised=may_err or measured.loading != made.grids[offset].model.point.loading,
            sun_as_forecast=not may_err,
            end_price=made.terms.end_price,
            path=_path(made),
        )
        self.dispatch = self._disaggregator.dispatch(order, self._remaining(made, offset, measured))
        return Injections(self.dispatch.kva.real.copy(), self.dispatch.kva.imag.copy())

    @timed("control logic")
    def _answer(self, prices: Prices, trial: Trial) -> Schedules:
        """In the exchange of schedules: the import that it would choose at trial prices."""
        if not trial.round:
            assert self._central
            prices = self._within_horizon(prices.during(0, len(trial.energy)))
            first_step, kva = self._agreed or (prices.step, np.zeros((0, 0), complex))
            remainder_kva = kva[prices.step - first_step :]
            self._menu = Menu(
                self._central,
                self.grid_model,
                self._scenario.settings,
                prices,
                self._grids(prices),
                self._terms(prices, (BASE,)),
                remainder_kva if len(remainder_kva) else None,
            )
        assert self._menu
        return self._menu.answer(trial.energy)

    @timed("control logic")
    def _agree(self, prices: Prices, agreement: Agreement) -> Offer:
        """Like `aggregate`, but the base is the mix of schedules that the operator has chosen."""
        assert self._menu
        self._agreed = prices.step, self._menu.mixed_kva(agreement.weights)
        return self._offer(prices.during(0, len(self._agreed[1])), self._agreed[1])

    def _offer(self, prices: Prices, agreed_kva: Complexes | None) -> Offer:
        left = self._scenario.timeline.steps - prices.step
        promised = min(self._scenario.settings.controller.commit_steps, len(prices.energy), left)
        terms = self._terms(prices, TRAJECTORIES)._replace(agreed_kva=agreed_kva)
        self.commitment = self._offerer.commit(prices, self._grids(prices), promised, terms)
        return self.commitment.offer

    def _within_horizon(self, prices: Prices) -> Prices:
        if self._measured is None or self._measured.step != prices.step:
            raise InputError(f"step {prices.step} has no measurements yet. Call observe first.")
        return prices.during(0, self._scenario.horizon_at(prices.step))

    def _grids(self, prices: Prices) -> list[StepGrid]:
        assert self._measured
        loadings = self._forecasts.loadings(prices.step, len(prices.energy), self._measured.loading)
        return self.grid_model.steps(prices.step, loadings)

    def _terms(self, prices: Prices, trajectories: Sequence[str]) -> Terms:
        scenario, end_price, extension = self._scenario, None, None
        if scenario.settings.controller.end_energy == "valued":
            end_price = float(np.median(prices.energy)) / 1e3
            if stated := scenario.series.get("controller.end_energy_price"):
                end_price = float(stated.values[prices.step + len(prices.energy) - 1]) / 1e3
        if (code := scenario.parts.extension) and self._central:
            extension = Extension(scenario, code, self._central.fleet, prices, trajectories)
        return Terms(end_price, extension=extension)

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


def _path(made: Commitment) -> list[int] | None:
    """PD's costs know of no agreed schedule and no extension, so there it keeps to the plan."""
    if made.terms.agreed_kva is None and made.terms.extension is None:
        return None
    # Over several steps, mixing in a base that lies outside the bounds' devices is not safe.
    is_safe = len(made.grids) == 1 or made.plan.task.hold or made.terms.agreed_kva is not None
    return [0, 1, 2] if is_safe else [0, 2]
