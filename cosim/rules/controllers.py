"""The controller that a scenario asks for, as the closed loop sees it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from cosim.control.account import offer_figures
from cosim.control.controller import Controller
from cosim.errors import CosimError, RunError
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
    TickOrders,
    Trial,
)
from cosim.optimize.coupling import Coordinator
from cosim.regulation.table import tick_orders
from cosim.rules.own_function import OwnFunction
from cosim.rules.situation import Situation
from cosim.rules.volt_var import VoltVar
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.controller import OPTIMIZING
from cosim.scenario.user_code import UserCode, plain_memory


class InLoop(Protocol):
    """A step may be observed and dispatched again, as when the source's voltage has moved."""

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement) -> None: ...

    def answer(self, prices: Prices, trial: Trial) -> Schedules: ...

    def offer(self, prices: Prices, agreement: Agreement | None) -> Offer: ...

    def dispatch(self, step: int, command: Command) -> tuple[Injections | TickOrders, Report]: ...


def makes_offers(scenario: Scenario) -> bool:
    code = scenario.parts.controller
    has_interval = code.is_class if code else _optimizes(scenario) and scenario.makes_offers
    return bool(scenario.fleet.devices) and has_interval


def controller_for(
    scenario: Scenario, memory: dict[str, Any] | None, coordinator: Coordinator | None = None
) -> InLoop:
    if scenario.fleet.devices and _optimizes(scenario):
        return _Method(scenario, memory, coordinator)
    if (code := scenario.parts.controller) and makes_offers(scenario):
        return _OwnClass(scenario, code, memory)
    return _Rule(scenario, memory or {})


def _optimizes(scenario: Scenario) -> bool:
    return scenario.settings.controller.method in OPTIMIZING


class _Method:
    def __init__(
        self, scenario: Scenario, memory: dict[str, Any] | None, coordinator: Coordinator | None
    ) -> None:
        self._scenario, self._controller = scenario, Controller(scenario, coordinator)
        if memory:
            self._controller.memory = memory

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement) -> None:
        self._controller.observe(feeder, devices)

    def answer(self, prices: Prices, trial: Trial) -> Schedules:
        return self._controller._answer(prices, trial)

    def offer(self, prices: Prices, agreement: Agreement | None) -> Offer:
        if agreement:
            return self._controller._agree(prices, agreement)
        return self._controller.aggregate(prices)

    def dispatch(self, step: int, command: Command) -> tuple[Injections | TickOrders, Report]:
        controller = self._controller
        setpoints: Injections | TickOrders
        if self._scenario.timeline.ticks and self._scenario.makes_offers:
            setpoints = tick_orders(self._scenario, controller, step, command)
        else:
            setpoints = controller.disaggregate(command)
        return setpoints, replace(controller._report(), memory=controller.memory)


class _Rule:
    """It offers nothing: the operator learns only the import that it expects."""

    def __init__(self, scenario: Scenario, memory: dict[str, Any]) -> None:
        self._scenario, self._situation = scenario, Situation(scenario)
        self._step, self._earlier_memory, self._memory = -1, memory, memory
        self._decision: tuple[Injections, Report] | None = None
        self._own = self._built_in = None
        if scenario.fleet.devices and (code := scenario.parts.controller):
            self._own = OwnFunction(self._situation, code)
        elif scenario.fleet.devices and scenario.settings.controller.method == "volt_var":
            self._built_in = VoltVar(self._situation)

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement) -> None:
        if feeder.step != self._step:
            self._step, self._earlier_memory = feeder.step, self._memory
        self._situation.observe(feeder, devices)
        self._decision = None

    def answer(self, prices: Prices, trial: Trial) -> Schedules:
        import_kw = self.offer(prices, None).base_kw[0]
        return Schedules(np.full((1, 1), import_kw), np.zeros(1))

    def offer(self, prices: Prices, agreement: Agreement | None) -> Offer:
        self._prices = prices
        predicted_kw = self._decide()[1].figures["predicted_kw"]
        import_kw = np.full(self._scenario.promised_from(prices.step), predicted_kw)
        return Offer(prices.step, import_kw, import_kw, import_kw)

    def dispatch(self, step: int, command: Command) -> tuple[Injections, Report]:
        return self._decide()

    def _decide(self) -> tuple[Injections, Report]:
        if self._decision is None:
            if self._own:
                setpoints, self._memory = self._own(self._prices, self._earlier_memory)
            else:
                setpoints = self._built_in() if self._built_in else self._situation.left_alone()
            report = replace(self._situation.prediction(setpoints), memory=self._memory)
            self._decision = setpoints, report
        return self._decision


