"""Each model's error in a power flow, by cause."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import InputError, RunError
from cosim.grid.feeder import Feeder
from cosim.grid.limits import PROMISE_PU
from cosim.grid.linear import OperatingPoint
from cosim.grid.models.built_in import Linearizer, load_ports
from cosim.grid.network import Network, Port
from cosim.grid.opendss.controls import Settings
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.reader import ScriptCommand
from cosim.grid.watch import Reading
from cosim.scenario.model_choice import ModelChoice
from cosim.scenario.resolved import Scenario
from cosim.studies.validate.cases import FlowCase
from cosim.studies.validate.operating_point import FeederState, RunStep

_CONSTANT_POWER = "batchedit load..* model=1 vminpu=0.3 vlowpu=0.2 vmaxpu=3"

Predictor: TypeAlias = Callable[[FlowCase], Reading]


class Errors(NamedTuple):
    """The model less OpenDSS. Arrays begin with the axes (models, causes); NaN if unsolved."""

    voltage_pct: Floats
    current_a: Complexes
    import_kw: Floats
    transformer_pct: Complexes
    """The current in each winding, in % of its rating."""
    unbalance_pct: Complexes
    """V2 / V1, in percentage points."""
    truth: Reading | None
    """With the feeder's own load models, and its controls held, or where a run had them."""
    controls_moved: int
    within_limits: bool


class _Condition:
    """The feeder with one kind of load models, and the linear models of it."""

    def __init__(
        self, scenario: Scenario, model: FeederModel, network: Network, ports: list[Port]
    ) -> None:
        across = scenario.settings.feeder.voltage_across
        self._ports, self._open = ports, partial(Feeder, model, network, across=across)
        self.feeder = self.open()
        self._linearizer, self._limits = (
            Linearizer(self.feeder),
            scenario.stated_limits(self.feeder),
        )

    def open(self, further: Sequence[Port] = ()) -> Feeder:
        return self._open([*self._ports, *further])

    def solve_at(self, state: FeederState) -> OperatingPoint:
        self.feeder.hold(state.settings)
        return self.feeder.solve(state.loading, state.kva)

    def predictor(self, choice: ModelChoice, point: OperatingPoint) -> Predictor:
        model = choice.at(self._linearizer, point, self._limits)
        return lambda case: model.predict(case.kva[None])[0]

    def load_predictor(self, choice: ModelChoice, point: OperatingPoint) -> Predictor:
        """A change of the loads enters the model as injections at their ports."""
        loads = self._linearizer.load_inputs(choice.name if choice.code is None else "", point)
        if choice.code is None:
            model = self._linearizer.model(choice.name, point, loads.ports)
        else:  # the function may solve power flows, so it needs an engine with those ports
            wider = self.open(loads.ports)
            wider.hold(self.feeder.settings)
            padded = replace(point, kva=np.pad(point.kva, (0, len(loads.ports))))
            model = choice.at(Linearizer(wider), padded, self._limits)
        start_kva = loads.kva(point.loading)
        return lambda case: model.predict(
            np.append(case.kva, loads.kva(case.loading) - start_kva)[None]
        )[0]


