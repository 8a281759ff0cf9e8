"""What a controller without a plan knows at one step."""

from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.control.account import prediction_report
from cosim.control.disaggregation import Dispatch
from cosim.devices.base import DeviceKind, Outlook
from cosim.messages import DeviceMeasurement, FeederMeasurement, Injections, Report
from cosim.optimize.grid_model import GridModel, StepGrid
from cosim.scenario.forecast import Forecasts
from cosim.scenario.resolved import Scenario


class Situation:
    """Its measurements, and its own models of the feeder and of the devices."""

    feeder: FeederMeasurement
    devices: DeviceMeasurement
    grid: StepGrid
    weather: Outlook

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, fleet = scenario, scenario.fleet
        self.forecasts, self.grid_model = Forecasts(scenario), GridModel(scenario)
        self.kinds: dict[str, DeviceKind[Any]] = {k: fleet.as_modelled(k) for k in fleet.by_kind}

    def observe(self, feeder: FeederMeasurement, devices: DeviceMeasurement) -> None:
        self.feeder, self.devices, self.grid_model.positions = feeder, devices, feeder.settings
        (self.grid,) = self.grid_model.steps(feeder.step, [feeder.loading])
        expected = self.forecasts.outlook(feeder.step, 1)
        pv = expected.pv if devices.pv is None else np.array([devices.pv])
        self.weather = Outlook(feeder.step, pv, expected.outdoor_c)

    def left_alone(self) -> Injections:
        nothing = np.zeros(len(self.scenario.fleet.ports))
        return Injections(nothing, nothing.copy(), np.ones(len(nothing), bool))

    def followed_kva(self, setpoints: Injections) -> Complexes:
        """What the devices, as they are modelled, would make of the set-points."""
        parts = [np.zeros(0, complex)]
        for name, kind in self.kinds.items():
            own, state = (
                setpoints.at(self.scenario.fleet.port_slices[name]),
                self.devices.states[name],
            )
            p_kw, q_kvar = own.p_kw, own.q_kvar
            if own.left_alone is not None:
                p_kw = np.where(own.left_alone, kind.passive_kw(state, self.weather), p_kw)
                q_kvar = q_kvar + own.left_alone * kind.passive_kvar(state, self.weather)
            outcome = kind.apply(state, p_kw, q_kvar, self.weather)
            parts.append(outcome.p_kw + 1j * outcome.q_kvar)
        return np.concatenate(parts)

    def prediction(self, setpoints: Injections) -> Report:
        kva = self.followed_kva(setpoints)
        predicted = self.grid_model.evaluate(self.grid, kva).reading
        dispatch = Dispatch(kva, predicted, self.grid.model.predict(kva[None])[0], set())
        expected = self.forecasts.loadings(self.feeder.step, 1)[0]
        return prediction_report(self.grid.model.circuit.watch, dispatch, expected.scale)