class _OwnClass:
    """A user's class with `observe`, `aggregate` and `disaggregate`, and perhaps a `memory`."""

    def __init__(self, scenario: Scenario, code: UserCode, memory: dict[str, Any] | None) -> None:
        self._scenario, self._code, self._situation = scenario, code, Situation(scenario)
        self._step = 0
        devices = [
            replace(d, spec=d.spec.model_copy(update={"plant": {}})) for d in scenario.fleet.devices
        ]
        as_known = replace(scenario, fleet=replace(scenario.fleet, devices=devices))
        self._own = self._call(code.get(), as_known)
        if memory:
            self._own.memory = memory

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement) -> None:
        self._step = feeder.step
        self._situation.observe(feeder, devices)
        self._call(self._own.observe, feeder, devices)

    def answer(self, prices: Prices, trial: Trial) -> Schedules:
        raise AssertionError("a scenario that exchanges schedules with a user's class is refused")

    def offer(self, prices: Prices, agreement: Agreement | None) -> Offer:
        offer, steps = (
            self._call(self._own.aggregate, prices),
            self._scenario.promised_from(prices.step),
        )
        if isinstance(offer, Offer):
            bounds = {
                k: np.array(v, float, ndmin=1) for k, v in vars(offer).items() if v is not None
            }
            self._offer = replace(offer, **bounds | {"step": prices.step})  # type: ignore[arg-type]
            ordered = [bounds[name] for name in ("lower_kw", "base_kw", "upper_kw")]
            if all(map(_finite(steps), ordered)) and (np.diff(ordered, axis=0) >= 0).all():
                return self._offer
        raise RunError(
            f"{self._label} aggregate returned {' '.join(repr(offer).split()):.120}. Return a "
            f"cosim.Offer with lower_kw <= base_kw <= upper_kw, each of {steps} finite numbers."
        )

    def dispatch(self, step: int, command: Command) -> tuple[Injections, Report]:
        given, ports = self._call(self._own.disaggregate, command), len(self._scenario.fleet.ports)
        if not isinstance(given, Injections) or not all(
            map(_finite(ports), (given.p_kw, given.q_kvar))
        ):
            raise RunError(
                f"{self._label} disaggregate returned {' '.join(repr(given).split()):.120}. Return "
                f"cosim.Injections, with {ports} finite numbers in each of p_kw and q_kvar."
            )
        setpoints = replace(
            given, p_kw=np.array(given.p_kw, float), q_kvar=np.array(given.q_kvar, float)
        )
        report = self._situation.prediction(setpoints)
        memory = plain_memory(getattr(self._own, "memory", {}), self._label)
        return setpoints, replace(
            report, figures=offer_figures(self._offer, step) | report.figures, memory=memory
        )

    @property
    def _label(self) -> str:
        file = self._scenario.path.name
        return f"{file}: controller.method: {self._code.name}, at step {self._step},"

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except CosimError:
            raise
        except Exception as error:
            raise RunError(f"{self._label} {self._code.failure(error)}") from error


def _finite(count: int) -> Callable[[Any], bool]:
    return lambda values: np.shape(values) == (count,) and bool(np.isfinite(values).all())