class Bench:
    """A feeder under three conditions. Each adds one cause of error to the one before."""

    def __init__(self, scenario: Scenario, models: Mapping[str, ModelChoice]) -> None:
        self._scenario, self._choices, fleet = scenario, models, scenario.fleet
        self.port_kva = np.concatenate(
            [[], *(fleet.as_modelled(k).port_kva for k in fleet.by_kind)]
        )
        ports = list(fleet.ports)
        if not ports:
            at_loads = load_ports(scenario.network)
            ports, self.port_kva = list(at_loads), np.array(list(at_loads.values()))
        edit = ScriptCommand(_CONSTANT_POWER, scenario.model.name, 0)
        plain = replace(scenario.model, commands=(*scenario.model.commands, edit))
        network = replace(scenario.network, background=read_network(plain).background)
        self._plain = _Condition(scenario, plain, network, ports)
        self._own = _Condition(scenario, scenario.model, scenario.network, ports)
        self.feeder, self._moving = self._own.feeder, self._own.open()
        self._predictors: dict[str, list[Predictor | None]] = {}
        self.left_out: dict[str, str] = {}
        """Why a function of the user's is missing from the load continuation, by its name."""

    @property
    def models(self) -> list[str]:
        return list(self._predictors)

    def at_ports(self, state: FeederState) -> FeederState:
        """Without devices, the ports are those of the loads."""
        return state if len(state.kva) else state._replace(kva=self.feeder.no_injection)

    def take_models(self, state: FeederState, of_loads: bool = False) -> None:
        """Linearize at `state`. With `of_loads`, the cases may have other loads."""
        self._state = state = self.at_ports(state)
        self.point = self._own.solve_at(state)
        points = {self._plain: None, self._own: self.point}
        with suppress(RunError):  # constant-power loads can collapse where the model's own do not
            points[self._plain] = self._plain.solve_at(state)
        self._predictors = {}
        for name, choice in self._choices.items():
            take = _Condition.load_predictor if of_loads else _Condition.predictor
            try:
                self._predictors[name] = [
                    take(one, choice, at) if at else None for one, at in points.items()
                ]
            except InputError as error:
                if not of_loads or choice.code is None:
                    raise
                self.left_out[name] = str(error)
        scenario, limits = self._scenario, self._scenario.stated_limits(self.feeder)
        if scenario.settings.feeder.limits == "no_worse":
            idle = self.feeder.solve(state.loading) if state.kva.any() else self.point
            limits = limits.admitting(idle.reading)
        self._limits = replace(limits, import_range_kw=scenario.import_range_kw(state.step))

    def errors(self, case: FlowCase) -> Errors:
        """Of the models last taken."""
        return self._errors(case, None)

    def errors_in_run(self, step: RunStep) -> Errors:
        """At a run's dispatch, of models taken as a controller would: with the devices at zero."""
        applied = self.at_ports(step.applied)
        self.take_models(applied._replace(kva=0 * applied.kva, settings=step.planned_at))
        errors = self._errors(FlowCase(np.nan, applied.loading, applied.kva), applied.settings)
        return errors._replace(within_limits=step.within_limits)

    def _errors(self, case: FlowCase, moved_to: Settings | None) -> Errors:
        settings, watch = self._state.settings, self.feeder.watch
        moved = held = self._solve(self.feeder, case)
        if settings:
            self._moving.hold(moved_to or settings)
            moved = self._solve(self._moving, case, settle=moved_to is None)
        plain, own = (
            [predict(case) if predict else None for predict in of_condition]
            for of_condition in zip(*self._predictors.values(), strict=True)
        )
        truths = (self._solve(self._plain.feeder, case), held, moved)
        size = len(watch.voltage_names) + len(watch.phasor_names) + 1
        conditions = [
            np.array([_difference(reading, truth, size) for reading in predicted])
            for predicted, truth in zip((plain, own, own), truths, strict=True)
        ]
        causes = np.stack([conditions[0], *np.diff(conditions, axis=0), conditions[2]], axis=1)
        voltage, phasors, imported = np.split(causes, [len(watch.voltage_names), -1], axis=-1)
        return Errors(
            voltage.real,
            phasors[..., watch.lines],
            imported.real,
            100 * phasors[..., watch.windings] / watch.rating_a[watch.windings],
            100 * phasors[..., watch.buses],
            held if moved_to is None else moved,
            len(set(self._moving.settings) - set(settings)) if moved else 0,
            held is not None and bool(self._limits.excess_pu(held).max() <= PROMISE_PU),
        )

    def _solve(self, feeder: Feeder, case: FlowCase, settle: bool = False) -> Reading | None:
        try:
            if settle:
                feeder.settle(case.loading, case.kva)
            return feeder.solve(case.loading, case.kva, self.point.volts).reading
        except RunError:
            if settle:  # controls that hunt stop anywhere, unknown to the engine's record
                self._moving = self._own.open()
            return None


def _difference(predicted: Reading | None, truth: Reading | None, size: int) -> Complexes:
    if predicted is None or truth is None:
        return np.full(size, np.nan, complex)
    voltage_pct = 100 * (predicted.voltage_pu / truth.voltage_pu - 1)
    imported = [predicted.import_kw - truth.import_kw]
    return np.concatenate([voltage_pct, predicted.phasors - truth.phasors, imported])
